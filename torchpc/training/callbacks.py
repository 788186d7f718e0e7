"""The callbacks that let a resumed run end exactly as an unbroken one."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch.utils.data import DataLoader


class SeedEveryEpoch(Callback):
    """Makes torch's random numbers in an epoch depend on the seed, the epoch and the rank alone."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Reseed."""
        entropy = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        seed = int(entropy.generate_state(1)[0])
        torch.manual_seed(seed)
        loader = trainer.train_dataloader
        if isinstance(loader, DataLoader) and loader.generator is None:
            # Else it draws a number on starting, before this hook in a run's first epoch only.
            loader.generator = torch.Generator().manual_seed(seed)


class History(Checkpoint):
    """Keeps each epoch's logged values, across resumptions, in `epochs`.

    It is a `Checkpoint` because Lightning calls those after the module has logged the epoch.
    """

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note the epoch's values."""
        logged = trainer.callback_metrics.items()
        values = {name: float(v) for name, v in logged if not name.endswith(("_step", "_epoch"))}
        self.epochs.append({"epoch": trainer.current_epoch + 1, **values})

    def state_dict(self) -> dict[str, Any]:
        """Return the history, for the checkpoint."""
        return {"epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the history."""
        self.epochs = state_dict["epochs"]


class SaveEveryEpoch(Checkpoint):
    """Replaces one checkpoint after every epoch."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save, and remove the summaries of the weights just replaced."""
        trainer.save_checkpoint(self.path, weights_only=False)
        if trainer.is_global_zero:
            for outdated in ("metrics.json", "report.html"):
                self.path.with_name(outdated).unlink(missing_ok=True)
