"""How far to trust the generalized filter: its intervals, its free energy, and a rival.

python scripts/studies/filtering.py coverage | calibrated | selection | kalman | spm
"""

import argparse
import copy
import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchpc.analysis.intervals import Z_90
from torchpc.data.synthetic.bumps import bump
from torchpc.errors import DivergenceError
from torchpc.filtering import (
    GeneralizedFilter,
    Level,
    Posterior,
    ResidualWarning,
    Simulation,
    learn_by_passes,
    learn_online,
)

RECORDS = 100
CAUSES = [("drawn from its prior", None), ("a bump", bump(32, 12, 2))]


class Affine(nn.Module):
    def __init__(self, on_states: list[list[float]], on_cause: list[float]) -> None:
        super().__init__()
        self.register_buffer("weight", torch.tensor(on_states, dtype=torch.float64))
        self.register_buffer("on_cause", torch.tensor(on_cause, dtype=torch.float64))

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        return self.weight @ x + self.on_cause * v


def oscillator(
    coupling: float = -0.5,
    gain: float = 0.125,
    output: float = 8.0,
    state: float = 12.0,
    sampled_noise: bool = False,
) -> GeneralizedFilter:
    """Two states, driven by one cause and seen through four channels."""
    f = Affine([[-0.25, 1], [coupling, -0.25]], [1, 0])
    g = Affine([[gain, 3 / 16], [1 / 8, 1 / 16], [1 / 8, -1 / 16], [1 / 8, -3 / 16]], [0] * 4)
    level = Level(f=f, g=g, x0=[0, 0], output_log_precision=output, state_log_precision=state)
    return GeneralizedFilter([level], v0=[0], sampled_noise=sampled_noise)


def integrator() -> GeneralizedFilter:
    """The oscillator without its second state."""
    f, g = Affine([[-0.25]], [1]), Affine([[1 / 8]] * 4, [0] * 4)
    level = Level(f=f, g=g, x0=[0], output_log_precision=8.0, state_log_precision=12.0)
    return GeneralizedFilter([level], v0=[0])


def lorenz() -> GeneralizedFilter:
    """A chaotic attractor, seen through two of its three states."""

    def f(x: Tensor, v: Tensor) -> Tensor:
        a, b, c = x.unbind()
        return torch.stack([10 * (b - a), (28 - c) * a - b, a * b - 8 / 3 * c]) / 32

    level = Level(
        f=f, g=lambda x, v: x[1:], x0=[1, 1, 20], output_log_precision=0.0, state_log_precision=4.0
    )
    return GeneralizedFilter([level], order=4)


def covered(mean: Tensor, variance: Tensor, truth: Tensor | float) -> str:
    return f"{((mean - truth).abs() < Z_90 * variance.sqrt()).double().mean():.0%}"


def unknowns(log_precision_variance: float) -> dict[str, object]:
    """The coupling and the gain under vague priors, and both log-precisions."""
    vague = math.exp(8)
    return {
        "levels.0.f.weight": [[0, 0], [vague, 0]],
        "levels.0.g.weight": [[vague, 0], [0, 0], [0, 0], [0, 0]],
        "levels.0.output_log_precision": log_precision_variance,
        "levels.0.state_log_precision": log_precision_variance,
    }


def spm(generator: torch.Generator) -> None:
    stored = np.load(Path(__file__).parents[2] / "tests/fixtures/filtering/spm.npz")
    y = torch.from_numpy(stored["learning.y"])[None]
    print("SPM:", stored["learning.params"], "±", stored["learning.params_var"] ** 0.5)
    for start, variance, sampled in [
        ((8, 12), 1, False),
        ((0, 0), 256, False),
        ((0, 0), 256, True),
    ]:
        model = oscillator(0.0, 0.0, *start, sampled_noise=sampled)
        found = learn_by_passes(model, y, unknowns(variance), passes=32)
        f, g, *log_precisions = found.means.values()
        spread = found.covariance.diagonal().sqrt()
        print(
            f"log-precisions from {start} with variance {variance}, {sampled=}: coupling "
            f"{f[1, 0]:.3f} ± {spread[0]:.3f}, gain {g[0, 0]:.3f} ± {spread[1]:.3f}, "
            f"log-precisions {torch.cat(log_precisions).numpy().round(1)}"
        )


