"""Friston & Kiebel (2009), Attractors in song: recognition, categorization and learning."""

import torch

from torchpc.analysis.report import Report
from torchpc.experiments.birdsong.categories import categorization
from torchpc.experiments.birdsong.free_cause import free_cause_mismatch
from torchpc.experiments.birdsong.oddball import roving_oddball
from torchpc.experiments.birdsong.songs import recognition
from torchpc.experiments.claims import Claim

SONGS_PER_SEED = 10


@torch.no_grad()
def reproduce(report: Report, *, seed: int = 0, seeds: int = 1) -> list[Claim]:
    """Run the paper's three simulations. Each seed adds ten noisy renditions of each song."""
    report.title = "Birdsong (Friston & Kiebel 2009)"
    generator = torch.Generator().manual_seed(seed)
    return [
        *recognition(report, SONGS_PER_SEED * seeds, generator),
        *categorization(report, SONGS_PER_SEED * seeds, generator),
        *roving_oddball(report),
        *free_cause_mismatch(report),
    ]
