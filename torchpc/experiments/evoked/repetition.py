"""Simulations 4 and 5: one stimulus repeated at 15 Hz."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.data.synthetic.stimuli import Pulse, steady_state_train
from torchpc.experiments.claims import Claim
from torchpc.experiments.evoked.figures import plot_waveforms
from torchpc.experiments.placement import on_device
from torchpc.models.evoked import PCEvoked

PERIOD = 1000 / 15
RELAY_DELAY = 100
SUSTAINED: dict[str, Any] = {"prediction_time_constant": 200.0, "prediction_weight": 100.0}
QUENCHED = 0.01  # Of the first response.


def pulse_amplitudes(waveforms: Tensor, count: int) -> Tensor:
    """Return the negativity that each of `count` stimuli at 15 Hz evokes, (..., count)."""
    edges = [round(RELAY_DELAY + n * PERIOD) for n in range(count + 1)]
    return torch.stack([-waveforms[..., a:b].amin(-1) for a, b in pairwise(edges)], -1)


def steady_state(report: Report) -> list[Claim]:
    """Simulation 4: repetition ends in a steady oscillation, lower if predictions last."""
    train = steady_state_train(45)
    results = [on_device(PCEvoked(**options).infer, train) for options in ({}, SUSTAINED)]
    amplitudes = pulse_amplitudes(torch.cat([result.waveform for result in results]), 45)
    left = amplitudes[:, -1] / amplitudes[:, 0]
    unsettled = (amplitudes / amplitudes[:, -1:] - 1).abs() > 0.05
    steady_from = (unsettled * torch.arange(1, 46)).amax(1) + 1

    figure, axes = new_figure(1, 2, sharey=True)
    titles = ("Standard parameters", "Sustained, strong predictions")
    for axis, result, title in zip(axes, results, titles, strict=True):
        plot_waveforms(axis, result.times, result.waveform, [title], title, "first stimulus")
    report.figure("steady_state", figure, "Simulation 4: 45 repetitions at 15 Hz.")
    measured = [
        f"within 5% of the last response from stimulus {first} on, at {share:.2f} of the first"
        for first, share in zip(steady_from, left, strict=True)
    ]
    return [
        Claim(
            id="steady-state",
            claim="Repetition soon gives a steady oscillation, not far below the first response",
            published="little attenuation (Simulation 4, Figure 7A)",
            measured=measured[0],
            holds=bool(steady_from[0] <= 10 and left[0] > 0.5),
        ),
        Claim(
            id="sustained-prediction",
            claim="Sustained predictions give a long, large decline that stops short of zero",
            published="a very substantial reduction (Figure 7B)",
            measured=measured[1],
            holds=bool(steady_from[1] > steady_from[0] and QUENCHED < left[1] < 0.5),
        ),
    ]


def quenching(report: Report) -> list[Claim]:
    """Simulation 5, under each reading of the paper and for stimuli up to 100 times as strong."""
    heights = torch.tensor([1.0, 3, 10, 30, 100, 300, 1000])
    trains = heights[:, None, None] * steady_state_train(40, pulse=Pulse(height=1))
    readings = {
        "kept": (),
        "removed from the prediction unit": ("prediction",),
        "removed from every unit": ("error", "relay", "prediction"),
    }
    figure, axis = new_figure(size=(6.5, 4.2))
    left = []
    for label, units in readings.items():
        # Strong predictions make the error units far faster than a step of 1 ms.
        model = PCEvoked(**SUSTAINED, unsaturated=units, step_size=0.025)
        amplitudes = pulse_amplitudes(on_device(model, trains), 40)
        left.append(amplitudes[:, -1] / amplitudes[:, 0])
        axis.semilogx(heights, left[-1], ".-", label=label)
    axis.set(xlabel="Height of the stimulus", ylabel="Last response / first", ylim=(0, 1))
    axis.legend(title="Excitatory reversal term", frameon=False)
    report.figure("quenching", figure, "Simulation 5: what is left after 40 repetitions.")

    usual = torch.stack(left)[:, heights == Pulse().height].flatten()
    return [
        Claim(
            id="full-quenching",
            claim="Without the excitatory reversal term, repetition quenches the response fully",
            published="zero (Simulation 5, Figure 7C)",
            measured=f"{usual[0]:.2f} of the first response is left with the term, {usual[1]:.2f} "
            f"without it in the prediction unit, {usual[2]:.2f} without it anywhere; at 100 times "
            f"the stimulus height, {left[0][-1]:.2f}, {left[1][-1]:.2f} and {left[2][-1]:.3f}",
            holds=bool(usual[1:].min() < QUENCHED),
            departure="The printed inhibition divides the error and cannot cancel it, and the "
            "prediction decays unless some error feeds it, so zero is not a steady state. The "
            "response only comes near zero for very strong stimuli, with the term removed from "
            "every unit (Appendix 1) rather than from the prediction unit (Appendix 5).",
        )
    ]
