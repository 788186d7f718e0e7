"""Abadi et al. (2019): excitatory versus inhibitory feedback in scene construction."""

import torch
from tqdm import tqdm

from torchpc.analysis.report import Report
from torchpc.experiments.claims import Claim
from torchpc.experiments.saim import claims, figures, runs


@torch.no_grad()
def reproduce(report: Report, *, seed: int = 0, seeds: int = 1) -> list[Claim]:
    """Run the paper's simulations and check its claims. Each seed adds ten 20-trial studies."""
    report.title = "SAIM (Abadi et al. 2019)"
    generator = torch.Generator().manual_seed(seed)
    results = {
        variant: runs.run_variant(variant, runs.STUDIES_PER_SEED * seeds, generator)
        for variant in tqdm(("em", "pe"), desc="SAIM", unit="variant", leave=False, disable=None)
    }
    figures.add_all(report, results)
    found = [claim for result in results.values() for claim in claims.about_variant(result)]
    return [
        *found,
        claims.focus_accuracy(results["em"], results["pe"]),
        claims.printed_signs(
            runs.noisy_trials("pe_printed", 1, generator),
            runs.noisy_trials("pe_gradient", 1, generator),
        ),
    ]