def coverage(generator: torch.Generator) -> None:
    priors = unknowns(1.0)
    for name, cause in CAUSES:
        truth = oscillator().simulate(32, batch_size=RECORDS, cause=cause, generator=generator)
        found = oscillator().infer(truth.y)
        print(f"The cause is {name}. Coverage of the 90% intervals (and mean ± sd of estimates):")
        print("  states", covered(found.states[0], found.state_variances[0], truth.states[0]))
        print("  cause", covered(found.causes[0], found.cause_variances[0], truth.causes[0]))
        found = oscillator(sampled_noise=True).infer(truth.y)
        share = covered(found.states[0], found.state_variances[0], truth.states[0])
        print("  sampled noise: states", share)
        start, sampled = oscillator(0.0, 0.0), oscillator(0.0, 0.0, sampled_noise=True)
        estimates = {
            "passes": learn_by_passes(start, truth.y, priors, shared=False, passes=8),
            "sampled noise": learn_by_passes(sampled, truth.y, priors, shared=False, passes=8),
            "mean field": learn_by_passes(start, truth.y, priors, shared=False, mean_field=True),
            "online": learn_online(start, truth.y, priors),
        }
        for method, estimate in estimates.items():
            parts = estimate.means, estimate.variances
            if method == "online":
                parts = ({key: course[:, -1] for key, course in part.items()} for part in parts)
            show_coverage(method, *parts)


def show_coverage(method: str, means: dict[str, Tensor], variances: dict[str, Tensor]) -> None:
    # Each unknown's place in its flattened tensor, and its true value.
    truths = {"coupling": (2, -0.5), "gain": (0, 0.125), "output log-precision": (0, 8.0)}
    for (label, (place, value)), key in zip(truths.items(), means, strict=False):
        mean, variance = (part[key].flatten(1)[:, place] for part in (means, variances))
        spread = f"({mean.mean():.3f} ± {mean.std():.3f})"
        print(f"  {method}: {label}", covered(mean, variance, value), spread, flush=True)


def with_kalman_scheme(model: GeneralizedFilter) -> GeneralizedFilter:
    model = copy.deepcopy(model)
    model.scheme, model.smoothness = "kalman", "auto"
    return model


def intervals(found: Posterior, truth: Simulation) -> str:
    shares = "states " + covered(found.states[0], found.state_variances[0], truth.states[0])
    if truth.causes[0].numel():
        shares += ", cause " + covered(found.causes[0], found.cause_variances[0], truth.causes[0])
    return shares


def calibrated(generator: torch.Generator) -> None:
    """The records of `coverage`, under the Kalman scheme."""
    for name, cause in CAUSES:
        truth = oscillator().simulate(32, batch_size=RECORDS, cause=cause, generator=generator)
        print(
            f"The cause is {name}:",
            intervals(with_kalman_scheme(oscillator()).infer(truth.y), truth),
        )
        start = with_kalman_scheme(oscillator(0.0, 0.0))
        estimate = learn_by_passes(start, truth.y, unknowns(1.0), shared=False)
        show_coverage("passes", estimate.means, estimate.variances)


