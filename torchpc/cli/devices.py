"""The `device` setting of every command: finding the device, naming it, and repeating its runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchpc.analysis.report import Report
from torchpc.errors import InputError


def find_device(setting: object) -> torch.device:
    """Return the device that a setting names; "auto" is CUDA, else MPS, else the CPU."""
    present = [kind for kind in ("cuda", "mps") if getattr(torch, kind).is_available()]
    if setting == "auto":
        setting = [*present, "cpu"][0]
    try:
        return torch.empty(0, device=setting).device  # type: ignore[call-overload]
    except (RuntimeError, AssertionError, ImportError, TypeError):
        counts = {kind: getattr(torch, kind).device_count() for kind in present}
        names = [f"{kind}:{index}" for kind, count in counts.items() for index in range(count)]
        raise InputError(
            f"device {setting!r} is not available; choose from {', '.join(['auto', 'cpu', *names])}"
        ) from None


def show_device(device: torch.device, report: Report, detail: str = "") -> None:
    """Say where the command runs, on the terminal and in the report."""
    name = f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else device
    line = f"Device: {name}, {detail}" if detail else f"Device: {name}"
    print(line, flush=True)
    report.text(line)


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """On CUDA, choose the kernels that repeat their results, and warn of any that has none."""
    was_on = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    if device.type == "cuda" and not was_on:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        if torch.are_deterministic_algorithms_enabled() or was_on:  # The call imports the compiler.
            torch.use_deterministic_algorithms(was_on, warn_only=only_warned)
