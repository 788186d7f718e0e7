"""Simulate participants from EM-SAIM and PE-SAIM, fit both to each, and count who is named rightly.

Each variant's grid is simulated once per design and serves every participant. The participants
themselves are simulated on noise of their own, at noise levels that lie between the grid's.
"""

import argparse
from collections import Counter

import numpy as np

from torchpc.behavior import compare, fit, saim_observer

DESIGNS = {
    "one display": ["cross"],
    "single objects": ["cross", "two"],
    "single objects and the pair": ["cross", "two", "both"],
}
# A lone cross takes about this many iterations, which a participant's time scale maps to seconds.
ITERATIONS = {"em": 740, "pe": 260}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, default=20, help="per variant and design")
    parser.add_argument("--trials", type=int, default=120, help="per participant, in all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    observers = {variant: saim_observer(variant, name=variant) for variant in ITERATIONS}
    print(f"{'design':<30}{'truth':<7}{'ranked first':>14}{'by BIC':>8}   verdicts")
    for design, displays in DESIGNS.items():
        for truth, source in observers.items():
            first = by_bic = 0
            verdicts = Counter(right=0, undecided=0, wrong=0)
            for _ in range(arguments.participants):
                parameters = {
                    "noise": rng.uniform(0.7, 2.0),
                    "time_scale": rng.uniform(0.2, 0.4) / ITERATIONS[truth],
                    "non_decision_time": rng.uniform(0.2, 0.4),
                    "non_decision_spread": rng.uniform(0.02, 0.05),
                }
                trials = source.simulate(
                    displays,
                    parameters,
                    trials=arguments.trials // len(displays),
                    lapse=0.02,
                    seed=int(rng.integers(2**31)),
                )
                comparison = compare(
                    fit(observer, trials, bootstrap=0, fresh_noise=False, seed=arguments.seed)
                    for observer in observers.values()
                )
                first += comparison.ranking[0]["model"] == truth
                by_bic += min(comparison.ranking, key=lambda row: row["bic"])["model"] == truth
                verdicts[{truth: "right", None: "undecided"}.get(comparison.winner, "wrong")] += 1
            share = f"{first} of {arguments.participants}"
            print(f"{design:<30}{truth:<7}{share:>14}{by_bic:>8}   {dict(verdicts)}", flush=True)


if __name__ == "__main__":
    main()
