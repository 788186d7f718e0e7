"""The field hierarchy beside logistic regression on iris and wine, from scikit-learn."""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchpc.training.tasks.fields.data import TableDataModule
from torchpc.training.tasks.fields.task import FieldsTask


def train_and_test(data: TableDataModule, rule: str, epochs: int) -> tuple[np.ndarray, np.ndarray]:
    """Train, and return whether each test row is labeled rightly, and its latency."""
    task = FieldsTask.for_data(data, rule=rule, steps=200, resets=())
    lightning.Trainer(max_epochs=epochs, limit_val_batches=0, barebones=True).fit(task, data)
    ((stimuli, labels),) = data.test_dataloader()
    with torch.no_grad():
        result = task.model.infer(stimuli)
    return (result.scores["H"].argmax(1) == labels).numpy(), result.reaction_time.numpy()


def study(name: str, folder: Path, seeds: int, epochs: int) -> None:
    """Print each method's accuracy over the test rows of several splits."""
    table = getattr(datasets, f"load_{name}")(as_frame=True)
    table.frame.to_csv(folder / "table.csv", index=False)
    x, y = table.data.to_numpy(), table.target.to_numpy()
    baseline, outcomes = [], {"online": [], "backprop": []}
    for seed in range(seeds):
        lightning.seed_everything(seed, verbose=False)
        data = TableDataModule(folder / "table.csv", seed=seed)
        data.setup()
        train, test = data.rows["train"].numpy(), data.rows["test"].numpy()
        regression = make_pipeline(StandardScaler(), LogisticRegression()).fit(x[train], y[train])
        baseline += list(regression.predict(x[test]) == y[test])
        for rule, results in outcomes.items():
            results.append(train_and_test(data, rule, epochs))
    print(f"{name}, logistic regression: {sum(baseline)} of {len(baseline)} right", flush=True)
    for rule, results in outcomes.items():
        right, latency = map(np.concatenate, zip(*results, strict=True))
        medians = [np.median(latency[rows]) if rows.any() else np.nan for rows in (right, ~right)]
        print(
            f"{name}, {rule}: {right.sum()} of {len(right)} right, {np.isinf(latency).sum()} "
            f"undecided; median latency {medians[0]:.0f} if right, {medians[1]:.0f} if wrong",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="random splits")
    parser.add_argument("--epochs", type=int, default=3)
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(barebones|LeafSpec)")
    with tempfile.TemporaryDirectory() as scratch:
        for table_name in ("iris", "wine"):
            study(table_name, Path(scratch), arguments.seeds, arguments.epochs)
