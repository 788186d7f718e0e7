"""Recognizing a song, intact and after two lesions (the paper's figures 5 and 6)."""

import torch
from torch import Tensor

from torchpc.analysis.intervals import plot_intervals
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.analysis.sonograms import RATE, sound
from torchpc.experiments.birdsong.drawing import draw_sonogram
from torchpc.experiments.claims import Claim
from torchpc.experiments.placement import on_device
from torchpc.filtering import Posterior, Simulation
from torchpc.models.birdsong import Birdsong

BINS = 128
SETTLING = 32  # Bins that every listener is given before it is scored.
SINGER = [(0.9, 0.8, 30.0)] * 2
LISTENERS = {"song": "Intact", "no_top_level": "No top level", "first_order": "First order only"}


def recognition(report: Report, count: int, generator: torch.Generator) -> list[Claim]:
    """Play `count` renditions to three listeners who do not know how the song starts."""
    singer = Birdsong()
    sung = on_device(singer.simulate, BINS, batch_size=count, states=SINGER, generator=generator)
    heard = {
        variant: on_device(Birdsong(variant=variant, check_residuals=False).infer, sung.y)
        for variant in LISTENERS
    }
    times = 1000 * singer.bin_duration * torch.arange(BINS)
    _draw(report, sung, heard, times, singer.bin_duration)

    misses = {name: (p.prediction - sung.signal).square().mean(-1) for name, p in heard.items()}
    intact, no_top, first_order = (miss[:, SETTLING:].mean(1).sqrt() for miss in misses.values())
    spread = sung.signal.var(1).mean().sqrt()
    running = misses["song"].unfold(1, 16, 1).mean((0, 2)).sqrt()  # Over the next quarter second.
    found = _first(running < spread / 5, times)
    cause_miss = (heard["song"].causes[0] - sung.causes[0]).abs().mean((0, 2))
    worst_from_now = cause_miss.flip(0).cummax(0).values.flip(0)
    locked = _first(worst_from_now < sung.causes[0].mean() / 10, times)
    both_worse = (no_top > intact) & (first_order > intact)
    ordered = first_order > no_top
    return [
        Claim(
            id="song_recognized",
            claim="The song is recognized within some hundred milliseconds.",
            published="after several hundred ms; one later chirp is missed",
            measured=f"the error stays under a fifth of the song's spread for 250 ms from "
            f"{found:.0f} ms; RMS {running[-1]:.2f} at the end, against a spread of {spread:.1f}",
            holds=bool(found < 1000 and running[-1] < spread / 5),
        ),
        Claim(
            id="cause_recovered",
            claim="The top level's control parameter is recovered just as soon.",
            published="after several hundred ms",
            measured=f"within 10% for good from {locked:.0f} ms",
            holds=bool(locked < 1000),
            departure="The listener's top level starts far from the singer's and overshoots before "
            "it locks on. One chirp is missed meanwhile, as in the paper.",
        ),
        Claim(
            id="lesions_degrade",
            claim="Losing either the top level or the higher derivatives degrades recognition.",
            published="both inflate prediction error",
            measured=f"RMS error {intact.mean():.1f} intact, {no_top.mean():.1f} without the top "
            f"level, {first_order.mean():.1f} at first order; both worse in "
            f"{both_worse.sum()} of {count} songs",
            holds=bool(both_worse.double().mean() >= 0.9),
        ),
        Claim(
            id="dynamics_matter_more",
            claim="Losing the higher derivatives is the worse lesion.",
            published="losing structural priors has a less marked effect",
            measured=f"worse in {ordered.sum()} of {count} songs",
            holds=bool(ordered.double().mean() >= 0.9),
            departure="The paper judges by eye from one song. By the RMS error of the percept "
            "the two lesions are about as harmful.",
        ),
    ]


def _first(condition: Tensor, times: Tensor) -> float:
    return float(times[condition.int().argmax()]) if condition.any() else float("inf")


def _draw(
    report: Report,
    sung: Simulation,
    heard: dict[str, Posterior],
    times: Tensor,
    bin_duration: float,
) -> None:
    intact, states = heard["song"], ["x1", "x2", "x3"]
    figure, axes = new_figure(1, 3)
    panels = [
        ("Level 1 states", intact.states[0], intact.state_variances[0], sung.states[0], states),
        ("Control parameter", intact.causes[0], intact.cause_variances[0], sung.causes[0], ["v"]),
        ("Level 2 states", intact.states[1], intact.state_variances[1], sung.states[1], states),
    ]
    for axis, (title, means, variances, truth, labels) in zip(axes, panels, strict=True):
        plot_intervals(axis, times, means[0], variances[0], labels, truth[0])
        axis.set(title=title, xlabel="Time (ms)", ylabel="Value (model units)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    report.figure("recognition", figure, "Beliefs with 90% intervals; the truth is dashed.")

    figure, axes = new_figure(2, 4, size=(12, 5.5))
    draw_sonogram(axes[0, 0], sung.signal[0], bin_duration, "Song")
    for channel, name in enumerate(["loudness", "pitch"]):
        axes[1, 0].plot(times, sung.y[0, :, channel], label=name)
        for axis, posterior in zip(axes[1, 1:], heard.values(), strict=True):
            axis.plot(times, posterior.output_errors[0][0, :, channel])
    axes[1, 0].set(xlabel="Time (ms)", ylabel="Input (model units)")
    for column, (variant, title) in enumerate(LISTENERS.items(), 1):
        draw_sonogram(axes[0, column], heard[variant].prediction[0], bin_duration, title)
        axes[1, column].set(xlabel="Time (ms)", ylabel="Prediction error", ylim=(-30, 30))
    figure.legend(loc="outside lower center", ncols=2)
    report.figure("lesions", figure, "The song and three percepts of it, with their errors.")
    report.audio("song", sound(sung.signal[0], bin_duration), RATE, "The song.")
    for variant, title in LISTENERS.items():
        percept = sound(heard[variant].prediction[0], bin_duration)
        report.audio(f"percept_{variant}", percept, RATE, f"The percept: {title.lower()}.")
