"""Recover `wta`'s parameters from data that it simulated, and count how often intervals cover."""

import argparse

import numpy as np
from tqdm import trange

from torchpc.behavior import fit, wta_observer

COHERENCES = [0, 0.032, 0.064, 0.128, 0.256, 0.512]
# True values are drawn uniformly from these ranges.
TRUE_RANGES = {
    "gain": (2.0, 8.0),
    "leak": (-10.0, 30.0),
    "urgency": (0.015, 0.08),
    "non_decision_time": (0.2, 0.4),
    "non_decision_spread": (0.03, 0.07),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=20)
    parser.add_argument("--trials", type=int, default=500, help="per condition")
    parser.add_argument("--urgency", type=float, help="hold it at this value, in data and fits")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    fixed = {} if arguments.urgency is None else {"urgency": arguments.urgency}
    observer = wta_observer(fixed)
    truths, fits = [], []
    for index in trange(arguments.data_sets):
        truth = {name: rng.uniform(*limits) for name, limits in TRUE_RANGES.items()} | fixed
        truth["time_scale"] = truth["urgency"] * rng.uniform(0.3, 0.6)
        seed = 1000 * arguments.seed + index
        trials = observer.simulate(
            COHERENCES, truth, trials=arguments.trials, lapse=0.02, seed=seed
        )
        truths.append(truth)
        fits.append(fit(observer, trials, bootstrap=100, folds=0, seed=seed))

    print(f"{'parameter':<22}{'correlation':>12}{'median error':>14}{'95% interval covers':>22}")
    for name in fits[0].parameters:
        true = np.array([truth[name] for truth in truths])
        found = np.array([one.parameters[name] for one in fits])
        low, high = np.array([one.intervals[name] for one in fits]).T
        covered = f"{((low <= true) & (true <= high)).sum()} of {len(fits)}"
        correlation, error = np.corrcoef(true, found)[0, 1], np.median(abs(found - true))
        print(f"{name:<22}{correlation:>12.2f}{error:>14.3g}{covered:>22}")
    print(f"fits with a warning: {sum(bool(one.warnings) for one in fits)}")


if __name__ == "__main__":
    main()
