"""Callbacks that tests name in `trainer.callbacks`."""

from pathlib import Path

import psutil
import torch
from lightning import Callback


class InterruptSecondEpoch(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt


class KillInSecondEpoch(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == 1:
            psutil.Process().kill()


class SaveEachRank(Callback):
    def on_fit_end(self, trainer, task):
        torch.save(
            task.state_dict(),
            Path(trainer.default_root_dir).parent / f"rank{trainer.global_rank}.pt",
        )


def callback(name):
    return f"trainer.callbacks=[{{_target_:{__name__}.{name}}}]"
