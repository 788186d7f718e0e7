"""What loading costs: batches beside a DataLoader, and tables beside pandas."""

import gc
import tempfile
import tracemalloc
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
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


def read_whole(path: Path) -> list[object]:
    table = read_table(path)
    return [table.numbers(n) if table.is_numeric(n) else table.text(n) for n in table.columns]


def peak_bytes(path: Path) -> int:
    """The peak of Python's and NumPy's memory, plus Arrow's."""
    usual = pa.default_memory_pool()
    pool = pa.proxy_memory_pool(usual)
    pa.set_memory_pool(pool)
    tracemalloc.start()
    read_whole(path)
    gc.collect()  # Nothing may outlive its pool.
    peak = tracemalloc.get_traced_memory()[1] + pool.max_memory()
    tracemalloc.stop()
    pa.set_memory_pool(usual)
    return peak


def tables(folder: Path, rounds: int) -> None:
    rng, rows = np.random.default_rng(0), 1_000_000
    numbers = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    trials = pd.DataFrame(
        {
            "who": rng.choice(["Ann Lee", "Bo", "Zoë"], rows),
            "condition": rng.integers(5, size=rows),
            "correct": rng.integers(2, size=rows),
            "rt": np.where(rng.random(rows) < 0.02, np.nan, rng.random(rows).round(3)),
        }
    )
    german = {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}
    long, short = folder / "long.csv", folder / "short.csv"
    for name, frame, form in (
        ("numbers", numbers, {}),
        ("trials", trials, {}),
        ("trials with decimal commas", trials, german),
    ):
        frame.to_csv(long, index=False, **form)
        frame[: rows // 10].to_csv(short, index=False, **form)
        told = {key: form[key] for key in form.keys() - {"lineterminator"}}
        contenders = {
            "long": partial(read_whole, long),
            "short": partial(read_whole, short),
            "pandas": partial(pd.read_csv, long, **told),
        }
        times = compare(contenders, rounds=rounds)
        ratio = times["long"] / times["pandas"]
        show(f"a million rows of {name} / pandas.read_csv", ratio, at_most=3)
        show("  time for 10 times the rows", times["long"] / times["short"], at_most=12)
        show("  memory for 10 times the rows", peak_bytes(long) / peak_bytes(short), at_most=12)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    torch.set_num_threads(options.threads)
    with tempfile.TemporaryDirectory() as scratch:
        batches(Path(scratch), options.rounds)
        tables(Path(scratch), options.rounds)
