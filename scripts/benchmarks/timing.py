"""Side-by-side timing for the benchmarks. Only ratios measured within one run mean anything."""

import argparse
import statistics
import time
from collections.abc import Callable, Mapping

import torch


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    parser.add_argument("--threads", type=int, default=1, help="CPU threads for torch")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved rounds per comparison")
    return parser


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Return the wall time of one call, waiting for an accelerator to finish."""

    def now() -> float:
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        return time.perf_counter()

    start = now()
    for _ in range(repeats):
        work()
    return (now() - start) / repeats


def compare(
    contenders: Mapping[str, Callable[[], object]],
    *,
    rounds: int = 5,
    repeats: int = 1,
    warm_up: bool = True,
) -> dict[str, float]:
    """Return each contender's median seconds per call, over interleaved rounds."""
    if warm_up:
        for work in contenders.values():
            work()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            times[name].append(seconds(work, repeats))
    return {name: statistics.median(values) for name, values in times.items()}


def peak_memory(work: Callable[[], object]) -> int:
    """Return the most bytes that the tensors made by one call held at once."""
    if torch.cuda.is_available() and torch.cuda.memory_allocated():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def show(label: str, value: float, *, at_most: float | None = None, unit: str = "") -> None:
    """Print one figure, usually a ratio, with its target and whether that is met."""
    verdict = ""
    if at_most is not None:
        verdict = f"  (target: at most {at_most:g}; {'met' if value <= at_most else 'MISSED'})"
    print(f"{label:<72}{value:>10.3g} {unit}{verdict}", flush=True)
