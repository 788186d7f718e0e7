"""The plain stepper: all units together, one RK4 step after another."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc.dynamics.circuit.problem import Outcome, Problem
from torchpc.dynamics.delays import integrate_delayed
from torchpc.dynamics.signals import Signal
from torchpc.dynamics.trees import Tree


def solve_by_steps(problem: Problem) -> Outcome:
    """Advance a circuit as one delay equation, whose state is (batch, units, columns)."""
    names, units = list(problem.units), list(problem.units.values())
    delays = sorted({delay for unit in units for _, delay in unit.reads})
    signal_names, constants = list(problem.signals), problem.constants

    def rates_and_net(z: Tensor, delayed: tuple[Tensor, ...], signals: Tree) -> Tree:
        inputs = constants | dict(zip(signal_names, signals, strict=True))

        def read(source: str, delay: float) -> Tensor:
            if source in inputs:
                return inputs[source]
            return delayed[delays.index(delay)][:, names.index(source)]

        terms = [unit.rule(*(read(*link) for link in unit.reads)) for unit in units]
        return [(own.rate, own.net(value)) for own, value in zip(terms, z.unbind(1), strict=True)]

    def flow(t: Tensor, z: Tensor, delayed: tuple[Tensor, ...], signals: Tree) -> Tensor:
        return torch.stack([rate * net for rate, net in rates_and_net(z, delayed, signals)], 1)

    def observe(t: Tensor, z: Tensor, delayed: tuple[Tensor, ...], signals: Tree) -> Tree:
        return z, torch.stack([net for _, net in rates_and_net(z, delayed, signals)], 1)

    # A unit's history covers only the delays at which it is read; the padding is never used.
    longest = max(map(len, problem.history.values()))
    pasts = [pad(past, (0, 0, 0, 0, longest - len(past), 0)) for past in problem.history.values()]
    history = torch.stack(pasts, 2).transpose(0, 1)
    solution = integrate_delayed(
        flow,
        history[:, -1],
        tuple(
            Signal(
                signal.transpose(0, 1).expand(len(history), -1, -1), interval=problem.step_size / 2
            )
            for signal in problem.signals.values()
        ),
        delays=delays,
        history=history,
        steps=problem.steps,
        step_size=problem.step_size,
        record=observe,
        record_every=problem.substeps,
        compile=problem.compile,
        name=problem.name,
    )

    def by_unit(tensor: Tensor) -> dict[str, Tensor]:
        return dict(zip(names, tensor.transpose(0, 1).unbind(2), strict=True))

    values, net = (by_unit(trace[:, 1:]) for trace in solution.trace)
    reached = by_unit(solution.history)
    return Outcome(
        {name: values[name] for name in problem.observe},
        {name: net[name] for name in problem.observe},
        {name: reached[name][-len(past) :] for name, past in problem.history.items()},
    )
