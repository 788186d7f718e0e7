"""Training any network that relaxes on a batch and yields losses, as `PCNetwork` does."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import require_positive
from torchpc.errors import InputError
from torchpc.training.running_means import RunningMeans
from torchpc.training.schedules import linear, scheduled
from torchpc.training.task import Task


class PCTask(Task):
    """A task that trains `self.network` by AdamW, at a rate that falls linearly to zero.

    The subclass sets `self.network`, which needs `losses(*batch)` and `updates_per_batch`. The
    optimizer steps once per loss, so incremental PC works with clipping, mixed precision and DDP.

    Args:
        learning_rate: The highest rate.
        warmup: The share of training during which the rate first rises from zero.
        weight_decay: AdamW's.

    Attributes:
        running_means: Cheap sums for a subclass's own measures: `add(name, total, count)` in a
            step, and `pop(name, self.trainer)` at the end of the epoch.
    """

    network: Any

    def __init__(
        self, *, learning_rate: float = 3e-3, warmup: float = 0.0, weight_decay: float = 0.0
    ) -> None:
        super().__init__()
        require_positive("learning_rate", learning_rate)
        require_positive("weight_decay", weight_decay, or_zero=True)
        require_positive("warmup", warmup, or_zero=True)
        if warmup >= 1:
            raise InputError(f"warmup is a share of training and must be below 1, got {warmup!r}")
        self.running_means = RunningMeans()
        self._rates = {
            "learning_rate": learning_rate,
            "warmup": warmup,
            "weight_decay": weight_decay,
        }
        self._losses: Iterator[Tensor] | None = None

    def losses(self, batch: Any) -> Iterator[Tensor]:
        """Yield a loss for each update. Override it for batches other than (input, target)."""
        return self.network.losses(*batch)

    def configure_optimizers(self) -> Any:
        """Return AdamW with its schedule."""
        weights: list[nn.Parameter] = []
        gains: list[nn.Parameter] = []
        for name, parameter in self.named_parameters():
            if parameter.requires_grad:
                (gains if name.endswith(".shift") else weights).append(parameter)
        # Decay would pull a learned precision toward its starting value, not toward zero.
        groups: list[dict[str, Any]] = [{"params": weights}, {"params": gains, "weight_decay": 0.0}]
        rates = {**self._rates, **self.hparams}  # A tuner changes the hyperparameters.
        optimizer = torch.optim.AdamW(
            [group for group in groups if group["params"]],
            lr=rates["learning_rate"],
            weight_decay=rates["weight_decay"],
            # Lightning cannot clip a fused optimizer's gradients under mixed precision.
            fused=not (self.trainer.gradient_clip_val and "mixed" in self.trainer.precision),
        )
        return scheduled(optimizer, self.trainer, linear(rates["warmup"]))

    def on_train_start(self) -> None:
        """Refuse what incremental PC cannot do."""
        self._losses = None  # An interrupted run may have left some.
        if self.network.updates_per_batch > 1 and self.trainer.accumulate_grad_batches > 1:
            raise InputError("method=ipc updates weights within a batch, so it cannot accumulate")

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the batch's next loss: its only one, except in incremental PC."""
        if self._losses is not None:
            return next(self._losses)
        self._losses = self.losses(batch)
        loss = next(self._losses)
        count = len(batch[-1]) if isinstance(batch, Sequence) else 1
        self.running_means.add("train_loss", loss.detach() * count, count)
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
        super().on_train_batch_end(outputs, batch, batch_idx)
        self._losses = None

    def on_train_epoch_end(self) -> None:
        """Log the mean relaxed energy."""
        self.log_mean("train_loss")

    def log_mean(self, name: str) -> None:
        """Log the running mean of that name, if anything was added to it, and start it anew."""
        if name in self.running_means:
            mean = self.running_means.pop(name, self.trainer)
            self.log(name, mean, prog_bar=True, sync_dist=True)
