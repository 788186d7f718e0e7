"""Callbacks that tests name in `trainer.callbacks`."""

import os
import signal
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


class StopAtStep8(Callback):
    """As `max_time` does."""

    step = 8

    def on_before_optimizer_step(self, trainer, *_):
        trainer.should_stop = trainer.global_step + 1 == self.step


class StopAtStep12(StopAtStep8):
    step = 12


class SignalInAStep(Callback):
    """Slurm's warning, between a loss and its update, to the last process alone."""

    def on_before_backward(self, trainer, *_):
        due = trainer.global_step == int(os.environ["SIGNAL_AT_STEP"])
        if due and trainer.global_rank == trainer.world_size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)


class SaveEachRank(Callback):
    def on_fit_end(self, trainer, task):
        torch.save(
            task.state_dict(),
            Path(trainer.default_root_dir).parent / f"rank{trainer.global_rank}.pt",
        )


def callback(name):
    return f"trainer.callbacks=[{{_target_:{__name__}.{name}}}]"
