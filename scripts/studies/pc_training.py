"""What the PCNetwork studies share: data splits, one training run, and the printed table."""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpc.data.array_files import find_arrays
from torchpc.dynamics import flush_denormals
from torchpc.errors import DivergenceError
from torchpc.nn.pc_network import PCNetwork

BATCH_SIZE = 128
HELD_OUT = 5000

Settings = Mapping[str, Any]
Split = tuple[Tensor, Tensor]


class Data(NamedTuple):
    train: Split
    validation: Split
    test: Split
    flip: bool


def split(images: Tensor, labels: Tensor, test: Split, *, flip: bool = False) -> Data:
    """Hold out the last training images for validation, and standardize the pixels."""
    deviation, mean = torch.std_mean(images[:-HELD_OUT].float())
    parts = (images[:-HELD_OUT], labels[:-HELD_OUT]), (images[-HELD_OUT:], labels[-HELD_OUT:]), test
    return Data(*[((x.float() - mean) / deviation, y.long()) for x, y in parts], flip)


def load_fashion_mnist(folder: Path) -> Data:
    arrays = {name: torch.tensor(read()) for name, read in find_arrays(folder).items()}
    test = arrays["t10k-images"], arrays["t10k-labels"]
    return split(arrays["train-images"], arrays["train-labels"], test)


def train(
    net: PCNetwork, data: Data, epochs: int, learning_rate: float, weight_decay: float
) -> None:
    """AdamW, with the learning rate rising for 5% of the batches and then falling to 0."""
    images, labels = data.train
    groups = [
        {"params": [*net.blocks.parameters(), *net.feedback], "weight_decay": weight_decay},
        {"params": list(net.precisions.parameters()), "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups, lr=learning_rate, fused=True)
    total = epochs * math.ceil(len(images) / BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / (0.05 * total), (total - step) / (0.95 * total))
    )
    for _ in range(epochs):
        for rows in torch.randperm(len(images)).split(BATCH_SIZE):
            x = images.index_select(0, rows) if images.is_contiguous() else images[rows]
            if data.flip:
                x[::2] = x[::2].flip(-1)
            for loss in net.losses(x, labels[rows]):
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
            schedule.step()


@torch.no_grad()
def accuracy(net: PCNetwork, images: Tensor, labels: Tensor) -> float:
    guesses = torch.cat([net(batch).argmax(1) for batch in images.split(250)])
    return 100 * (guesses == labels).float().mean().item()


def distance_from_equilibrium(net: PCNetwork, images: Tensor, labels: Tensor) -> float:
    """The median over 128 images of |dE/dz| after the net's relaxation, over its starting value."""
    return net.infer(images[:128], labels[:128]).distance.median().item()


@flush_denormals()
def run(
    blocks: Callable[..., list[nn.Module]], data: Data, settings: Settings, seed: int, *, test: bool
) -> dict[str, float]:
    """Train one network and measure it after the final epoch."""
    options = dict(settings)
    schedule = [options.pop(name) for name in ("epochs", "learning_rate", "weight_decay")]
    torch.manual_seed(seed)
    net = PCNetwork(blocks(**options.pop("architecture", {})), **options)
    start = time.process_time()
    train(net, data, *schedule)
    result = {"CPU seconds": time.process_time() - start}
    result["validation %"] = accuracy(net, *data.validation)
    if test:
        result["test %"] = accuracy(net, *data.test)
    if net.method != "backprop":
        result["distance"] = distance_from_equilibrium(net, *data.validation)
    return result


def tabulate(
    blocks: Callable[..., list[nn.Module]],
    data: Data,
    rows: Mapping[str, Settings],
    seeds: Iterable[int],
    *,
    test: bool = True,
) -> None:
    """Print one line per row: the mean over seeds, and the standard deviation of accuracies."""
    for name, settings in rows.items():
        try:
            runs = [run(blocks, data, settings, seed, test=test) for seed in seeds]
        except DivergenceError as error:
            print(f"{name}: {error}", flush=True)
            continue
        cells = []
        for column in runs[0]:
            values = [result[column] for result in runs]
            cell = f"{column} {statistics.mean(values):.{'2f' if '%' in column else '3g'}}"
            if "%" in column and len(values) > 1:
                cell += f" +- {statistics.stdev(values):.2f}"
            cells.append(cell)
        print(f"{name}: {', '.join(cells)}", flush=True)
