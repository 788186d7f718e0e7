"""Telling three songs apart by their control parameters (the paper's figure 7)."""

import math

import torch

from torchpc.analysis.intervals import plot_intervals
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.analysis.sonograms import RATE, sound
from torchpc.experiments.birdsong.drawing import draw_sonogram
from torchpc.experiments.claims import Claim
from torchpc.experiments.placement import on_device
from torchpc.models.birdsong import Birdsong

BINS, JUDGED = 64, 55
SONGS = {"A": (32, 2), "B": (26, 8 / 3), "C": (16, 8 / 3)}
# The squared Mahalanobis distance that holds 90% of a two-dimensional Gaussian.
REGION = -2 * math.log(0.1)


def categorization(report: Report, count: int, generator: torch.Generator) -> list[Claim]:
    """Infer the two control parameters of `count` renditions of each song."""
    model = Birdsong(variant="category", check_residuals=False)
    centers = torch.tensor(list(SONGS.values()), dtype=torch.float64)
    labels = torch.arange(3).repeat(count)
    onset = torch.sigmoid((torch.arange(1, BINS + 1) - 8) / 2)[:, None]
    sung = on_device(
        model.simulate,
        BINS,
        batch_size=3 * count,
        cause=centers[labels, None] * onset,
        generator=generator,
    )
    heard = on_device(model.infer, sung.y)
    means, covariances = heard.causes[0][:, JUDGED], heard.cause_covariances[0][:, JUDGED]
    right = torch.cdist(means, centers).argmin(1) == labels
    miss = (means - centers[labels])[..., None]
    inside = (miss.mT @ torch.linalg.solve(covariances, miss)).flatten() < REGION

    times = 1000 * model.bin_duration * torch.arange(BINS)
    figure, axes = new_figure(2, 3)
    angle = torch.linspace(0, 2 * math.pi, 64, dtype=torch.float64)
    circle = math.sqrt(REGION) * torch.stack([angle.cos(), angle.sin()])
    for index, name in enumerate(SONGS):
        draw_sonogram(axes[0, index], sung.signal[index], model.bin_duration, f"Song {name}")
        outline = means[index, :, None] + torch.linalg.cholesky(covariances[index]) @ circle
        axes[1, 2].fill(*outline, color=f"C{index}", alpha=0.25)
        axes[1, 2].plot(*means[labels == index].T, ".", color=f"C{index}")
    for cause, axis in enumerate(axes[1, :2]):
        parts = (heard.causes[0], heard.cause_variances[0], sung.causes[0])
        mean, variance, truth = (part[:3, :, cause].T for part in parts)
        plot_intervals(axis, times, mean, variance, [f"song {name}" for name in SONGS], truth)
        axis.set(xlabel="Time (ms)", ylabel=f"Cause v{cause + 1}")
    axes[1, 2].plot(*centers.T, "k+", markersize=10, label="truth")
    axes[1, 2].set(xlabel="Cause v1", ylabel="Cause v2")
    handles = axes[1, 0].get_legend_handles_labels()[0] + axes[1, 2].lines[-1:]
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    report.figure(
        "categories",
        figure,
        f"Three songs and their inferred causes. Lower right: every rendition's estimate at "
        f"{times[JUDGED]:.0f} ms, with the 90% region of the first.",
    )
    for index, name in enumerate(SONGS):
        samples = sound(sung.signal[index], model.bin_duration)
        report.audio(f"song_{name.lower()}", samples, RATE, f"Song {name}.")

    by_song = ", ".join(
        f"{n} {k}" for n, k in zip(SONGS, inside.view(-1, 3).sum(0).tolist(), strict=True)
    )
    return [
        Claim(
            id="songs_told_apart",
            claim="Three songs map to distinct places in the space of causes.",
            published="no ambiguity about which song was heard",
            measured=f"{right.sum()} of {len(right)} estimates are nearest their own song",
            holds=bool(right.double().mean() >= 0.9),
        ),
        Claim(
            id="regions_hold_truth",
            claim="The 90% confidence regions hold the true causes.",
            published="for all three songs, in one rendition each",
            measured=f"in {inside.sum()} of {len(inside)} renditions ({by_song}; 80% is asked)",
            holds=bool(inside.double().mean() >= 0.8),
            departure="The regions are too narrow. They are the curvature at the current estimate, "
            "which falls toward the zero-mean prior between chirps and takes time to return.",
        ),
    ]