def selection(generator: torch.Generator) -> None:
    rivals = {
        "coupling -0.35 against -0.5": oscillator(coupling=-0.35),
        "gain 0.1 against 0.125": oscillator(gain=0.1),
        "one state against two": integrator(),
        "output log-precision 7 against 8": oscillator(output=7.0),
    }
    for name, rival in rivals.items():
        models = [oscillator(), rival]
        y = torch.cat(
            [m.simulate(32, batch_size=RECORDS // 2, generator=generator).y for m in models]
        )
        choice = torch.stack([model.infer(y).free_energy for model in models]).argmin(0)
        right = (choice.view(2, -1) == torch.arange(2)[:, None]).sum()
        print(f"{name}: the true model has the lower free energy in {right} of {RECORDS}")


def extended_kalman(
    model: GeneralizedFilter, y: Tensor, process_scale: float, smooth: bool = False
) -> Tensor:
    """Filter one level's states, taking all noise, and the cause, to be white.

    With `smooth`, a backward pass (Rauch-Tung-Striebel) adds what later samples say.
    """
    level, v = model.levels[0], 0 * model.v0()

    def step(x: Tensor) -> Tensor:
        k1 = level.f(x, v)
        k2 = level.f(x + k1 / 2, v)
        k3 = level.f(x + k2 / 2, v)
        return x + (k1 + 2 * k2 + 2 * k3 + level.f(x + k3, v)) / 6

    def linearized(function: object, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.func.vmap(torch.func.jacrev(lambda x: (function(x),) * 2, has_aux=True))(x)

    x = level.x0().expand(len(y), -1)
    covariance = identity = torch.eye(x.shape[1], dtype=x.dtype)
    process = identity * (-level.state_log_precision()).exp()
    if len(v):
        drive = torch.func.jacrev(level.f, 1)(x[0], v)
        process = process + drive @ drive.T * (-model.cause_log_precision()).exp()
    noise = torch.eye(y.shape[2], dtype=x.dtype) * (-level.output_log_precision()).exp()
    means, forecasts = [], []
    for sample in y.unbind(1):
        slope, predicted = linearized(lambda x: level.g(x, v), x)
        gain = covariance @ slope.mT @ (slope @ covariance @ slope.mT + noise).inverse()
        means.append(x + (gain @ (sample - predicted)[..., None])[..., 0])
        transition, x = linearized(step, means[-1])
        cross = (identity - gain @ slope) @ covariance @ transition.mT
        # Noise enters throughout the bin and is carried to its end: Simpson's rule.
        halfway = (identity + transition) / 2
        gathered = (
            process + 4 * halfway @ process @ halfway.mT + transition @ process @ transition.mT
        )
        covariance = transition @ cross + process_scale * gathered / 6
        forecasts.append((x, cross @ covariance.inverse()))
    for t in reversed(range(len(means) - 1) if smooth else []):
        forecast, gain = forecasts[t]
        means[t] = means[t] + (gain @ (means[t + 1] - forecast)[..., None])[..., 0]
    return torch.stack(means, 1)


def generalized(model: GeneralizedFilter, y: Tensor, setting: tuple[float, float]) -> Tensor:
    model = copy.deepcopy(model)
    model.smoothness, model.rate = setting
    try:
        return model.infer(y).states[0]
    except DivergenceError:
        return y.new_full((1, y.shape[1], 1), torch.inf)


def kalman(generator: torch.Generator) -> None:
    def error(found: Tensor, truth: Simulation) -> float:
        return (found - truth.states[0])[:, 16:-4].square().mean().sqrt().item()

    scales = [0.1, 0.3, 1.0, 3.0, 10.0, 100.0]
    contenders = {
        "extended Kalman": (extended_kalman, scales),
        "extended Kalman smoother": (partial(extended_kalman, smooth=True), scales),
        "generalized": (generalized, [(s, r) for s in (0.25, 0.5, 1.0, 2.0) for r in (0.1, 1.0)]),
    }
    for name, model in [("oscillator", oscillator()), ("Lorenz", lorenz())]:
        for smoothness in (0.2, 1.0, 2.0):  # At 0.2, neighboring samples correlate by 0.002.
            model.smoothness = smoothness
            tuning, test = (
                model.simulate(64, batch_size=n, generator=generator) for n in (8, RECORDS)
            )
            for method, (run, settings) in contenders.items():
                best = min((error(run(model, tuning.y, each), tuning), each) for each in settings)[
                    1
                ]
                result = error(run(model, test.y, best), test)
                print(f"{name}, noise smoothness {smoothness}, {method} {best}: RMS {result:.3f}")
            found = with_kalman_scheme(model).infer(test.y)
            print(
                f"{name}, noise smoothness {smoothness}, Kalman scheme: RMS "
                f"{error(found.states[0], test):.3f}; 90% intervals hold {intervals(found, test)}; "
                f"median smoothness {found.smoothness.median(0).values.numpy().round(2)}",
                flush=True,
            )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, calibrated, selection, kalman, spm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ResidualWarning)  # The studies measure what it warns of.
    with torch.no_grad():
        studies[arguments.study](torch.Generator().manual_seed(arguments.seed))
