"""Compare ways to maximize `wta`'s simulated likelihood, from the same starts on the same noise.

Every method sees the likelihood with the timing parameters at their best. Its result is scored on
a larger simulation with other noise, as the nats lost against the parameters that made the data.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize

from torchpc.behavior import search, wta_observer
from torchpc.behavior.likelihood import Distribution, Likelihood
from torchpc.nn.wta import WTA

COHERENCES = (0, 0.032, 0.064, 0.128, 0.256, 0.512)
TRUTH = {"gain": 5.0, "leak": 10.0, "urgency": 0.04}
TIMING = {"time_scale": 0.02, "non_decision_time": 0.3, "non_decision_spread": 0.05}
SIMULATED, EVALUATIONS = 2500, 75


class Problem:
    def __init__(self, seed: int) -> None:
        self.observer, self.seed = wta_observer(), seed
        trials = self.observer.simulate(
            COHERENCES, TRUTH | TIMING, trials=500, lapse=0.02, seed=seed
        )
        self.likelihood = Likelihood(trials, 0.02)
        self.best = self.score(TRUTH)

    def score(self, values: dict[str, float]) -> float:
        decisions = self.observer._run(COHERENCES, values, 40_000, (self.seed, 1))
        return search.best_timing(self.likelihood, Distribution.of(*decisions))[1]

    def simulate(self, position: np.ndarray, trials: int = SIMULATED) -> Distribution:
        values = self.observer._values(position)
        return Distribution.of(*self.observer._run(COHERENCES, values, trials, (self.seed, 0)))

    def cost(self, position: np.ndarray) -> float:
        return -search.best_timing(self.likelihood, self.simulate(position))[1] / 1000

    def cost_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Backpropagate through the simulation, by way of the interpolated reaction times."""
        free = self.observer.free
        layer = WTA(**self.observer._values(position), **self.observer.fixed, learn=tuple(free))
        evidence = self.observer._stimulus(COHERENCES)[0].repeat_interleave(SIMULATED, 0)
        result = layer.infer(evidence, generator=torch.Generator().manual_seed(self.seed))
        distribution = Distribution.of(
            (result.choice == 0).view(-1, SIMULATED),
            result.reaction_time.view(-1, SIMULATED).double(),
        )
        fixed = Distribution(*(part.detach() for part in distribution))
        timing, _ = search.best_timing(self.likelihood, fixed)
        cost = -self.likelihood(distribution, torch.from_numpy(timing)).sum() / 1000
        if not cost.requires_grad:
            return cost.item(), np.zeros(len(free))
        cost.backward()
        spans = [np.log(high / low) if low > 0 else high - low for low, high in free.values()]
        return cost.item(), np.array([getattr(layer, name).shift.grad for name in free]) * spans


def methods(problem: Problem, start: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    def run(
        function: Callable, method: str, jac: bool | None = None, **options: object
    ) -> np.ndarray:
        bounds = [(0, 1)] * len(start)
        found = optimize.minimize(
            function, start, method=method, jac=jac, bounds=bounds, options=options
        )
        return found.x.clip(0, 1)

    def cobyqa() -> np.ndarray:
        radii = {"initial_tr_radius": 0.15, "final_tr_radius": 0.01}
        return run(problem.cost, "COBYQA", maxfev=EVALUATIONS, **radii)

    def with_surfaces() -> np.ndarray:
        def simulate(position: np.ndarray) -> Distribution:
            return problem.simulate(position, 4 * SIMULATED)

        return search.refine(problem.likelihood, simulate, cobyqa())[1][:-3]

    simplex = np.vstack([start, start + 0.15 * np.eye(len(start))])
    return {
        "L-BFGS-B, backpropagated": lambda: run(
            problem.cost_and_gradient, "L-BFGS-B", jac=True, maxfun=EVALUATIONS
        ),
        "Nelder-Mead": lambda: run(
            problem.cost, "Nelder-Mead", maxfev=EVALUATIONS, initial_simplex=simplex
        ),
        "COBYQA": cobyqa,
        "COBYQA, then surfaces": with_surfaces,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=5)
    lost: dict[str, list[float]] = {}
    spent: dict[str, list[float]] = {}
    for seed in range(parser.parse_args().starts):
        problem = Problem(seed)
        start = np.random.default_rng(seed).uniform([0.4, 0.1, 0.5], [0.8, 0.5, 0.8])
        for name, method in methods(problem, start).items():
            began = time.process_time()
            position = method()
            spent.setdefault(name, []).append(time.process_time() - began)
            found = problem.score(problem.observer._values(position))
            lost.setdefault(name, []).append(problem.best - found)
    print(f"{'method':<28}{'median nats lost':>18}{'worst':>8}{'median CPU seconds':>20}")
    for name, nats in lost.items():
        print(f"{name:<28}{np.median(nats):>18.1f}{max(nats):>8.1f}{np.median(spent[name]):>20.1f}")


if __name__ == "__main__":
    main()
