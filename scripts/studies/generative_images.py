"""Completion, novelty and recall on Fashion-MNIST, each beside its strongest simple rivals.

    python scripts/studies/generative_images.py completion|novelty|memory FOLDER [--picture FILE]

The networks run on their defaults, which were chosen on the last 5,000 training images. The
rivals choose their settings on those images here.
"""

import argparse
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn import functional

from torchpc.analysis import image_rows
from torchpc.data.files.array_files import find_arrays
from torchpc.models import bidirectional_mlp, mlp
from torchpc.nn import AssociativeMemory, BidirectionalPC
from torchpc.training.tasks.bidirectional.report import hiding_patterns

MEAN, STD = 0.286, 0.353
BOUNDS = -MEAN / STD, (1 - MEAN) / STD
SCORED = 1000  # Test images per seed, and other ones for each.
LEFT_OUT = (0, 5), (1, 6), (8, 4)
NAMES = "T-shirt trousers pullover dress coat sandal shirt sneaker bag boot".split()  # noqa: SIM905

Split = tuple[Tensor, Tensor]
Measures = Iterator[tuple[str, float]]


def load(folder: Path) -> list[Split]:
    arrays = {name: torch.tensor(read()) for name, read in find_arrays(folder).items()}
    (x, y), test = (
        ((arrays[f"{n}-images"][:, None] / 255 - MEAN) / STD, arrays[f"{n}-labels"].long())
        for n in ("train", "t10k")
    )
    return [(x[:55000], y[:55000]), (x[55000:], y[55000:]), test]


def fit(net: nn.Module, loss: Callable[..., Tensor], data: Split, epochs: int, rate: float) -> None:
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(data[0])).split(128)]
    optimizer = torch.optim.Adam(net.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, len(batches))
    for rows in batches:
        optimizer.zero_grad()
        loss(data[0][rows], data[1][rows]).backward()
        optimizer.step()
        schedule.step()
    net.requires_grad_(False)


def accuracy(output: Tensor, labels: Tensor) -> float:
    return 100 * (output.argmax(1) == labels).float().mean().item()


def bidirectional(train: Split, epochs: int) -> BidirectionalPC:
    net = bidirectional_mlp((1, 28, 28), 10, bounds=BOUNDS)
    fit(net, net.loss, train, epochs, 2e-3)
    return net


def backprop(train: Split, validation: Split, epochs: int) -> nn.Module:
    def trained(rate: float) -> nn.Module:
        net = nn.Sequential(*mlp((1, 28, 28), 10, widths=(256, 256), activation="relu"))
        fit(net, lambda x, y: functional.cross_entropy(net(x), y), train, epochs, rate)
        return net

    nets = map(trained, (1e-3, 2e-3, 4e-3))
    return max(nets, key=lambda net: accuracy(net(validation[0]), validation[1]))


def gaussian_fill(
    mean: Tensor, covariance: Tensor, x: Tensor, gaps: Tensor, ridge: float
) -> Tensor:
    filled = x.flatten(1).clone()
    for image, gap in zip(filled, gaps.flatten(1), strict=True):
        rows = covariance[~gap]
        factor = torch.linalg.cholesky(rows[:, ~gap] + ridge * torch.eye(len(rows)))
        weights = torch.cholesky_solve((image - mean)[~gap, None], factor)[:, 0]
        image[gap] = (mean + weights @ rows)[gap].clamp(*BOUNDS)
    return filled.view_as(x)


def fill_error(filled: Tensor, x: Tensor, gaps: Tensor) -> float:
    return STD**2 * (filled - x)[gaps].square().mean().item()


