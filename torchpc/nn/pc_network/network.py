"""The PCNetwork module: its options and its public methods."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import require_choice, require_count, require_positive
from torchpc._quantity import Quantity, require_learnable
from torchpc.energy import learning
from torchpc.energy.descent import PCResult, PCState
from torchpc.energy.energy import Energy
from torchpc.energy.fast.plan import forward_weights
from torchpc.errors import InputError
from torchpc.nn.pc_network.ends import clamp_ends, require_batch, run_blocks
from torchpc.nn.relaxation import NUDGE_SIGNS, Batch


class PCNetwork(nn.Module):
    """A deep network that learns by predictive coding.

    Each block f_l predicts a state z_l from the one before, z_0 being the input. The energy of
    one sample is

        E = sum over hidden blocks of p_l |z_l - f_l(z_(l-1))|^2 / 2  +  p_L loss(y, f_L(z_(L-1)))

    The states start from a forward pass and descend on E, all at once:

        v <- momentum v - dE/dz,    z <- z + step_size v / max(p)

    With the states then held fixed, the gradient of E in a block's weights involves only that
    block's input and error.

    Args:
        blocks: The modules f_l, each taking and returning one batch-first tensor.
        steps: The number of steps; with a tolerance, the most that a sample may take.
        step_size: The size of a step.
        method: "pc"; "epc" descends on the errors instead of the states, which reaches the same
            equilibrium without the signal fading with depth; "ipc" updates the weights after
            every step (train it with `losses`); "backprop" is the baseline without relaxation.
        output: The loss: "mse" is |y - f_L|^2 / 2; "cross_entropy" takes f_L as logits on axis 1.
        momentum: From 0 up to, but not including, 1.
        tolerance: Stop each sample once the norm of its dE/dz is at most this.
        nudging: Clamp the output at u + b (y - u), u being the forward output, and divide the
            weight gradients by b. "positive" has b = nudge, "negative" b = -nudge, and "centered"
            averages the two. None clamps at y.
        nudge: The size of b.
        precision: The p_l: one number for all blocks, or a list with an entry per block. An entry
            may be a tensor or list that broadcasts to one sample's state, for unequal units.
        learn: Any of "precision", and "feedback" to send errors down through weights of their own
            instead of the transposed forward weights.
        compile: Fuse the relaxation with `torch.compile`.

    Example:
        >>> net = PCNetwork([nn.Sequential(nn.Linear(4, 8), nn.Tanh()), nn.Linear(8, 3)])
        >>> x, labels = torch.randn(5, 4), torch.tensor([0, 2, 1, 1, 0])
        >>> net.loss(x, labels).backward()
        >>> net.infer(x, labels).energy.shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        blocks: Iterable[nn.Module],
        *,
        steps: int = 8,
        step_size: float = 0.1,
        method: str = "pc",
        output: str = "mse",
        momentum: float = 0.0,
        tolerance: float | None = None,
        nudging: str | None = None,
        nudge: float = 0.5,
        precision: float | Sequence[Any] = 1.0,
        learn: Collection[str] = (),
        compile: bool = False,
    ) -> None:
        super().__init__()
        blocks = list(blocks) if isinstance(blocks, Iterable) else []
        if not blocks or not all(isinstance(block, nn.Module) for block in blocks):
            raise InputError("blocks must be a list of one or more torch modules")
        require_count("steps", steps, least=1 if method == "ipc" else 0)
        require_positive("step_size", step_size)
        require_choice("method", method, ("pc", "epc", "ipc", "backprop"))
        require_choice("output", output, ("mse", "cross_entropy"))
        require_positive("momentum", momentum, or_zero=True)
        if momentum >= 1:
            raise InputError(f"momentum must be below 1, got {momentum!r}")
        if tolerance is not None:
            require_positive("tolerance", tolerance)
            if method == "ipc":
                raise InputError("method='ipc' takes a fixed number of steps; remove tolerance")
        require_choice("nudging", nudging, NUDGE_SIGNS)
        require_positive("nudge", nudge)
        require_learnable(learn, ("precision", "feedback"))
        if method in ("pc", "ipc") and (unreached := len(blocks) - 1 - steps) > 0:
            warnings.warn(
                f"in {steps} steps the output's error does not reach the first {unreached} of "
                f"{len(blocks)} blocks, so they will not learn; use steps={len(blocks) - 1} or "
                "more, or method='epc'",
                stacklevel=2,
            )
        self.blocks = nn.ModuleList(blocks)
        self.steps, self.step_size, self.momentum = steps, step_size, momentum
        self.method, self.output, self.tolerance = method, output, tolerance
        self.nudging, self.nudge, self.compiled = nudging, nudge, compile
        learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self.precisions = nn.ModuleList(_precisions(precision, len(blocks), output, learn))
        self.feedback = nn.ParameterList(
            torch.randn_like(weight) * weight.detach().square().mean().sqrt()
            for weight in (forward_weights(blocks) if "feedback" in learn else ())
        )
        if method == "backprop":
            self.precisions.requires_grad_(False)
            self.feedback.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        """Predict. With the output free, a forward pass is already the energy's minimum."""
        require_batch(x)
        return run_blocks(self.blocks, x)

    @property
    def updates_per_batch(self) -> int:
        """How many losses `losses` yields: `steps` for incremental PC, else 1."""
        return self.steps if self.method == "ipc" else 1

    def loss(
        self,
        x: Tensor,
        y: Tensor,
        *,
        free_input: bool | Tensor = False,
        free_target: bool | Tensor = False,
    ) -> Tensor:
        """Relax, and return the batch-mean energy. Its `backward` leaves the local gradients.

        The arguments are those of `infer`. If `x` or `y` requires a gradient it gets one too, so
        the network can sit on top of layers that learn by backpropagation.
        """
        if self.method == "ipc" and torch.is_grad_enabled():
            raise InputError(
                "method='ipc' updates the weights at every step, so one loss cannot train it; "
                "take an optimizer step for each item of `net.losses(x, y)`"
            )
        require_batch(x)
        if y is None:
            raise InputError("loss needs a target; to relax without one, call infer")
        if self.method == "backprop":
            prediction = run_blocks(self.blocks, x)
            prediction = prediction.to(torch.promote_types(prediction.dtype, torch.float32))
            clamp = clamp_ends(x, y, prediction, self.output, False, free_target)
            loss = learning.starting_energy(Energy((), self.output), prediction, clamp)
            learning.require_finite_start(loss)
            return loss
        return Batch(self, x, y, free_input, free_target).loss()

    def losses(
        self,
        x: Tensor,
        y: Tensor,
        *,
        free_input: bool | Tensor = False,
        free_target: bool | Tensor = False,
    ) -> Iterator[Tensor]:
        """Yield one loss for each weight update that a batch calls for, whatever the method.

        Incremental PC yields after every step of the states, and the next step sees the updated
        weights. The other methods yield `loss(x, y)` once.

            for loss in net.losses(x, y):
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
        """
        if self.method == "ipc":
            require_batch(x)
            yield from Batch(self, x, y, free_input, free_target).incremental_losses()
        else:
            yield self.loss(x, y, free_input=free_input, free_target=free_target)

    def infer(
        self,
        x: Tensor,
        y: Tensor | None = None,
        *,
        free_input: bool | Tensor = False,
        free_target: bool | Tensor = False,
        steps: int | None = None,
        state: PCState | None = None,
        record: bool = False,
    ) -> PCResult:
        """Relax with the weights fixed and without nudging. "ipc" and "backprop" relax as "pc".

        Args:
            x: The input, (batch, ...). Where it is free, the first guess.
            y: Values in the output's shape, or integer labels in that shape without axis 1.
                None leaves the output free.
            free_input: True, or a boolean mask that broadcasts to `x`, True where it may move.
            free_target: The same for the output; `y` is ignored there.
            steps: Overrides the network's number of steps.
            state: An earlier result's state, to continue from.
            record: Keep the energy and the residual at every step.
        """
        require_batch(x)
        steps = self.steps if steps is None else steps
        require_count("steps", steps, least=0)
        return Batch(self, x, y, free_input, free_target).infer(steps, state, record)

    def extra_repr(self) -> str:
        """Show the main options."""
        names = "method", "output", "steps", "step_size"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def _precisions(
    precision: float | Sequence[Any], blocks: int, output: str, learn: Collection[str]
) -> list[Quantity]:
    """One quantity per block, or none if all are fixed at 1."""
    if isinstance(precision, int | float):
        if precision == 1 and "precision" not in learn:
            return []
        precision = [precision] * blocks
    if not isinstance(precision, Sequence) or len(precision) != blocks:
        raise InputError(f"precision must be a number, or a list of one entry per block ({blocks})")
    quantities = [Quantity("precision", value, learn=learn) for value in precision]
    if output == "cross_entropy":
        # Class probabilities have no variance to estimate; their precision is a plain weight.
        quantities[-1] = Quantity("precision", precision[-1])
        if quantities[-1].initial.numel() > 1:
            raise InputError("with output='cross_entropy', the last precision must be one number")
    return quantities
