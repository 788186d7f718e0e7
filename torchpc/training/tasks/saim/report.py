"""What `torchpc train` shows of a trained SAIM."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningDataModule
from matplotlib.figure import Figure
from torch import Tensor

from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.dynamics import trees
from torchpc.models.saim import SAIM
from torchpc.training.tasks.saim.finding import Finding

IMAGES_USED = 2000
PICTURES_SHOWN = 10


def describe_saim(
    model: SAIM,
    infer: Callable[[Tensor], Finding],
    class_names: list[str],
    data: Any,
    report: Report,
) -> dict[str, Any]:
    """Add the figures, and return the measures taken on the first test images."""
    names = [literal(name) for name in class_names]
    for name, weights in (("templates", model.templates), ("feedback", model.feedback)):
        if weights is not None:
            caption = f"The learned {name} of the first classes, averaged over channels."
            report.figure(name, _weights(weights, names), caption)
    if type(data).test_dataloader is LightningDataModule.test_dataloader:
        return {}

    batches: list[tuple[Finding, Tensor]] = []
    for images, labels in data.test_dataloader():
        if not batches:
            first_images = images
        batches.append((infer(images.to(model.templates)), labels))
        if len(batches) * len(first_images) >= IMAGES_USED:
            break
    found, labels = trees.map_tensors(lambda *parts: torch.cat(parts), *batches)
    decided, right = found.reaction_time.isfinite(), found.label == labels
    caption = "Test images, with the attended place and the answer (true class in brackets)."
    report.figure("locations", _examples(first_images, found, labels, names), caption)
    metrics = {"test_decided": _share(decided), "test_decided_and_right": _share(decided & right)}
    if decided.any():
        metrics["test_mean_reaction_time"] = found.reaction_time[decided].mean().item()
        figure = _reaction_times(found.reaction_time[decided], right[decided])
        report.figure("reaction_times", figure, "Reaction times on the test images.")
    if hasattr(data, "test_locations"):
        offset = found.location - data.test_locations[: len(labels)]
        inside = offset + data.object_size // 2
        metrics["test_on_object"] = _share(((inside >= 0) & (inside < data.object_size)).all(1))
        metrics["test_distance_from_center"] = offset.float().norm(dim=1).mean().item()
    return metrics


def _share(flags: Tensor) -> float:
    return flags.double().mean().item()


def _row_of_pictures(count: int) -> tuple[Figure, Any]:
    count = min(count, PICTURES_SHOWN)
    figure, axes = new_figure(1, count, size=(1.0 + 1.1 * count, 1.7), squeeze=False)
    for axis in axes[0]:
        axis.set_axis_off()
    return figure, axes[0]


def _weights(weights: Tensor, names: list[str]) -> Figure:
    figure, axes = _row_of_pictures(len(weights))
    pictures = weights.detach().mean(1).numpy()
    limit = abs(pictures).max()
    for axis, picture, name in zip(axes, pictures, names, strict=False):
        shown = axis.imshow(picture, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axis.set_title(name[:12], fontsize="medium")
    figure.colorbar(shown, ax=axes, label="Weight", pad=0.01)
    return figure


def _examples(images: Tensor, found: Finding, labels: Tensor, names: list[str]) -> Figure:
    figure, axes = _row_of_pictures(len(images))
    for index, axis in enumerate(axes):
        axis.imshow(images[index].reshape(-1, *images.shape[-2:]).mean(0).numpy(), cmap="gray")
        answer = "none"
        if found.label[index] >= 0:
            answer = names[found.label[index]]
            axis.plot(*found.location[index].flip(0).tolist(), "o", color="tab:red", markersize=5)
        axis.set_title(f"{answer[:12]}\n({names[labels[index]][:12]})", fontsize="medium")
    return figure


def _reaction_times(times: Tensor, right: Tensor) -> Figure:
    figure, axis = new_figure()
    groups = [times[right].numpy(), times[~right].numpy()]
    axis.hist(groups, bins=25, stacked=True, label=["Right", "Wrong"])
    axis.set(xlabel="Reaction time (iterations)", ylabel="Images")
    axis.legend()
    return figure
