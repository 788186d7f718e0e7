"""Simulations 6 and 7: a target among distractors, with the late circuit."""

from typing import Literal

import torch
from torch import Tensor

from torchpc.analysis.evoked import find_peak
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.data.synthetic.stimuli import rsvp_stream
from torchpc.experiments.claims import Claim
from torchpc.experiments.evoked.figures import plot_waveforms
from torchpc.experiments.evoked.repetition import PERIOD, RELAY_DELAY, pulse_amplitudes
from torchpc.experiments.placement import on_device
from torchpc.models.evoked import HierarchicalPCEvoked

ITEMS, POSITION = 15, 7
TARGET_ONSET = POSITION * PERIOD
DURATION = 3000.0  # The P3 is slow, and its spectrum needs its whole course.
EARLIER_BLASTER = 200.0
FORMS: tuple[Literal["shunting", "threshold"], ...] = ("shunting", "threshold")
THRESHOLD = (
    "The task set is subtracted from the late error unit's input, as a threshold. As printed it "
    'only divides that input (task_set_form="shunting"). The target\'s column is the same in both.'
)


def repeated_target(report: Report) -> list[Claim]:
    """Simulation 6, early circuit: a prediction of the target outlasts a stream."""
    result = on_device(
        HierarchicalPCEvoked().infer, rsvp_stream(ITEMS, target_position=POSITION, streams=2)
    )
    amplitudes = pulse_amplitudes(result.early[0], 2 * ITEMS)
    first, second = amplitudes[POSITION], amplitudes[ITEMS + POSITION]

    figure, axis = new_figure(size=(9, 3.4))
    plot_waveforms(axis, result.times, result.early, ["early"], "Two streams", "first stimulus")
    for stream in range(2):
        start = RELAY_DELAY + TARGET_ONSET + stream * ITEMS * PERIOD
        axis.axvspan(start - PERIOD / 4, start + PERIOD / 2, color="C1", alpha=0.25, linewidth=0)
    report.figure("streams", figure, "Simulation 6: the early response, with the target shaded.")
    return [
        Claim(
            id="target-suppressed",
            claim="The early response to the target is weaker in a second stream",
            published="reduced (Simulation 6, Figure 11)",
            measured=f"{second / first:.2f} of that in the first stream",
            holds=bool(second < 0.99 * first),
        )
    ]


def task_set(report: Report) -> list[Claim]:
    """Simulation 6: whether the task set keeps distractors out of the late circuit."""
    stream = rsvp_stream(ITEMS, target_position=POSITION, duration=DURATION)
    figure, axes = new_figure(1, 2, sharey=True)
    shares = []
    for axis, form in zip(axes, FORMS, strict=True):
        result = on_device(HierarchicalPCEvoked(task_set_form=form).infer, stream, record=True)
        assert result.trace is not None
        relay = result.trace["late_relay"][0]
        shares.append(relay[:, 1:].max() / relay[:, 0].max())
        target, *distractors = axis.plot(result.times, relay, color="C0", linewidth=0.8)
        target.set(color="C1", linewidth=1.6)
        axis.set(title=f"Task set: {form}", xlabel="Time from first stimulus (ms)")
        axis.legend([target, distractors[0]], ["target", "distractors"], frameon=False)
    axes[0].set_ylabel("Late relay potential (0 to 1)")
    report.figure("task_set", figure, "Simulation 6: the printed task set, and the default.")
    return [
        Claim(
            id="distractors-blocked-as-printed",
            claim="The task set, as printed, keeps distractors out of the late circuit",
            published="blocked by T = 0.13",
            measured=f"a distractor reaches {shares[0]:.0%} of the target's potential",
            holds=bool(shares[0] < 0.01),
            departure="The printed task set is an inhibitory conductance that reverses at rest, "
            "so it can divide a distractor's drive but not cancel it.",
        ),
        Claim(
            id="distractors-blocked",
            claim="The same task set, as a threshold, keeps distractors out",
            published="blocked by T = 0.13",
            measured=f"a distractor reaches {shares[1]:.0%} of the target's potential",
            holds=bool(shares[1] < 0.01),
            departure=THRESHOLD,
        ),
    ]


