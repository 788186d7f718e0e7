"""`torchpc reproduce`: rerun papers' simulations and check their claims."""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import torch
from omegaconf import DictConfig

from torchpc._checks import require_choice, require_count
from torchpc._float64 import float64_device
from torchpc.analysis.report import Report
from torchpc.cli.devices import find_device, repeatable, show_device
from torchpc.data.files.writing import write_json
from torchpc.experiments import PAPERS
from torchpc.experiments.claims import Claim
from torchpc.experiments.placement import simulating_on

# The longest first, so that the workers finish together.
RUNNING_ORDER = ("fields", "birdsong", "saim", "attention", "evoked")
FILTERED = ("birdsong", "attention")


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Write claims.json, and fill the report with each paper's claims and figures."""
    require_choice("paper", config.paper, (*PAPERS, "all"))
    require_count("seeds", config.seeds)
    workers = torch.get_num_threads() if config.workers is None else config.workers
    require_count("workers", workers)
    papers = RUNNING_ORDER if config.paper == "all" else (config.paper,)
    device = find_device(config.device)
    devices = [
        float64_device(device, "the generalized filter") if paper in FILTERED else device
        for paper in papers
    ]
    show_device(device if device in devices else devices[0], report)
    reproduce = partial(_reproduce, seed=config.seed, seeds=config.seeds)
    if min(workers, len(papers)) == 1:
        results = dict(zip(papers, map(reproduce, papers, devices), strict=True))
    else:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(min(workers, len(papers)), context) as pool:
            results = dict(zip(papers, pool.map(reproduce, papers, devices), strict=True))

    report.title = f"torchpc reproduce: {config.paper}"
    rows = []
    for paper in sorted(results, key=PAPERS.index):
        claims, findings = results[paper]
        rows += [{"paper": paper, **asdict(claim)} for claim in claims]
        _add_paper(report, paper, claims, findings)
        print(f"{paper}: {_tally(claims)}")
        for claim in claims:
            print(f"  {'holds' if claim.holds else 'FAILS'}  {claim.claim}")
    write_json(out / "claims.json", rows)


def _reproduce(
    paper: str, device: torch.device, seed: int, seeds: int
) -> tuple[list[Claim], Report]:
    # One thread, so that a paper gives the same numbers alone and beside the others.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    try:
        findings = Report(paper)
        experiment = importlib.import_module(f"torchpc.experiments.{paper}")
        with repeatable(device), simulating_on(device):
            return experiment.reproduce(findings, seed=seed, seeds=seeds), findings
    finally:
        torch.set_num_threads(threads)


def _tally(claims: list[Claim]) -> str:
    return f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold"


def _add_paper(report: Report, paper: str, claims: list[Claim], findings: Report) -> None:
    report.heading(f"{findings.title}: {_tally(claims)}")
    departures = list(dict.fromkeys(claim.departure for claim in claims if claim.departure))
    report.table(
        [
            {
                "Holds": claim.holds,
                "Claim": claim.claim,
                "Published": claim.published,
                "Measured": claim.measured,
                "Note": departures.index(claim.departure) + 1 if claim.departure else None,
            }
            for claim in claims
        ]
    )
    if departures:
        notes = enumerate(departures, start=1)
        report.table([{"Note": n, "Departure from the paper": text} for n, text in notes])
    for part in findings.parts:
        name = f"{paper}_{part.name.removeprefix(f'{paper}_')}" if part.name else ""
        report.parts.append(replace(part, name=name))
