"""A decision model as a participant: what it is shown, and which parameters are free."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpc._checks import require_choice, require_count, require_memory, require_positive
from torchpc.behavior.likelihood import TIMING, Distribution, observe
from torchpc.behavior.trials import Condition, Trials
from torchpc.errors import InputError

Stimulus = Callable[[Sequence[Condition]], tuple[Tensor, Tensor]]

# Batches stay within the processor's cache, and easy conditions do not wait for hard ones.
_MOST_TRIALS, _MOST_ELEMENTS = 2**14, 2**18


class Observer:
    """A model, the inputs that conditions stand for, and the parameters to fit.

    An observer remembers its simulations, so use one for all the data sets of an experiment.

    Args:
        build: Makes the model from parameters given by keyword; usually its class. The result of
            the model's `infer(inputs, generator=...)` needs a `choice` (-1 for none) and a
            `reaction_time` in any unit.
        stimulus: Maps the list of conditions to the model's inputs (conditions, ...) and the
            correct choices (conditions,). The model runs on the device of the inputs, unless `to`
            names another.
        parameters: By name, a `(low, high)` range to fit, or any other value to hold fixed.
            A range above zero is searched on a log scale.
        for_infer: The names of the parameters that go to `infer` and not to `build`.
        name: For reports and comparisons.
        simulated_trials: Per condition and simulation.
        grid: For costly models with one or two free parameters: simulate only this many values
            of each, once, and interpolate between them, in place of a search.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        stimulus: Stimulus,
        parameters: Mapping[str, Any],
        *,
        for_infer: Collection[str] = (),
        name: str = "model",
        simulated_trials: int = 10_000,
        grid: int | None = None,
    ) -> None:
        require_count("simulated_trials", simulated_trials, least=20)
        if grid is not None:
            require_count("grid", grid, least=2)
        if taken := set(parameters) & set(TIMING):
            raise InputError(f"{taken.pop()} is always fitted; leave it out of parameters")
        self.name = name
        self.simulated_trials = simulated_trials
        self.grid = grid
        self.free = {
            key: _range(key, value)
            for key, value in parameters.items()
            if isinstance(value, Sequence) and not isinstance(value, str)
        }
        self.fixed = {key: value for key, value in parameters.items() if key not in self.free}
        self._build = build
        self._for_infer = [for_infer] if isinstance(for_infer, str) else list(for_infer)
        self._stimulus = stimulus
        self._simulated: dict[str, Distribution] = {}
        self._device: torch.device | None = None

    def to(self, device: torch.device | str) -> Self:
        """Simulate on `device` from now on. The likelihood needs float64, and stays on the CPU."""
        self._device = torch.device(device)
        self._simulated.clear()  # Each kind of device draws other noise from a seed.
        return self

    def simulate(
        self,
        conditions: Sequence[Condition],
        parameters: Mapping[str, float],
        *,
        trials: int,
        lapse: float = 0.0,
        seed: int = 0,
    ) -> Trials:
        """Run an experiment on the model.

        Args:
            conditions: The conditions to show.
            parameters: Every free parameter, with `time_scale`, `non_decision_time` and
                `non_decision_spread`, as in `Fit.parameters`.
            trials: Per condition. Those without a decision are counted in `left_out`.
            lapse: The share of responses that are guesses at a random time.
            seed: Of all the noise.
        """
        require_count("trials", trials)
        if missing := [name for name in (*self.free, *TIMING) if name not in parameters]:
            raise InputError(f"parameters lacks {', '.join(missing)}")
        for name in TIMING:
            require_positive(name, parameters[name], or_zero=name != "time_scale")
        values = {name: value for name, value in parameters.items() if name not in TIMING}
        # Its own stream, so that data never share their noise with the fit of the same seed.
        correct, time = self._run(conditions, values, trials, (seed, 2))
        decided = time.isfinite().numpy()
        if not decided.any():
            raise InputError(f"{self.name} made no decision with {values}")
        observed = observe(
            correct.numpy()[decided],
            time.numpy()[decided],
            parameters,
            lapse,
            np.random.default_rng(seed),
        )
        return Trials(
            np.repeat(conditions, trials)[decided.ravel()],
            *observed,
            left_out={"no response": int((~decided).sum())} if not decided.all() else None,
        )

    def _values(self, position: Sequence[float] | np.ndarray) -> dict[str, float]:
        """Return the free parameters at a position in the unit cube that spans their ranges."""
        return {
            name: float(low * (high / low) ** share if low > 0 else low + (high - low) * share)
            for (name, (low, high)), share in zip(self.free.items(), position, strict=True)
        }

    def _distribution(
        self,
        conditions: Sequence[Condition],
        position: np.ndarray,
        trials: int,
        stream: tuple[int, int],
    ) -> Distribution:
        """Simulate, or recall, the decisions at `position` on the noise that `stream` names."""
        values = self._values(position)
        key = repr((conditions, self.fixed, values, trials, stream))
        if key not in self._simulated:
            self._simulated[key] = Distribution.of(*self._run(conditions, values, trials, stream))
        return self._simulated[key]

    @torch.no_grad()
    def _run(
        self,
        conditions: Sequence[Condition],
        values: Mapping[str, float],
        trials: int,
        stream: tuple[int, int],
    ) -> tuple[Tensor, Tensor]:
        """Return correctness and decision times, both (conditions, trials)."""
        require_memory("the simulation", 100 * len(conditions) * trials, "simulate fewer trials")
        inputs, answers = self._stimulus(conditions)
        if not len(inputs) == len(answers) == len(conditions):
            raise InputError(
                f"stimulus must return one input and one correct choice for each of the "
                f"{len(conditions)} conditions, got {len(inputs)} and {len(answers)}"
            )
        inputs = inputs.to(self._device)
        model, options = self._model({**self.fixed, **values})
        if isinstance(model, torch.nn.Module):
            model.to(inputs.device)
        shown = torch.arange(len(conditions)).repeat_interleave(trials)
        batches = shown.split(min(_MOST_TRIALS, max(1, _MOST_ELEMENTS // inputs[0].numel())))
        # A seed per batch keeps a trial's noise the same however long earlier batches ran.
        seeds = np.random.SeedSequence(stream).generate_state(len(batches)).tolist()
        choices, times = [], []
        for batch, seed in zip(batches, seeds, strict=True):
            generator = torch.Generator(inputs.device).manual_seed(seed)
            result = model.infer(inputs[batch], generator=generator, **options)
            choices.append(result.choice.cpu())
            times.append(result.reaction_time.cpu().double())
        choice = torch.cat(choices)
        correct = choice == torch.as_tensor(answers).cpu()[shown]
        time = torch.cat(times).masked_fill(choice < 0, math.inf)
        return correct.view(-1, trials), time.view(-1, trials)

    def _model(self, values: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Build the model, and return it with the values that are left for its `infer`."""
        own = {name: value for name, value in values.items() if name not in self._for_infer}
        known = inspect.signature(self._build).parameters
        if not any(argument.kind is argument.VAR_KEYWORD for argument in known.values()):
            for name in own:
                require_choice(f"parameter of {self.name}", name, [*known, *self._for_infer])
        return self._build(**own), {name: values[name] for name in values if name not in own}


def _range(name: str, value: Sequence[Any]) -> tuple[float, float]:
    numbers = len(value) == 2 and all(isinstance(end, Real) for end in value)
    if not numbers or not -math.inf < value[0] < value[1] < math.inf:
        raise InputError(f"the range of {name} must be [low, high] with low < high, got {value}")
    return float(value[0]), float(value[1])
