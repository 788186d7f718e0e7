"""Letting Slurm put a training job back in its queue, and finding the run again afterward."""

import hashlib
import json
import os
import signal
import subprocess
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from lightning import LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment

from torchpc.data.files.writing import write_json
from torchpc.training.callbacks import SaveProgress, is_stopping

_NOTE = "slurm.json"


class Requeued(SystemExit):
    """Ends a run with status 75, "try again later", so that no script takes it for done."""

    def __init__(self) -> None:
        super().__init__(75)


def earlier_try(out: Path) -> Path | None:
    """Return the folder in which this job, before it was requeued, saved this very run."""
    notes = [out / _NOTE]
    if not any(line.startswith("out=") for line in HydraConfig.get().overrides.task):
        found = Path("outputs").absolute().glob(f"*/*/**/{_NOTE}")
        notes += sorted(found, key=lambda path: len(path.parts))  # A run before its rival.
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    for path in notes:
        try:
            note = json.loads(path.read_bytes())
            if note["run"] == _run_name() and (restarted or note["requeued"]):
                return path.parent
        except (OSError, ValueError, KeyError, TypeError):
            continue
    return None


class SaveAndRequeue(SaveProgress):
    """On Slurm's signal, saves at the next place from which a run goes on exactly, and requeues.

    Lightning's own handler saves wherever the signal finds it, which may be within a step.
    """

    def __init__(self, path: Path, *, every_epoch: bool) -> None:
        super().__init__(path, every_epoch=every_epoch)
        self.run_name = _run_name()
        self.signaled = False

    @contextmanager
    def listening(self, plugins: list[Any]) -> Iterator[None]:
        """Take the signal, unless the user has turned requeueing off or a launcher has taken it."""
        given = [plugin for plugin in plugins if isinstance(plugin, SLURMEnvironment)]
        slurm = given[0] if given else SLURMEnvironment()
        number = slurm.requeue_signal
        ours = threading.current_thread() is threading.main_thread() and slurm.auto_requeue
        if number is None or not ours or signal.getsignal(number) != signal.SIG_DFL:
            yield
            return
        signal.signal(number, lambda *_: setattr(self, "signaled", True))
        try:
            yield
        finally:
            signal.signal(number, signal.SIG_DFL)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Requeue within an epoch, if its batches can be taken up there."""
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)
        if not trainer.is_last_batch and self._all_agree(trainer):
            if not self.can_resume_within_epoch(trainer):
                if trainer.current_epoch and self.every_epoch:
                    self._requeue(trainer)  # The checkpoint of the last epoch serves.
            elif (batch_idx + 1) % trainer.accumulate_grad_batches == 0:
                self.save(trainer, within_epoch=True)
                self._requeue(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Requeue between epochs."""
        super().on_train_epoch_end(trainer, pl_module)
        if self._all_agree(trainer):
            self.save(trainer)
            self._requeue(trainer)

    def save(self, trainer: Trainer, *, within_epoch: bool = False) -> None:
        """Save, and note whose checkpoint it is."""
        super().save(trainer, within_epoch=within_epoch)
        if trainer.is_global_zero:
            self._note(requeued=False)

    def _all_agree(self, trainer: Trainer) -> bool:
        """Whether to requeue now. The signal reaches the processes at different steps."""
        if is_stopping(trainer):
            return False
        if trainer.world_size == 1:
            return self.signaled
        return trainer.strategy.reduce_boolean_decision(self.signaled, all=False)

    def _requeue(self, trainer: Trainer) -> None:
        self.signaled, failure = False, None
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.save()
            self._note(requeued=True)
            try:
                subprocess.run(["scontrol", "requeue", _job()], check=True)
                print(f"Requeued job {_job()}; it will go on from {self.path}", flush=True)
            except (OSError, subprocess.CalledProcessError) as error:
                failure = f"could not requeue job {_job()}, so training goes on: {error}"
                warnings.warn(failure, stacklevel=1)
        if trainer.strategy.broadcast(failure) is None:
            raise Requeued

    def _note(self, *, requeued: bool) -> None:
        write_json(self.path.with_name(_NOTE), {"run": self.run_name, "requeued": requeued})


def _job() -> str:
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ["SLURM_JOB_ID"]


def _run_name() -> str:
    """Name the job and the settings, since one job script may train several models."""
    typed = [line for line in HydraConfig.get().overrides.task if not line.startswith("out=")]
    return f"{_job()}-{hashlib.sha256(repr(typed).encode()).hexdigest()[:16]}"
