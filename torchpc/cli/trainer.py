"""From the `trainer` and `device` settings to Lightning's Trainer."""

import logging
import os
import pkgutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import lightning
from hydra.core.hydra_config import HydraConfig
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig, open_dict

from torchpc._checks import require_count
from torchpc._float64 import float64_device
from torchpc.cli.devices import find_device
from torchpc.cli.job import in_sweep
from torchpc.errors import InputError
from torchpc.training.checkpoint_files import SafeCheckpointIO
from torchpc.training.settings import instantiate
from torchpc.training.task import Task

_ADVICE = ("does not have many workers", "logging interval", "LeafSpec", "in eval mode")
_TALKERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.pytorch.accelerators",
    "lightning.pytorch.trainer",
    "lightning.fabric",
)


def trainer_options(config: DictConfig) -> dict[str, Any]:
    """Return the arguments of the Trainer that the config asks for."""
    typed = {line.lstrip("+").partition("=")[0] for line in HydraConfig.get().overrides.task}
    by_steps = "trainer.max_steps" in typed and config.trainer.max_steps != -1
    if by_steps and "trainer.max_epochs" not in typed:
        with open_dict(config):
            config.trainer.max_epochs = -1  # The model's default must not cut the steps short.
    options = instantiate(config.trainer, "trainer")
    for limit in ("max_epochs", "max_steps"):
        if options.get(limit) is None:
            options[limit] = -1
        elif options[limit] != -1:
            require_count(f"trainer.{limit}", options[limit])
    if isinstance(options.get("max_time"), int | float):
        raise InputError("trainer.max_time takes DD:HH:MM:SS, such as 00:01:30:00")
    for name in ("callbacks", "plugins"):
        given = options.get(name) or []
        options[name] = given if isinstance(given, list) else [given]
    if config.device != "auto":
        options |= _placement(config.device, options)
    if options.get("accelerator") != "cpu" and _needs_float64(config):
        device = find_device("mps" if options.get("accelerator") == "mps" else "auto")
        if float64_device(device, "this training") != device:
            options |= {"accelerator": "cpu", "devices": 1}
    return options


def _needs_float64(config: DictConfig) -> bool:
    try:
        task = getattr(pkgutil.resolve_name(config.model._target_), "__self__", None)
    except (ImportError, AttributeError, ValueError):
        task = None  # Building the model will say what is wrong.
    in_double = str(config.trainer.get("precision")).startswith("64")
    return in_double or getattr(task, "needs_float64", False)


def _placement(setting: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the accelerator and the devices that `device` stands for."""
    device, accelerator = find_device(setting), options.get("accelerator", "auto")
    if accelerator not in ("auto", device.type, "cpu" if device.type == "cpu" else "gpu"):
        raise InputError(f"device={setting} contradicts trainer.accelerator={accelerator}")
    if device.type != "cuda" or setting == "cuda":
        return {"accelerator": device.type}
    if options.get("devices", 1) not in (1, "auto"):
        raise InputError(f"device={setting} is one device; write device=cuda with trainer.devices")
    return {"accelerator": "cuda", "devices": [device.index]}


def new_trainer(
    options: dict[str, Any], callbacks: list[Any], out: Path, tensorboard: bool
) -> lightning.Trainer:
    """Return the Trainer, with these callbacks before the user's, and its logs in `out`."""
    loggers: list[Any] = [CSVLogger(out, name="logs", flush_logs_every_n_steps=1000)]
    if tensorboard:
        if not (find_spec("tensorboard") or find_spec("tensorboardX")):
            raise InputError("tensorboard=true needs TensorBoard: pip install tensorboard")
        loggers.append(TensorBoardLogger(out, name="tensorboard"))
    callbacks = [*callbacks, *options["callbacks"]]
    if options.get("enable_progress_bar") and not any(
        isinstance(c, ProgressBar) for c in callbacks
    ):
        callbacks.append(TQDMProgressBar(refresh_rate=25))
    defaults: dict[str, Any] = {
        "logger": loggers,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        # Under Slurm, Lightning would continue from any such file in this folder.
        "default_root_dir": out / "logs" if any(out.glob("*hpc_ckpt_*")) else out,
    }
    fixed: dict[str, Any] = {
        "callbacks": callbacks,
        "plugins": [SafeCheckpointIO(), *options["plugins"]],
        "enable_checkpointing": True,
    }
    try:
        trainer = lightning.Trainer(**(defaults | options | fixed))
    except (TypeError, ValueError) as error:
        raise InputError(f"the trainer settings cannot be used: {error}") from error
    if trainer.world_size > 1 and in_sweep() and "SLURM_NTASKS" not in os.environ:
        raise InputError(
            "a local sweep gives each job one device; drop --multirun or trainer.devices"
        )
    return trainer


def run_test(trainer: lightning.Trainer, task: Task, data: Any) -> dict[str, float]:
    """Test in one process, so that no sample is repeated to fill a shard."""
    if type(data).test_dataloader is lightning.LightningDataModule.test_dataloader:
        return {}
    if type(task).test_step is lightning.LightningModule.test_step:
        return {}
    kind = trainer.strategy.root_device.type
    with tempfile.TemporaryDirectory() as empty:  # Slurm's checkpoints would be loaded from it.
        tester = lightning.Trainer(
            # By name, or Lightning would autocast for CUDA.
            accelerator=kind if kind in ("cpu", "mps") else trainer.accelerator or "auto",
            devices=trainer.device_ids[:1] if kind == "cuda" else 1,
            precision=trainer.precision,
            limit_test_batches=trainer.limit_test_batches,
            inference_mode=trainer.test_loop.inference_mode,
            plugins=[LightningEnvironment()],  # Not Slurm's, which counts the other tasks.
            default_root_dir=empty,
            logger=False,
            enable_progress_bar=False,
        )
        results = tester.test(task, datamodule=data, verbose=False)
    return {name: value for result in results for name, value in result.items()}


@contextmanager
def without_advice() -> Iterator[None]:
    """Silence Lightning's tips. A profile or a summary that was asked for still prints."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _TALKERS)}
    with warnings.catch_warnings():
        for advice in _ADVICE:
            warnings.filterwarnings("ignore", f".*{advice}")
        for logger in levels:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
