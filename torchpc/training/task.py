"""The base of every model that `torchpc train` trains."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from lightning import LightningModule

from torchpc.analysis.report import Report
from torchpc.errors import InputError
from torchpc.training.checkpoints import FORMAT_VERSION, plain_data, read_checkpoint, rebuild


class Task(LightningModule):
    """A model with its training rule, its report and its way of reading new inputs.

    A subclass sets `kind`, takes only keywords holding plain data, and calls
    `self.save_hyperparameters()`: a checkpoint then has all that is needed to rebuild it.
    """

    kind: ClassVar[str]

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this fifty times a step, and a module's own checks are slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    @classmethod
    def for_data(cls, data: Any, **options: Any) -> Self:
        """Build the task, taking sizes and class names from a data module that is set up."""
        return cls(**options)

    def describe(self, data: Any, report: Report) -> dict[str, Any]:
        """Add figures of the trained model to the report; return more entries for metrics.json."""
        return {}

    def predict_file(self, path: Path) -> Mapping[str, Iterable[Any]]:
        """Return the columns of predictions.csv for a file or folder of inputs."""
        raise InputError(f"a {self.kind} checkpoint does not make predictions from files")

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, as a checkpoint stores them."""
        return plain_data(dict(self.hparams), "model")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Mark the checkpoint with its format and the kind of task."""
        checkpoint["format_version"] = FORMAT_VERSION
        checkpoint["kind"] = self.kind
        checkpoint["hyper_parameters"] = self.settings()

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = "cpu", **changes: Any
    ) -> Self:
        """Rebuild this class from a file. Unlike Lightning, import nothing that the file names."""
        changes.pop("weights_only", None)  # Always so.
        checkpoint = read_checkpoint(checkpoint_path)
        if checkpoint["kind"] != cls.kind:
            raise InputError(
                f"{checkpoint_path} holds a {checkpoint['kind']} model, not a {cls.kind} one"
            )
        return rebuild(cls, checkpoint, checkpoint_path, changes).to(map_location or "cpu")
