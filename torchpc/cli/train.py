"""`torchpc train`: fit a task to its data with Lightning, test it, and describe it."""

import copy
import inspect
import os
import shlex
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from omegaconf import DictConfig, OmegaConf

from torchpc._checks import require_choice
from torchpc.analysis.learning_curves import plot_learning_curves
from torchpc.analysis.report import Report
from torchpc.cli.account import show_account
from torchpc.cli.devices import show_device
from torchpc.cli.job import is_first_process, save_config
from torchpc.cli.slurm import Requeued, SaveAndRequeue
from torchpc.cli.trainer import new_trainer, run_test, trainer_options, without_advice
from torchpc.data.files.writing import write_json
from torchpc.errors import InputError
from torchpc.training.callbacks import History, SaveProgress, SeedEveryEpoch
from torchpc.training.checkpoint_files import checkpoint_file, read_checkpoint
from torchpc.training.comparison import Run, compare
from torchpc.training.settings import instantiate, targets
from torchpc.training.task import Task
from torchpc.training.trust import trust_setting


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Write model.ckpt, logs/ and metrics.json, and fill the report."""
    if config.compare is None:
        _train(config, out, report)
        return
    rival, folder = _rival(config), out / str(config.compare)
    first, second = Run(config.model.method), Run(config.compare)
    _train(config, out, report, first)
    print(f"\nThe same again, by {config.compare}")
    _train(rival, folder, Report(""), second, like=first)
    write_json(out / "metrics.json", first.metrics | {"comparison": compare(first, second, report)})


def _rival(config: DictConfig) -> DictConfig:
    """Return the config of the run to compare with."""
    if "method" not in config.model:
        raise InputError("compare needs a model with a method, such as pc_mlp or custom")
    others = [name for name in ("backprop", "pc", "epc", "ipc") if name != config.model.method]
    require_choice(f"with model.method={config.model.method}, compare", config.compare, others)
    rival = copy.deepcopy(config)
    rival.model.method = config.compare
    if isinstance(config.resume, str):
        earlier = checkpoint_file(Path(config.resume).expanduser()).parent / config.compare
        rival.resume = str(earlier / "model.ckpt") if (earlier / "model.ckpt").exists() else False
    return rival


def _train(
    config: DictConfig, out: Path, report: Report, run: Run | None = None, like: Run | None = None
) -> None:
    """Train and test once. In a comparison, fill `run`, starting from the weights of `like`."""
    options, history = trainer_options(config), History()
    saving = SaveAndRequeue if "SLURM_JOB_ID" in os.environ else SaveProgress
    saver = saving(out / "model.ckpt", every_epoch=options.get("enable_checkpointing") is not False)
    signals = saver.listening(options["plugins"]) if isinstance(saver, SaveAndRequeue) else None
    with without_advice(), signals or nullcontext():
        callbacks = [SeedEveryEpoch(config.seed), history, saver, *filter(None, [run])]
        trainer = new_trainer(options, callbacks, out, config.tensorboard)
        if run and trainer.world_size > 1:
            raise InputError(
                "compare trains on one device; on several, run once more with "
                f"model.method={config.compare}, which starts from the same weights"
            )
        lightning.seed_everything(config.seed, verbose=False)
        if is_first_process():
            processes = f", {trainer.world_size} processes" * (trainer.world_size > 1)
            show_device(trainer.strategy.root_device, report, f"{trainer.precision}{processes}")
        data = instantiate(config.data, "data")
        data.prepare_data()
        data.setup("fit")
        if is_first_process() and not like:
            show_account(data, report)
        task = _task(config.model, data)
        if run:
            run.start(task, like)
        start = _checkpoint_to_resume(config, out, task, trainer)
        if is_first_process():
            save_config(config, out)
        _fit(trainer, task, data, start, out)
        if is_first_process():
            if trainer.strategy.launcher and not history.epochs and saver.path.exists():
                history.recover(trainer, read_checkpoint(out))
            metrics = _conclude(trainer, task, data, history.epochs, out, report)
            if run:
                run.metrics, run.epochs = metrics, history.epochs


def _conclude(
    trainer: lightning.Trainer,
    task: Task,
    data: Any,
    epochs: list[dict[str, float]],
    out: Path,
    report: Report,
) -> dict[str, Any]:
    """Test the trained task, describe it, and return its metrics."""
    metrics: dict[str, Any] = {**epochs[-1]} if epochs else {}
    metrics["epochs"] = metrics.pop("epoch", 0)
    metrics |= run_test(trainer, task, data)
    write_json(out / "metrics.json", metrics)

    details = Report("")
    metrics |= task.cpu().eval().describe(data, details)
    write_json(out / "metrics.json", metrics)
    scalars = {name: v for name, v in metrics.items() if isinstance(v, int | float | str)}
    report.table([{"Measure": name.replace("_", " "), "Value": v} for name, v in scalars.items()])
    if figure := plot_learning_curves(epochs):
        report.figure("learning_curves", figure, "Learning curves.")
    report.parts += details.parts
    for name, value in scalars.items():
        print(f"{name}: {value:.4g}" if isinstance(value, float) else f"{name}: {value}")
    if not epochs:
        warnings.warn("the trainer settings allowed no step, so nothing was learned", stacklevel=1)
    elif type(task).predict_file is not Task.predict_file:
        trust = trust_setting(filter(None, [task.class_name(), *targets(task.settings())]))
        checkpoint = shlex.quote(f"checkpoint={out / 'model.ckpt'}")
        print(f"To apply it: torchpc predict {checkpoint} input=PATH {trust}".rstrip())
    return metrics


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


def _checkpoint_to_resume(
    config: DictConfig, out: Path, task: Task, trainer: lightning.Trainer
) -> Path | None:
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
    if config.compare:
        return path  # One of the two runs may be finished, and the other not.
    if 0 <= (trainer.max_epochs or -1) <= checkpoint["epoch"]:
        raise InputError(
            f"{path} has had {checkpoint['epoch'] + 1} epochs; raise trainer.max_epochs"
        )
    if 0 <= trainer.max_steps < checkpoint["global_step"]:
        raise InputError(
            f"{path} has had {checkpoint['global_step']} steps; raise trainer.max_steps"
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
    except SystemExit as stop:  # How Lightning ends on Ctrl-C and on SIGTERM.
        if isinstance(stop, Requeued) or not (trainer.interrupted or trainer.received_sigterm):
            raise
        if is_first_process():
            print(f"To go on from the last full epoch, repeat with out={out} resume=true")
        raise KeyboardInterrupt from None
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
