"""What loading costs: batches beside a DataLoader, and tables beside pandas."""

import tempfile
from collections import deque
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from timing import compare, parser, show
from torch.utils.data import DataLoader, TensorDataset

from torchpc.data.files.tables import read_table
from torchpc.training.tasks.classifier.data import ImageDataModule


def batches(folder: Path, rounds: int) -> None:
    rng = np.random.default_rng(0)
    images = rng.integers(256, size=(60_000, 28, 28), dtype=np.uint8)
    labels = rng.integers(10, size=len(images))
    np.savez(folder / "images.npz", images=images, labels=labels)
    loader = ImageDataModule(folder / "images.npz").train_dataloader()
    dataset = TensorDataset(torch.from_numpy(images) / 255, torch.from_numpy(labels))
    usual = DataLoader(dataset, batch_size=128, shuffle=True)

    times = compare(
        {"ours": lambda: deque(loader, 0), "usual": lambda: deque(usual, 0)}, rounds=rounds
    )
    ratio = times["ours"] / len(loader) / (times["usual"] / len(usual))
    show("a batch of 128 images / the same from a DataLoader", ratio)


def tables(folder: Path, rounds: int) -> None:
    for rows in (10_000, 100_000):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 4)), columns=list("abcd"))
        frame.to_csv(folder / f"{rows}.csv", index=False)

    def read(rows: int) -> list[np.ndarray]:
        table = read_table(folder / f"{rows}.csv")
        return [table.numbers(name) for name in table.columns]

    times = compare(
        {
            "short": lambda: read(10_000),
            "long": lambda: read(100_000),
            "pandas": lambda: pd.read_csv(folder / "100000.csv"),
        },
        rounds=rounds,
    )
    show("a table of 100,000 x 4 numbers / pandas.read_csv", times["long"] / times["pandas"])
    show("a table with 10 times the rows", times["long"] / times["short"], at_most=12)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    torch.set_num_threads(options.threads)
    with tempfile.TemporaryDirectory() as scratch:
        batches(Path(scratch), options.rounds)
        tables(Path(scratch), options.rounds)
