"""The callbacks that let a resumed run end exactly as an unbroken one."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor, distributed
from torch.utils.data import DataLoader

from torchpc.training.batches import Batches


class SeedEveryEpoch(Callback):
    """Makes torch's random numbers in an epoch depend on the seed, the epoch and the rank alone."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._before_validation: list[Tensor] = []

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Reseed."""
        entropy = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        seed = int(entropy.generate_state(1)[0])
        torch.manual_seed(seed)
        loader = trainer.train_dataloader
        if isinstance(loader, DataLoader) and loader.generator is None:
            # Else it draws a number on starting, before this hook in a run's first epoch only.
            loader.generator = torch.Generator().manual_seed(seed)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note where the random numbers stand."""
        self._before_validation = _random_state(pl_module.device)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Within an epoch, go back there, so that validating does not change the training."""
        if not trainer.is_last_batch:
            _set_random_state(self._before_validation, pl_module.device)


class History(Checkpoint):
    """Keeps each epoch's logged values, across resumptions, in `epochs`.

    It is a `Checkpoint` because Lightning calls those after the module has logged the epoch.
    """

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note the epoch's values."""
        self._note(trainer, trainer.current_epoch)

    def recover(self, trainer: Trainer, checkpoint: dict[str, Any]) -> None:
        """Take over from spawned processes, which hand back only their last values."""
        last = checkpoint["epoch"]
        self.epochs = checkpoint["callbacks"][self.state_key]["epochs"][:last]
        self._note(trainer, last)

    def _note(self, trainer: Trainer, epoch: int) -> None:
        logged = trainer.callback_metrics.items()
        values = {name: float(v) for name, v in logged if not name.endswith(("_step", "_epoch"))}
        self.epochs.append({"epoch": epoch + 1, **values})

    def state_dict(self) -> dict[str, Any]:
        """Return the history, for the checkpoint."""
        return {"epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the history."""
        self.epochs = state_dict["epochs"]


class SaveProgress(Checkpoint):
    """Replaces one checkpoint after every epoch, and where a run stops within one.

    Args:
        path: The file.
        every_epoch: If false, it is written only when the run ends.
    """

    def __init__(self, path: Path, *, every_epoch: bool = True) -> None:
        self.path, self.every_epoch = path, every_epoch
        self._place: dict[str, Any] = {}  # Within an epoch: the loader's, and the random numbers'.
        self._stopped_within_epoch = False

    def save(self, trainer: Trainer, *, within_epoch: bool = False) -> None:
        """Save, and remove the summaries of the weights just replaced."""
        if within_epoch:
            states: list[Any] = [_random_state(trainer.strategy.root_device)] * trainer.world_size
            if trainer.world_size > 1:
                distributed.all_gather_object(states, states[0])
            loader: Any = trainer.train_dataloader
            self._place = {"loader": loader.state_dict(), "random": states}
        trainer.save_checkpoint(self.path, weights_only=False)
        self._place = {}
        if trainer.is_global_zero:
            for outdated in ("metrics.json", "report.html"):
                self.path.with_name(outdated).unlink(missing_ok=True)

    @staticmethod
    def can_resume_within_epoch(trainer: Trainer) -> bool:
        """Whether the loader can start at any batch. Lightning would start another one anew."""
        return isinstance(trainer.train_dataloader, Batches)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Save if the run stops here. At the epoch's end, Lightning would count it as whole."""
        self._save_if_stopping(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The same, since validation may calibrate the model, or stop the run."""
        if not trainer.sanity_checking:
            self._save_if_stopping(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save, unless that is done."""
        last = is_stopping(trainer) or trainer.current_epoch + 1 == trainer.max_epochs
        if (self.every_epoch or last) and not self._stopped_within_epoch:
            self.save(trainer)

    def _save_if_stopping(self, trainer: Trainer) -> None:
        self._stopped_within_epoch = (
            is_stopping(trainer)
            and not trainer.is_last_batch
            and self.can_resume_within_epoch(trainer)
        )
        if self._stopped_within_epoch:
            self.save(trainer, within_epoch=True)

    def state_dict(self) -> dict[str, Any]:
        """Return the place within the epoch, if any."""
        return self._place

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keep the place until training starts."""
        self._place = state_dict

    @property
    def state_key(self) -> str:
        """The same for subclasses, so that a run may move onto a cluster or off it."""
        return "SaveProgress"

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Close a finished epoch. Under `max_steps` Lightning would end it twice, and skip one."""
        loop = checkpoint["loops"]["fit_loop"]
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        if trainer.max_steps != -1 and epochs["total"]["processed"] == epochs["total"]["started"]:
            for counts in (epochs["total"], epochs["current"]):
                counts["completed"] = counts["processed"]
            batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Go to the saved place. Lightning does not, once a schedule has asked for the length."""
        place, self._place = self._place, {}
        if place and isinstance(loader := trainer.train_dataloader, Batches):
            loader.load_state_dict(place["loader"])
            states = place["random"]
            _set_random_state(states[trainer.global_rank % len(states)], pl_module.device)


def is_stopping(trainer: Trainer) -> bool:
    """Whether the run ends with the batch just trained."""
    epochs, steps = trainer.current_epoch + trainer.is_last_batch, trainer.global_step
    if (
        trainer.should_stop
        and epochs >= (trainer.min_epochs or 0)
        and steps >= (trainer.min_steps or 0)
    ):
        return True
    return epochs == trainer.max_epochs or 0 <= trainer.max_steps <= steps


def _random_state(device: torch.device) -> list[Tensor]:
    own = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *own]


def _set_random_state(states: list[Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0])
    if device.type != "cpu" and len(states) > 1:
        torch.get_device_module(device).set_rng_state(states[1], device)
