"""What the PCNetwork studies share: data splits, one training run, and the printed table."""

import argparse
import inspect
import json
import math
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpc._checks import require_choice
from torchpc.data.files.array_files import find_arrays
from torchpc.dynamics import flush_denormals
from torchpc.errors import DivergenceError
from torchpc.nn.pc_network import PCNetwork

BATCH_SIZE = 128
HELD_OUT = 5000

Blocks = Callable[..., list[nn.Module]]
Settings = dict[str, Any]
Split = tuple[Tensor, Tensor]


class Data(NamedTuple):
    train: Split
    scored: Split
    scored_name: str
    flip: bool


def prepare(train: Split, test: Split, *, validate: bool, flip: bool = False) -> Data:
    """Standardize the pixels. To `validate`, the last training images replace the test set."""
    if validate:
        images, labels = train
        train = images[:-HELD_OUT], labels[:-HELD_OUT]
        test = images[-HELD_OUT:], labels[-HELD_OUT:]
    deviation, mean = torch.std_mean(train[0].float())
    train, test = ((x.float().sub_(mean).div_(deviation), y.long()) for x, y in (train, test))
    return Data(train, test, "validation" if validate else "test", flip)


def load_fashion_mnist(folder: Path, *, validate: bool) -> Data:
    arrays = {name: torch.tensor(read()) for name, read in find_arrays(folder).items()}
    train, test = ((arrays[f"{n}-images"], arrays[f"{n}-labels"]) for n in ("train", "t10k"))
    return prepare(train, test, validate=validate)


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
def run(blocks: Blocks, data: Data, settings: Settings, seed: int) -> dict[str, float]:
    """Train one network and measure it after the final epoch."""
    options = dict(settings)
    schedule = [options.pop(name) for name in ("epochs", "learning_rate", "weight_decay")]
    shape = {
        name: options.pop(name) for name in inspect.signature(blocks).parameters & options.keys()
    }
    torch.manual_seed(seed)
    net = PCNetwork(blocks(**shape), **options)
    start = time.process_time()
    train(net, data, *schedule)
    spent = time.process_time() - start
    result = {f"{data.scored_name} %": accuracy(net, *data.scored)}
    if net.method != "backprop":
        result["distance"] = distance_from_equilibrium(net, *data.scored)
    return result | {"CPU seconds": spent}


def parser(description: str | None, data: str, seeds: int) -> argparse.ArgumentParser:
    """The options of every study."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help=data)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(seeds)))
    parser.add_argument("--rows", nargs="+", help="the rows of the table to run; default: all")
    parser.add_argument(
        "--validate", action="store_true", help=f"score {HELD_OUT} held-out training images instead"
    )
    parser.add_argument(
        "--set", type=json.loads, default={}, help='changes to all rows, as JSON: {"epochs": 1}'
    )
    return parser


def tabulate(
    blocks: Blocks, data: Data, rows: Mapping[str, Settings], arguments: argparse.Namespace
) -> None:
    """Print one line per row: the mean over seeds, and each seed's accuracy."""
    for name in arguments.rows or rows:
        require_choice("row", name, rows)
        try:
            runs = [run(blocks, data, rows[name] | arguments.set, s) for s in arguments.seeds]
        except DivergenceError as error:
            print(f"{name}: {error}", flush=True)
            continue
        cells = []
        for column in runs[0]:
            values = [result[column] for result in runs]
            cells.append(f"{column} {statistics.mean(values):.{'2f' if '%' in column else '3g'}}")
            if "%" in column and len(values) > 1:
                cells[-1] += f" ({' '.join(f'{value:.2f}' for value in values)})"
        print(f"{name}: {', '.join(cells)}", flush=True)