def completion(data: list[Split], seed: int, picture: Path | None) -> Measures:
    train, validation, test = data
    start = time.process_time()
    net = bidirectional(train, 3)
    yield "seconds to train, bidirectional", time.process_time() - start
    start = time.process_time()
    rival = backprop(train, validation, 3)
    yield "seconds to train, backprop", (time.process_time() - start) / 3
    yield "complete, bidirectional", accuracy(net(test[0]), test[1])
    yield "complete, backprop", accuracy(rival(test[0]), test[1])

    x, y = (part[seed * SCORED :][:SCORED] for part in test)
    mean, some = train[0].mean(0), validation[0][:50]
    gaussian = partial(gaussian_fill, mean.flatten(), train[0].flatten(1).T.cov())
    rows = {"drawn": net.generate(torch.eye(10))}
    shown = [int((y == label).nonzero()[0]) for label in range(10)]
    for name, gaps in hiding_patterns(x).items():
        ridge = min(
            (0.003, 0.01, 0.03, 0.1),
            key=lambda r, g=gaps[:50]: fill_error(gaussian(some, g, r), some, g),
        )
        start = time.process_time()
        completed = torch.cat(
            [net.infer(part).completed for part in x.masked_fill(gaps, torch.nan).split(200)]
        )
        yield "milliseconds per image, bidirectional", 1000 * (time.process_time() - start) / len(x)
        plain, filled = x.where(~gaps, mean), gaussian(x, gaps, ridge)
        scaled = mean + (plain - mean) / (~gaps).float().mean()
        yield f"{name}, bidirectional", accuracy(net(completed), y)
        yield f"{name}, Gaussian and backprop", accuracy(rival(filled), y)
        yield f"{name}, mean and backprop", accuracy(rival(plain), y)
        yield f"{name}, mean, rescaled, and backprop", accuracy(rival(scaled), y)
        for by, fill in {"bidirectional": completed, "Gaussian": filled, "mean": plain}.items():
            yield f"{name}, fill error, {by}", fill_error(fill, x, gaps)
        if name != "50_percent":
            kind = "80%" if name == "80_percent" else "half"
            rows[f"{kind} hidden"] = x.masked_fill(gaps, torch.nan)[shown]
            rows["completed" + " " * len(rows)] = completed[shown]
    if picture:
        image_rows({k: v * STD + MEAN for k, v in rows.items()}, NAMES).savefig(picture, dpi=90)


def novelty(data: list[Split], seed: int, picture: Path | None) -> Measures:
    def is_new(labels: Tensor) -> Tensor:
        return torch.isin(labels, torch.tensor(LEFT_OUT[seed]))

    train, validation = ((x[~is_new(y)], y[~is_new(y)]) for x, y in data[:2])
    net, rival = bidirectional(train, 1), backprop(train, validation, 1)
    x, y = (part[2 * seed * SCORED :][: 2 * SCORED] for part in data[2])
    known, energy = train[0].flatten(1), net.infer(x).energy
    centered = x.flatten(1) - known.mean(0)
    whitened = torch.linalg.solve(known.T.cov() + 0.03 * torch.eye(784), centered.T).T
    scores = {
        "energy": energy.sum(1),
        "energy without the lateral term": energy[:, :-1].sum(1),
        "softmax confidence": -rival(x).log_softmax(1).amax(1),
        "Mahalanobis distance": (whitened * centered).sum(1),
        "nearest training image": torch.cdist(x.flatten(1), known).amin(1),
    }
    for name, score in scores.items():
        yield f"AUROC, {name}", roc_auc_score(is_new(y), score)


def memory(data: list[Split], seed: int, picture: Path | None) -> Measures:
    images = data[2][0][100 * seed :][:100] * STD + MEAN
    last = nn.Sequential(nn.ReLU(), nn.Linear(256, 784), nn.Unflatten(1, (1, 28, 28)))
    net = AssociativeMemory([nn.Linear(256, 256), last], latent_shape=256)
    net.store(images)
    masks = hiding_patterns(images)
    cues = {name: images.masked_fill(gaps, torch.nan) for name, gaps in masks.items()}
    for name, cue in (cues | {"noise": images + 0.2 * torch.randn_like(images)}).items():
        nearest = (cue[:, None] - images).square().nansum((2, 3, 4)).argmin(1)
        counted = masks.get(name, torch.ones_like(images))
        for by, recalled in {"memory": net(cue), "nearest image": images[nearest]}.items():
            errors = ((recalled - images).square() * counted).sum((1, 2, 3)) / counted.sum(
                (1, 2, 3)
            )
            yield f"{name}, {by}, recalled", (errors < 0.005).sum().item()
            yield f"{name}, {by}, median error", errors.median().item()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (completion, novelty, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picture", type=Path, help="where to draw the first seed's completions")
    arguments = parser.parse_args()
    splits, found = load(arguments.folder), defaultdict(list)
    for seed in range(3):
        torch.manual_seed(seed)
        for name, value in studies[arguments.study](
            splits, seed, None if seed else arguments.picture
        ):
            found[name].append(value)
            print(f"seed {seed}: {name}: {value:.4g}", flush=True)
    for name, values in found.items():
        print(f"{name}: {statistics.mean(values):.4g} ({min(values):.4g} to {max(values):.4g})")
