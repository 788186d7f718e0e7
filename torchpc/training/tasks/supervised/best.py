"""Ending with the weights that did best on the validation data."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor


class KeepBest(Callback):
    """Keeps the weights with the least `validation_error`, a buffer of the task.

    A checkpoint's `state_dict` holds those, and its `last_weights` the ones to resume from.
    """

    def __init__(self) -> None:
        self.best: dict[str, Tensor] = {}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Copy the weights if they are the best so far."""
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        weights = pl_module.state_dict()
        error = weights["validation_error"].item()
        if error < (self.best["validation_error"].item() if self.best else float("inf")):
            self.best = {name: weight.to("cpu", copy=True) for name, weight in weights.items()}

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Store both sets of weights."""
        if self.best:
            checkpoint["last_weights"] = checkpoint["state_dict"]
            checkpoint["state_dict"] = dict(self.best)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Go on from the last weights, and remember the best."""
        if trainer.state.fn == "fit" and "last_weights" in checkpoint:
            self.best = dict(checkpoint["state_dict"])
            pl_module.load_state_dict(checkpoint["last_weights"])

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Leave the task with the best weights."""
        if self.best:
            pl_module.load_state_dict(self.best)
        self.best = {}
