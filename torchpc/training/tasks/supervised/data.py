"""What the data modules of tables and of arrays share: splits, batches and the account."""

import math

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from torchpc._checks import require_count
from torchpc.data.files.account import Account, listed, span
from torchpc.errors import InputError
from torchpc.training.batches import Batches
from torchpc.training.splits import hold_out
from torchpc.training.tasks.supervised.problem import Problem
from torchpc.training.tasks.supervised.targets import Target, as_batch, has_labels

SPLITS = ("train", "validation", "test")
FEWEST_SAMPLES = 10
_EVALUATED_VALUES = 2**16


class SplitDataModule(LightningDataModule):
    """Inputs and targets in memory. A subclass's `_read` splits them and calls `_keep`."""

    problem: Problem
    account: Account

    def __init__(
        self,
        batch_size: int | None,
        validation_fraction: float,
        test_fraction: float,
        ordered: bool,
        seed: int,
    ) -> None:
        super().__init__()
        if batch_size is not None:
            require_count("batch_size", batch_size)
        require_count("seed", seed, least=0)
        self._fractions = {"test": test_fraction, "validation": validation_fraction}
        for split, fraction in self._fractions.items():
            if not isinstance(fraction, float) or not 0 < fraction < 1:
                raise InputError(f"{split}_fraction must lie between 0 and 1, got {fraction!r}")
        if validation_fraction + test_fraction >= 1:
            raise InputError("validation_fraction and test_fraction leave nothing to train on")
        self.batch_size, self.ordered, self.seed = batch_size, ordered, seed
        self.splits: dict[str, tuple[Tensor, Tensor]] = {}

    def _read(self) -> None:
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        """Read, split and scale the data, once, and set `splits`, `problem` and `account`."""
        if not self.splits:
            self._read()

    def _divide(
        self,
        rows: dict[str, np.ndarray],
        labels: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Hold the splits that `rows` lacks out of its training rows."""
        rows, count = dict(rows), len(rows["train"])
        if count < FEWEST_SAMPLES:
            raise InputError(f"{count} samples with a target are too few to split and train on")
        for split, fraction in self._fractions.items():
            if split not in rows:
                rest = rows["train"]
                held = self._held(rest, max(2, round(fraction * count)), labels, groups)
                rows[split], rows["train"] = rest[held], rest[~held]
        if len(rows["train"]) < 2:
            raise InputError("validation_fraction and test_fraction leave nothing to train on")
        return {split: rows[split] for split in SPLITS}

    def _held(
        self, rows: np.ndarray, count: int, labels: np.ndarray | None, groups: np.ndarray | None
    ) -> np.ndarray:
        if groups is None and not self.ordered:
            strata = np.zeros(len(rows)) if labels is None else labels[rows]
            return hold_out(torch.from_numpy(strata).long(), count, self.seed).numpy()
        _, first, own, sizes = np.unique(
            rows if groups is None else groups[rows],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        if len(sizes) < 2:
            raise InputError("keeping groups together takes at least three of them")
        random = np.random.default_rng(self.seed)
        order = np.argsort(-first) if self.ordered else random.permutation(len(sizes))
        taken = 1 + np.abs(sizes[order].cumsum()[:-1] - count).argmin()
        return np.isin(own, order[:taken])

    def _keep(
        self,
        inputs: dict,
        x: np.ndarray,
        targets: list[Target],
        values: np.ndarray,
        rows: dict[str, np.ndarray],
    ) -> None:
        """Store and describe the splits of `x` and `values`, (samples, *positions, targets)."""
        y, used = as_batch(values, targets), np.concatenate(list(rows.values()))
        self.splits = {split: (torch.from_numpy(x[own]), y[own]) for split, own in rows.items()}
        self.problem = Problem(
            inputs=inputs | {"shape": list(x.shape[1:])},
            targets=targets,
            positions=list(values.shape[1:-1]),
            missing_targets=bool(np.isnan(values[used]).any()),
        )
        if self.batch_size is None:  # About 64 batches an epoch.
            count = len(rows["train"])
            self.batch_size = 2 ** min(max(round(math.log2(count / 64)), 4), 9)
            while count % self.batch_size == 1:  # BatchNorm cannot take a last batch of one.
                self.batch_size += 1
        facts = self.account.facts
        for target, own in list(zip(targets, np.moveaxis(values, -1, 0), strict=True))[:12]:
            held = f"numbers from {span(own)}"
            if "classes" in target:
                held = f"{len(target['classes']):,} classes"
                held += f": {listed(target['classes'])}" * (len(targets) > 1)
            empty = int(np.isnan(own[used]).sum())
            facts[f"target {target['name']:.40}"] = held + f", {empty:,} missing" * (empty > 0)
        if has_labels(targets):
            labels = {split: own[own >= 0].numpy() for split, (_, own) in self.splits.items()}
            self.account.describe_classes(labels, targets[0]["classes"])
        facts["splits"] = ", ".join(f"{split} {len(own):,}" for split, own in rows.items())
        facts["batch size"] = str(self.batch_size)

    def train_dataloader(self) -> Batches:
        """Shuffled batches of scaled inputs and targets."""
        self.setup()
        assert self.batch_size is not None
        return Batches(
            *self.splits["train"], batch_size=self.batch_size, shuffle=True, seed=self.seed
        )

    def val_dataloader(self) -> Batches:
        """Batches of the validation split."""
        return self._evaluated("validation")

    def test_dataloader(self) -> Batches:
        """Batches of the test split."""
        return self._evaluated("test")

    def _evaluated(self, split: str) -> Batches:
        self.setup()
        x, y = self.splits[split]
        fitting = 1 if "tokens" in self.problem["inputs"] else _EVALUATED_VALUES // x[0].numel()
        return Batches(x, y, batch_size=max(self.batch_size or 1, min(fitting, 1024)))
