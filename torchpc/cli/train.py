"""`torchpc train`: fit a task to its data with Lightning, test it, and describe it."""

import inspect
import logging
import os
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from omegaconf import DictConfig, OmegaConf

from torchpc._checks import require_count
from torchpc.analysis.learning_curves import plot_learning_curves
from torchpc.analysis.report import Report
from torchpc.cli.account import show_account
from torchpc.cli.job import in_sweep, is_first_process, save_config
from torchpc.data.files.writing import write_json
from torchpc.errors import InputError
from torchpc.training.callbacks import History, SaveEveryEpoch, SeedEveryEpoch
from torchpc.training.checkpoint_files import SafeCheckpointIO, read_checkpoint
from torchpc.training.settings import instantiate, targets
from torchpc.training.task import Task
from torchpc.training.trust import trust_setting


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Write model.ckpt, logs/ and metrics.json, and fill the report."""
    with _without_advice():
        history = History()
        trainer = _trainer(config, out, history)
        lightning.seed_everything(config.seed, verbose=False)
        data = instantiate(config.data, "data")
        data.prepare_data()
        data.setup("fit")
        if is_first_process():
            show_account(data, report)
        task = _task(config.model, data)
        start = _checkpoint_to_resume(config, out, task)
        if is_first_process():
            save_config(config, out)
        _fit(trainer, task, data, start, out)
        if not is_first_process():
            return
        metrics: dict[str, Any] = {**(history.epochs[-1] if history.epochs else {})}
        metrics.pop("epoch", None)
        metrics |= {"epochs": trainer.current_epoch, **_test(trainer, task, data)}
    write_json(out / "metrics.json", metrics)

    details = Report("")
    metrics |= task.cpu().eval().describe(data, details)
    write_json(out / "metrics.json", metrics)
    scalars = {name: v for name, v in metrics.items() if isinstance(v, int | float | str)}
    report.table([{"Measure": name.replace("_", " "), "Value": v} for name, v in scalars.items()])
    if figure := plot_learning_curves(history.epochs):
        report.figure("learning_curves", figure, "Learning curves.")
    report.parts += details.parts
    for name, value in scalars.items():
        print(f"{name}: {value:.4g}" if isinstance(value, float) else f"{name}: {value}")
    if type(task).predict_file is not Task.predict_file:
        trust = trust_setting(filter(None, [task.class_name(), *targets(task.settings())]))
        checkpoint = shlex.quote(f"checkpoint={out / 'model.ckpt'}")
        print(f"To apply it: torchpc predict {checkpoint} input=PATH {trust}".rstrip())


@contextmanager
def _without_advice() -> Iterator[None]:
    """Silence Lightning's tips, which do not apply to batches that are already in memory."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for advice in (
            "does not have many workers",
            "logging interval",
            "LeafSpec",
            "in eval mode",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _task(config: DictConfig, data: Any) -> Task:
    """Build the task, and find out now, not after an epoch, whether a checkpoint can hold it."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    build = instantiate(settings, "model", _partial_=True)
    try:
        task = build(data)
    except TypeError as error:
        raise InputError(
            f"the model settings cannot be used: {error}. A task of your own starts from "
            "model=task, with model._target_=my_module.MyTask.for_data"
        ) from error
    if not isinstance(task, Task):
        raise InputError(f"{config._target_} must return a Task, got {type(task).__name__}")
    constructor = inspect.signature(type(task))
    if settings.get("_recursive_", True):
        taken = {*constructor.parameters, *task.hparams}
        task.built_from = {k: v for k, v in settings.items() if k in taken and any(targets(v))}
    try:
        constructor.bind(**task.settings())
    except TypeError as error:
        warnings.warn(
            f"its checkpoint alone will not rebuild {type(task).__name__} ({error}); "
            "call self.save_hyperparameters() in its constructor",
            stacklevel=1,
        )
    return task


def _trainer(config: DictConfig, out: Path, history: History) -> lightning.Trainer:
    options = instantiate(config.trainer, "trainer")
    require_count("trainer.max_epochs", options["max_epochs"])
    loggers: list[Any] = [CSVLogger(out, name="logs", flush_logs_every_n_steps=1000)]
    if config.tensorboard:
        if not (find_spec("tensorboard") or find_spec("tensorboardX")):
            raise InputError("tensorboard=true needs TensorBoard: pip install tensorboard")
        loggers.append(TensorBoardLogger(out, name="tensorboard"))
    callbacks = [SeedEveryEpoch(config.seed), history, SaveEveryEpoch(out / "model.ckpt")]
    if options["enable_progress_bar"]:
        callbacks.append(TQDMProgressBar(refresh_rate=25))
    options["callbacks"] = [*callbacks, *options.get("callbacks", [])]
    options["plugins"] = [SafeCheckpointIO(), *options.get("plugins", [])]
    defaults = {
        "logger": loggers,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
    }
    try:
        trainer = lightning.Trainer(default_root_dir=out, **(defaults | options))
    except (TypeError, ValueError) as error:
        raise InputError(f"the trainer settings cannot be used: {error}") from error
    if trainer.world_size > 1 and in_sweep() and "SLURM_NTASKS" not in os.environ:
        raise InputError(
            "a local sweep gives each job one device; drop --multirun or trainer.devices"
        )
    return trainer


def _checkpoint_to_resume(config: DictConfig, out: Path, task: Task) -> Path | None:
    if not config.resume:
        return None
    path = out / "model.ckpt" if config.resume is True else Path(config.resume).expanduser()
    if config.resume is True and not path.exists():
        print(f"{out} holds no checkpoint yet; starting from the beginning")
        return None
    checkpoint = read_checkpoint(path)
    if checkpoint["kind"] != task.kind:
        raise InputError(f"{path} holds a {checkpoint['kind']} model, not a {task.kind} one")
    changes = _changes("model", checkpoint["hyper_parameters"], task.settings())
    if checkpoint["format_version"] > 1:
        old, new = (name or "built in" for name in (checkpoint["task_class"], task.class_name()))
        changes += _changes("the task's class", old, new)
    if (path.parent / "config.yaml").exists():
        saved: Any = yaml.safe_load((path.parent / "config.yaml").read_bytes())
        changes += _changes("seed", saved.get("seed"), config.seed)
        changes += _changes(
            "data", saved.get("data"), OmegaConf.to_container(config.data, resolve=True)
        )
    if changes:
        raise InputError(f"to resume {path}, repeat its settings; now {'; '.join(changes[:4])}")
    if checkpoint["epoch"] >= config.trainer.max_epochs:
        raise InputError(
            f"{path} has had {checkpoint['epoch'] + 1} epochs; raise trainer.max_epochs"
        )
    return path


def _changes(key: str, old: Any, new: Any) -> list[str]:
    """List the settings that differ. Files may have moved, and speed settings are free."""
    if isinstance(old, dict) and isinstance(new, dict):
        names = sorted(old.keys() & new.keys() - {"path", "compile", "workers", "num_workers"})
        return [c for name in names for c in _changes(f"{key}.{name}", old[name], new[name])]
    return [] if old == new else [f"{key} is {str(new)[:60]}, not {str(old)[:60]}"]


def _fit(trainer: lightning.Trainer, task: Task, data: Any, start: Path | None, out: Path) -> None:
    try:
        trainer.fit(task, datamodule=data, ckpt_path=start, weights_only=True)
    except SystemExit:  # How Lightning ends on Ctrl-C and on SIGTERM.
        if not (trainer.interrupted or trainer.received_sigterm):
            raise
        if is_first_process():
            print(f"To go on from the last full epoch, repeat with out={out} resume=true")
        raise KeyboardInterrupt from None
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def _test(trainer: lightning.Trainer, task: Task, data: Any) -> dict[str, float]:
    """Test in one process, so that no sample is repeated to fill a shard."""
    if type(data).test_dataloader is lightning.LightningDataModule.test_dataloader:
        return {}
    tester = lightning.Trainer(
        accelerator=trainer.accelerator or "auto",
        devices=trainer.device_ids[:1] if trainer.strategy.root_device.type == "cuda" else 1,
        precision=trainer.precision,
        limit_test_batches=trainer.limit_test_batches,
        logger=False,
        enable_progress_bar=False,
    )
    results = tester.test(task, datamodule=data, verbose=False)
    return {name: value for result in results for name, value in result.items()}
