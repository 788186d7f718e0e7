"""Gepperth (2014): latency-coded confidence in a hierarchy of neural fields with feedback."""

import torch
from tqdm import tqdm

from torchpc.analysis.report import Report
from torchpc.experiments.claims import Claim
from torchpc.experiments.fields.figures import add_figures
from torchpc.experiments.fields.findings import FINDINGS, judge
from torchpc.experiments.fields.runs import run_seed


def reproduce(report: Report, *, seed: int = 0, seeds: int = 1) -> list[Claim]:
    """Train and probe the hierarchy once per seed. A claim holds if it does for every seed."""
    report.title = "Neural fields (Gepperth 2014)"
    numbers = range(seed, seed + seeds)
    with torch.no_grad():
        runs = [run_seed(n) for n in tqdm(numbers, desc="fields", unit="seed", disable=None)]
    report.text(
        "The paper gives its results in words and pictures, so the comparison is qualitative. "
        "Latencies are in ticks, as medians over noisy trials; inf means that a field never fired. "
        "With several seeds, each figure in the table is the range over the seeds."
    )
    add_figures(report, runs)
    return [judge(finding, runs) for finding in FINDINGS]
