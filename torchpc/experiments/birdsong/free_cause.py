"""The mismatch response as the paper's text has it: a changed motion, heard with the cause free."""

import torch
from torch import Tensor

from torchpc.analysis.evoked import difference_wave, find_peak
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.data.synthetic.bumps import bump
from torchpc.experiments.birdsong.oddball import LEAST_LAG
from torchpc.experiments.claims import Claim
from torchpc.experiments.placement import on_device
from torchpc.models.birdsong import Birdsong

BINS = 64
# The paper does not say how the coupling changes, so each entry is halved and doubled.
COUPLINGS = ((2.0, -2.0), (8.0, -2.0), (4.0, -1.0), (4.0, -4.0))


def _bird(coupling: tuple[float, float] | None = None) -> Birdsong:
    bird = Birdsong(variant="chirp", cause_log_precision=0.0, check_residuals=False)
    if coupling is not None:
        bird.get_buffer("levels.0.f.coupling.initial").copy_(torch.tensor(coupling))
    return bird


def _response(bird: Birdsong, y: Tensor) -> Tensor:
    """The weighted errors of loudness, pitch and the cause, (3, time)."""
    return torch.cat(on_device(bird.infer, y).weighted_output_errors, -1)[0].T


def free_cause_mismatch(report: Report) -> list[Claim]:
    """Play each changed chirp to a bird that knows the old one, and to one that has learned it."""
    naive = _bird()
    times = 1000 * naive.bin_duration * torch.arange(1, BINS + 1)
    figure, axes = new_figure(2, 2)
    latencies = []
    for coupling, axis in zip(COUPLINGS, axes.flat, strict=True):
        learned = _bird(coupling)
        y = on_device(learned.simulate, BINS, cause=bump(BINS, 20, 4), noise=0.0).y
        waves = difference_wave(_response(naive, y), _response(learned, y), times)
        peaks = find_peak(waves, times)
        larger = int(peaks.amplitude[:2].abs().argmax())
        latencies.append((float(peaks.latency[larger]), float(peaks.latency[2])))
        axis.plot(times, waves[larger], label=f"Level 1 ({Birdsong.channel_names[larger]})")
        axis.plot(times, waves[2], label="Level 2 (cause)")
        axis.set(
            title=f"Coupling ({coupling[0]:g}, {coupling[1]:g})",
            xlabel="Time (ms)",
            ylabel="Weighted error, deviant - standard",
        )
        axis.legend()
    report.figure("free_cause", figure, "The coupling was (4, -2), and the cause is free.")
    return [
        Claim(
            id="free_cause_mismatch",
            claim="With the cause free, a changed coupling can show first at level 1, then at 2.",
            published="one example: about 100 ms at level 1; 150 to 250 ms at level 2",
            measured="; ".join(
                f"coupling ({a:g}, {b:g}): {first:.0f} and {second:.0f} ms"
                for (a, b), (first, second) in zip(COUPLINGS, latencies, strict=True)
            ),
            holds=any(second > first + LEAST_LAG for first, second in latencies),
            departure="The paper gives no values, so four changes are tried. The standard is heard "
            "by a bird given the new coupling, and peaks of either sign count; the "
            "paper's are both negative.",
        )
    ]
