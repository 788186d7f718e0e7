"""Fit `wta` and two PyDDM models to the same trials, and score all three in the same way.

    python scripts/benchmarks/fit.py --data roitman_rts.csv

The table needs the columns rt (seconds), correct and coh, as Roitman and Shadlen's (2002) data
have in PyDDM's distribution; only monkey 1 is used. Needs `pip install pyddm`, and a few minutes.
"""

import logging
import time
from pathlib import Path

import numpy as np
import torch
from timing import parser, show

from torchpc.analysis.reaction_times import summarize_conditions
from torchpc.behavior import Trials, fit, read_trials, wta_observer

LAPSE, WINDOW = 0.02, 2.0


def fit_wta(trials: Trials, seed: int) -> tuple[float, list[float], list[float]]:
    result = fit(wta_observer(), trials, lapse=LAPSE, seed=seed)
    print("  ", {name: round(value, 4) for name, value in result.parameters.items()})
    accuracy = [row["fitted_accuracy"] for row in result.conditions]
    mean_rt = [row["fitted_mean_rt"] for row in result.conditions]
    return result.negative_log_likelihood, accuracy, mean_rt


def fit_pyddm(
    trials: Trials, seed: int, collapsing: bool
) -> tuple[float, list[float], list[float]]:
    import pyddm

    pyddm.set_log_level(logging.ERROR)
    shared = {"nondecision": "delay", "mixture_coef": LAPSE, "conditions": ["coh"], "T_dur": WINDOW}
    ranges = {"gain": (0, 20), "height": (0.3, 3), "delay": (0, 0.4)}
    if collapsing:
        model = pyddm.gddm(
            drift=lambda coh, x, gain, leak: gain * coh - leak * x,
            bound=lambda t, height, rate: height * np.exp(-rate * t),
            parameters=ranges | {"leak": (-10, 10), "rate": (0.0001, 5)},
            dt=0.01,
            dx=0.01,
            **shared,
        )
    else:
        model = pyddm.gddm(
            drift=lambda coh, gain: gain * coh, bound="height", parameters=ranges, **shared
        )
    table = np.column_stack([trials.reaction_time, trials.correct, trials.condition])
    model.fit(
        pyddm.Sample.from_numpy_array(table, ["coh"]), fitparams={"seed": seed}, verbose=False
    )
    values = (round(float(value), 4) for value in model.get_model_parameters())
    print("  ", dict(zip(model.get_model_parameter_names(), values, strict=True)))
    accuracy, mean_rt = [], []
    for coherence in trials.conditions:
        solution = model.solve(conditions={"coh": coherence})
        correct, wrong = solution.pdf("correct"), solution.pdf("error")
        accuracy.append(correct.sum() / (correct + wrong).sum())
        mean_rt.append(np.average(model.t_domain(), weights=correct + wrong))
    return model.fitresult.value(), accuracy, mean_rt


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the table of trials")
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    if arguments.data is None:
        print("Skipped: give the table of trials as --data.")
        return
    torch.set_num_threads(arguments.threads)
    table = read_trials(
        arguments.data, condition="coh", participant="monkey", min_rt=0.1, max_rt=1.65
    )
    trials = table.by_participant()["1"]
    observed = summarize_conditions(trials)
    print(f"{len(trials):,} trials")
    contenders = {
        "torchpc wta, with bootstrap": lambda: fit_wta(trials, arguments.seed),
        "PyDDM plain": lambda: fit_pyddm(trials, arguments.seed, collapsing=False),
        "PyDDM leak and collapse": lambda: fit_pyddm(trials, arguments.seed, collapsing=True),
    }
    for name, run in contenders.items():
        start = time.perf_counter()
        try:
            cost, accuracy, mean_rt = run()
        except ModuleNotFoundError as error:
            print(f"{name}: skipped; pip install {error.name}")
            continue
        seconds = time.perf_counter() - start
        accuracy_error = np.subtract(accuracy, [row["observed_accuracy"] for row in observed])
        rt_error = np.subtract(mean_rt, [row["observed_mean_rt"] for row in observed])
        for measure, value, target in [
            ("negative log-likelihood", cost, -300),
            ("RMS error of mean reaction time (ms)", 1000 * np.mean(rt_error**2) ** 0.5, 25),
            ("RMS error of accuracy", np.mean(accuracy_error**2) ** 0.5, 0.03),
            ("seconds", seconds, 120),
        ]:
            show(f"{name}: {measure}", value, at_most=target if "torchpc" in name else None)


if __name__ == "__main__":
    main()