def late_response(report: Report) -> list[Claim]:
    """Simulations 6 and 7: a larger P3 by precision, and by the blaster."""
    stream = rsvp_stream(ITEMS, target_position=POSITION, duration=DURATION)
    model = HierarchicalPCEvoked(
        late_precision=torch.tensor([0, 0.54, 0]), blaster_weight=torch.tensor([0, 0, 0.02])
    )
    result = on_device(model.infer, stream)
    earlier = on_device(
        HierarchicalPCEvoked(blaster_weight=0.02, blaster_delay=EARLIER_BLASTER).infer, stream
    )
    waves, times = torch.cat([result.late, earlier.late]), result.times - TARGET_ONSET
    amplitude, latency = find_peak(waves, times, polarity="positive")
    growth, shift = amplitude / amplitude[0], latency - latency[0]
    hertz, mismatch = _mean_frequency(waves), _unlike_scaling(waves, waves[0])

    figure, axes = new_figure(1, 2, sharey=True)
    labels = ("precision 0", "precision 0.54")
    plot_waveforms(axes[0], times, waves[:2], labels, "Late precision", "target")
    blasts = ("no blaster", "blaster, lag 300 ms", f"blaster, lag {EARLIER_BLASTER:g} ms")
    plot_waveforms(axes[1], times, waves[[0, 2, 3]], blasts, "Blaster", "target")
    for axis in axes:
        axis.set_xlim(0, 2000)
    report.figure("p3", figure, "Simulations 6 and 7: two ways to a larger P3.")
    return [
        Claim(
            id="p3-precision",
            claim="Late precision makes the P3 larger and earlier",
            published="both (Simulation 6, Figure 13A)",
            measured=f"{growth[1]:.2f} times as large; {latency[0]:.0f} to {latency[1]:.0f} ms",
            holds=bool(growth[1] > 1 and shift[1] < 0),
            departure=THRESHOLD,
        ),
        Claim(
            id="p3-frequency",
            claim="Late precision raises the P3's frequency",
            published="higher (Figure 13A)",
            measured=f"{hertz[0]:.2f} to {hertz[1]:.2f} Hz",
            holds=bool(hertz[1] > hertz[0]),
            departure="Measured as the mean of the power spectrum, because the P3 lies below the "
            "1 Hz at which the paper's wavelets start.",
        ),
        Claim(
            id="p3-blaster",
            claim="The blaster makes the P3 larger, but no earlier",
            published="an additive effect (Simulation 7, Figure 13B)",
            measured=f"{growth[2]:.2f} times as large; {latency[0]:.0f} to {latency[2]:.0f} ms",
            holds=bool(growth[2] > 1 and shift[2] >= 0),
            departure=THRESHOLD,
        ),
        Claim(
            id="blaster-pure-scaling",
            claim="The blaster only scales the P3, as a larger ensemble would",
            published="the P3 scales with the blaster, as in Figure 6",
            measured=f"the peak moves {shift[2]:+.0f} ms, and the best scaling misses by "
            f"{mismatch[2]:.0%} of the peak ({shift[3]:+.0f} ms and {mismatch[3]:.0%} with "
            f"blaster_delay={EARLIER_BLASTER:g})",
            holds=bool(abs(shift[2]) < 10 and mismatch[2] < 0.05),
            departure="The blaster adds a wave with a time course of its own. With the printed "
            "lag of 300 ms it arrives well after the early prediction, and delays the peak.",
        ),
    ]


def _mean_frequency(waveforms: Tensor) -> Tensor:
    power = torch.fft.rfft(waveforms).abs().square()
    return power @ torch.fft.rfftfreq(waveforms.shape[-1], 1e-3) / power.sum(-1)


def _unlike_scaling(waveforms: Tensor, reference: Tensor) -> Tensor:
    """Return the largest gap to the nearest multiple of `reference`, as a share of the peak."""
    scaled = (waveforms @ reference / (reference @ reference))[:, None] * reference
    return (waveforms - scaled).abs().amax(-1) / waveforms.amax(-1)
