"""The base of every model that `torchpc train` trains."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import torch
from lightning import LightningModule
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml

from torchpc.analysis.report import Report
from torchpc.errors import InputError
from torchpc.training.batches import Batches
from torchpc.training.callbacks import is_stopping
from torchpc.training.checkpoint_files import FORMAT_VERSION, plain_data, read_checkpoint
from torchpc.training.settings import instantiate, targets
from torchpc.training.trust import Trust, locate, require_trust, trusted_modules

_LAYERS = ("torchpc.nn.", "torchpc.models.", "torchpc.filtering.")


class Task(LightningModule):
    """A model with its training rule, its report and its way of reading new inputs.

    A subclass takes only keywords and calls `self.save_hyperparameters()`: a checkpoint then has
    all that is needed to rebuild it. An argument is plain data, or an object that the config
    describes by a `_target_`, such as a network. The checkpoint holds that description.

    Attributes:
        kind: The name of this family of models. A built-in task has that of its folder.
        needs_float64: Whether the commands must run it on the CPU in place of MPS.
        built_from: By argument, the descriptions from which objects were built for it.
    """

    kind: ClassVar[str] = "user"
    needs_float64: ClassVar[bool] = False
    built_from: Mapping[str, Any] = {}

    @classmethod
    def for_data(cls, data: Any, **options: Any) -> Self:
        """Build the task, taking sizes and class names from a data module that is set up."""
        return cls(**options)

    def describe(self, data: Any, report: Report) -> dict[str, Any]:
        """Add figures of the trained model to the report; return more entries for metrics.json."""
        return {}

    def predict_file(self, path: Path) -> Mapping[str, Iterable[Any]]:
        """Return the columns of predictions.csv for a file or folder of inputs."""
        raise InputError(f"{type(self).__name__} has no predict_file, so it reads no files")

    def save_predictions(self, found: Any, out: Path, report: Report) -> None:
        """Write further files, and add figures, from what `predict_file` returned."""

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, as a checkpoint stores them."""
        return plain_data({**self.hparams, **self.built_from}, "model")

    @classmethod
    def class_name(cls) -> str | None:
        """Return the name by which a checkpoint knows this class; None if `kind` says it all."""
        if "kind" in vars(cls) and cls.__module__ == f"torchpc.training.tasks.{cls.kind}.task":
            return None
        return f"{cls.__module__}.{cls.__qualname__}"

    def setup(self, stage: str) -> None:
        """Refuse weights in half precision, in which a small error rounds to nothing."""
        ours = any(type(part).__module__.startswith(_LAYERS) for part in self.modules())
        if ours and self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision} would round the states' small changes away; "
                f"use {self.trainer.precision.replace('true', 'mixed')}"
            )

    def on_train_epoch_start(self) -> None:
        """Under `overfit_batches`, keep one order. Lightning can see to that for a `DataLoader`."""
        trainer: Any = self.trainer  # Its types leave out `overfit_batches`.
        if trainer.overfit_batches and isinstance(trainer.train_dataloader, Batches):
            trainer.train_dataloader.set_epoch(0)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Have the final weights validated, wherever the run ends."""
        trainer = self.trainer
        if is_stopping(trainer):
            trainer.should_stop = True  # Lightning then validates, if it is an epoch to do so.
            if trainer.check_val_every_n_epoch:
                trainer.check_val_every_n_epoch = 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Mark the checkpoint with its format and with what rebuilds the task."""
        checkpoint["format_version"] = FORMAT_VERSION
        checkpoint["kind"] = self.kind
        checkpoint["task_class"] = self.class_name()
        checkpoint["hyper_parameters"] = self.settings()
        checkpoint["built_settings"] = list(self.built_from)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = "cpu",
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        *,
        trust: Trust = None,
        **changes: Any,
    ) -> Self:
        """Rebuild this class from a file, in eval mode. The arguments are Lightning's.

        Only plain data is read, whatever `weights_only` says. `trust` is as for `load_checkpoint`,
        and is needed only for a network that the file describes.
        """
        checkpoint = read_checkpoint(checkpoint_path)
        if checkpoint["kind"] != cls.kind:
            raise InputError(
                f"{checkpoint_path} holds a {checkpoint['kind']} model, not a {cls.kind} one"
            )
        if checkpoint["task_class"] is not None and cls.class_name() is None:
            warnings.warn(
                f"{checkpoint_path} was trained as {checkpoint['task_class']}, "
                f"which may compute otherwise than the {cls.__name__} that now gets its weights",
                stacklevel=2,
            )
        if hparams_file is not None:
            in_csv = Path(hparams_file).suffix.lower() == ".csv"
            read: Any = load_hparams_from_tags_csv if in_csv else load_hparams_from_yaml
            checkpoint["hyper_parameters"] |= read(hparams_file)
        trusted = trusted_modules(trust)
        task = rebuild(cls, checkpoint, checkpoint_path, changes, trusted, strict)
        if isinstance(map_location, Mapping) or callable(map_location):
            stored = torch.load(checkpoint_path, map_location, weights_only=True)["state_dict"]
            map_location = next((weight.device for weight in stored.values()), None)
        return task.to(map_location or "cpu")


AnyTask = TypeVar("AnyTask", bound=Task)


def rebuild(
    task: type[AnyTask],
    checkpoint: dict[str, Any],
    path: str | Path,
    changes: dict[str, Any],
    trusted: list[str],
    strict: bool | None = None,
) -> AnyTask:
    """Construct `task` from a checkpoint's settings and give it the checkpoint's weights."""
    stored = {key: v for key, v in checkpoint["hyper_parameters"].items() if key not in changes}
    require_trust(targets(stored), trusted, path)
    for name in targets(stored):
        locate(name, trusted, path)
    settings = stored | changes
    described = {k: settings[k] for k in checkpoint["built_settings"] if any(targets(settings[k]))}
    try:
        with torch.random.fork_rng(devices=[]):  # Initial weights must not use up random numbers.
            objects = {key: instantiate(value, f"model.{key}") for key, value in described.items()}
            built = task(**(settings | objects))
            built.configure_model()
        built.built_from = described
        weights = checkpoint["state_dict"]
        if {w.dtype for w in weights.values() if w.is_floating_point()} == {torch.float64}:
            built.double()
        built.on_load_checkpoint(checkpoint)
        strict = built.strict_loading if strict is None else strict
        missing, unexpected = built.load_state_dict(weights, strict=strict)
    except (TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} does not fit the model that it describes: {error}") from error
    if missing or unexpected:
        warnings.warn(f"{path} lacks the weights {missing}, and adds {unexpected}", stacklevel=3)
    return built.eval()
