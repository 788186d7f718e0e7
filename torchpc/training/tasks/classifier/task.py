"""Training a predictive-coding network to label images."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpc._checks import require_choice, require_positive
from torchpc.analysis.report import Report
from torchpc.data.files.inputs import read_inputs
from torchpc.errors import InputError
from torchpc.models.architectures import convnet, mlp, residual_mlp
from torchpc.nn.pc_network import PCNetwork
from torchpc.nn.wta import WTA
from torchpc.training.task import Task
from torchpc.training.tasks.classifier.data import complete_data_module
from torchpc.training.tasks.classifier.report import describe_classifier

ARCHITECTURES: dict[str, Callable[..., list[nn.Module]]] = {
    "mlp": mlp,
    "convnet": convnet,
    "residual_mlp": residual_mlp,
}


@dataclass(frozen=True)
class Classification:
    """What a `Classifier` makes of a batch. Each attribute has shape (batch,).

    Attributes:
        label: The index of the chosen class; that of the largest output if the head never decides.
        confidence: Its probability, calibrated on the validation data.
        reaction_time: When the winner-take-all head decided, in iterations; infinite if never.
    """

    label: Tensor
    confidence: Tensor
    reaction_time: Tensor


class Classifier(Task):
    """A `PCNetwork` with a `WTA` head, trained by AdamW at a rate that falls linearly to zero.

    The class probabilities are softmax(s * output). Each validation pass picks the scale s with
    the best likelihood, and the head competes over their logarithms. For blocks of your own,
    subclass this and override `build_blocks`.

    Args:
        input_shape: The shape of one image, (channels, height, width).
        class_names: The name of each label.
        preprocessing: How `predict_file` prepares images; an `ImageDataModule` has it.
        architecture: "mlp", "convnet" or "residual_mlp".
        learning_rate: The highest rate.
        warmup: The share of training during which the rate first rises from zero.
        weight_decay: AdamW's.
        head: Options of the `WTA` head, such as `threshold`.
        **options: Options of `PCNetwork` and of the architecture.
    """

    kind = "classifier"
    scale: Tensor

    def __init__(
        self,
        *,
        input_shape: Sequence[int],
        class_names: Sequence[str],
        preprocessing: Mapping[str, Any] | None = None,
        architecture: str = "mlp",
        learning_rate: float = 3e-3,
        warmup: float = 0.0,
        weight_decay: float = 0.0,
        head: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        require_positive("learning_rate", learning_rate)
        require_positive("weight_decay", weight_decay, or_zero=True)
        require_positive("warmup", warmup, or_zero=True)
        if warmup >= 1:
            raise InputError(f"warmup is a share of training and must be below 1, got {warmup!r}")
        self.input_shape, self.class_names = tuple(input_shape), list(class_names)
        for_network = inspect.signature(PCNetwork).parameters
        blocks = self.build_blocks(**{k: v for k, v in options.items() if k not in for_network})
        self.network = PCNetwork(blocks, **{k: v for k, v in options.items() if k in for_network})
        self.head = WTA(**{"gain": 1.0, **(head or {})})  # The gain that suits logits.
        self.register_buffer("scale", torch.ones(()))
        self._losses: Iterator[Tensor] | None = None
        self._totals: dict[str, Tensor] = {}
        self._counts: Counter[str] = Counter()

    @classmethod
    def for_data(cls, data: Any, **options: Any) -> Self:
        """Build a classifier for the images and classes of a data module that is set up."""
        complete_data_module(data)
        return cls(
            input_shape=data.input_shape,
            class_names=data.class_names,
            preprocessing=data.preprocessing,
            **options,
        )

    def build_blocks(self, **options: Any) -> list[nn.Module]:
        """Return blocks that map `self.input_shape` to one output per class."""
        require_choice("architecture", self.hparams["architecture"], ARCHITECTURES)
        build = ARCHITECTURES[self.hparams["architecture"]]
        return build(self.input_shape, len(self.class_names), **options)

    def forward(self, images: Tensor) -> Tensor:
        """Return calibrated logits, (batch, classes), for preprocessed images."""
        return self.scale * self.network(images)

    def infer(self, images: Tensor) -> Classification:
        """Label preprocessed images, (batch, *input_shape)."""
        logits = self(images)
        decision = self.head.infer(logits)
        label = torch.where(decision.choice < 0, logits.argmax(1), decision.choice)
        confidence = logits.softmax(1).gather(1, label[:, None])[:, 0]
        return Classification(label, confidence, decision.reaction_time)

    def predict_file(self, path: Path) -> dict[str, list[Any]]:
        """Label the images in a file or folder."""
        if self.hparams["preprocessing"] is None:
            raise InputError(
                "this classifier was built without preprocessing, so it reads no files"
            )
        columns: dict[str, list[Any]] = {
            "input": [],
            "label": [],
            "confidence": [],
            "reaction_time": [],
        }
        for names, images in read_inputs(path, self.hparams["preprocessing"]):
            result = self.infer(images.to(self.scale).reshape(-1, *self.input_shape))
            columns["input"] += names
            columns["label"] += [self.class_names[label] for label in result.label.tolist()]
            columns["confidence"] += result.confidence.double().round(decimals=6).tolist()
            columns["reaction_time"] += result.reaction_time.double().round(decimals=3).tolist()
        return columns

    def describe(self, data: Any, report: Report) -> dict[str, Any]:
        """Report the confusions, the relaxation and the reaction times on held-out images."""
        with torch.no_grad():
            return describe_classifier(self, data, report)

    def configure_optimizers(self) -> Any:
        """Return AdamW with its schedule."""
        weights: list[nn.Parameter] = []
        gains: list[nn.Parameter] = []
        for name, parameter in self.named_parameters():
            if parameter.requires_grad:
                (gains if name.endswith(".shift") else weights).append(parameter)
        # Decay would pull a learned precision toward its starting value, not toward zero.
        groups: list[dict[str, Any]] = [{"params": weights}, {"params": gains, "weight_decay": 0.0}]
        optimizer = torch.optim.AdamW(
            [group for group in groups if group["params"]],
            lr=self.hparams["learning_rate"],
            weight_decay=self.hparams["weight_decay"],
            # Lightning cannot clip a fused optimizer's gradients under mixed precision.
            fused=not (self.trainer.gradient_clip_val and "mixed" in self.trainer.precision),
        )
        total = self.trainer.estimated_stepping_batches
        rising = self.hparams["warmup"] * total

        def factor(step: int) -> float:
            return max(0.0, min((step + 1) / max(rising, 1), (total - step) / (total - rising)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        """Refuse what incremental PC cannot do."""
        if self.network.updates_per_batch > 1 and self.trainer.accumulate_grad_batches > 1:
            raise InputError("method=ipc updates weights within a batch, so it cannot accumulate")

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        """Return the batch's next loss: its only one, except in incremental PC."""
        if self._losses is not None:
            return next(self._losses)
        images, labels = batch
        self._losses = self.network.losses(images, labels)
        loss = next(self._losses)
        self._add("train_loss", loss.detach() * len(labels), len(labels))
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """Step once per loss, while Lightning counts one step per batch."""
        for _ in range(self.network.updates_per_batch - 1):
            self.trainer.strategy.optimizer_step(optimizer.optimizer, optimizer_closure)
        optimizer.step(closure=optimizer_closure)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Let go of the batch."""
        self._losses = None

    def on_train_epoch_end(self) -> None:
        """Log the mean relaxed energy."""
        self.log("train_loss", self._mean("train_loss"), prog_bar=True, sync_dist=True)

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        """Count the right labels, and the likelihood of each candidate scale."""
        images, labels = batch
        outputs = self.network(images).to(self.scale.dtype)
        self._add("accuracy", (outputs.argmax(1) == labels).sum(), len(labels))
        # Scales go last: reductions over a short last axis are slow.
        scaled = outputs[:, :, None] * self._candidate_scales()
        right = scaled.gather(1, labels[:, None, None].expand(-1, 1, scaled.shape[2]))[:, 0]
        self._add("log_likelihood", (right - scaled.logsumexp(1)).sum(0), len(labels))

    def on_validation_epoch_end(self) -> None:
        """Log the accuracy, and calibrate the confidence."""
        self.log("validation_accuracy", self._mean("accuracy"), prog_bar=True, sync_dist=True)
        self.scale.copy_(self._candidate_scales()[self._mean("log_likelihood").argmax()])

    def test_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        """Count the right labels."""
        images, labels = batch
        self._add("accuracy", (self.network(images).argmax(1) == labels).sum(), len(labels))

    def on_test_epoch_end(self) -> None:
        """Log the accuracy."""
        self.log("test_accuracy", self._mean("accuracy"), sync_dist=True)

    def _candidate_scales(self) -> Tensor:
        return torch.logspace(-3, 5, 32, base=2, dtype=self.scale.dtype, device=self.device)

    def _add(self, name: str, total: Tensor, count: int) -> None:
        """Keep a running sum; `self.log` at every step would cost a tenth of the step."""
        self._totals[name] = self._totals.get(name, 0) + total
        self._counts[name] += count

    def _mean(self, name: str) -> Tensor:
        """Return the mean over all samples and processes, and start anew."""
        count = torch.tensor(self._counts.pop(name), device=self.device)
        total, count = (
            self.trainer.strategy.reduce(value, reduce_op="sum")
            for value in (self._totals.pop(name), count)
        )
        return total / count
