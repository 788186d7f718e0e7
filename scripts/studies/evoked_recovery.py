"""How well `EvokedTask` recovers precision, and the account that made the data, from noisy ERPs.

Each case is a 5 µV component in two conditions, with its own latency (90 to 200 ms), width and
precision (0.05 to 0.54). Its scaling twin has the same peak amplitudes, so size is no clue.
"""

import argparse
import logging
import warnings

import lightning
import numpy as np
import torch

from torchpc.training.tasks.evoked.data import SyntheticEvokedDataModule
from torchpc.training.tasks.evoked.task import EvokedTask

STRONG_EVIDENCE = 3.0  # In nats: odds of 20 to 1.


def fit(**options: float | str) -> dict:
    data = SyntheticEvokedDataModule(**options)
    task = EvokedTask.for_data(data)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_epochs=5, accelerator="cpu", enable_model_summary=False, **quiet
    )
    trainer.fit(task, datamodule=data)
    return task.compare(data.waveforms)


def study(noise: float, cases: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    truths = random.uniform(0.05, 0.54, cases)
    results: dict[str, list[dict]] = {"precision": [], "scaling": []}
    for truth in truths.tolist():
        shape = {"latency": random.uniform(90, 200), "stretch": random.uniform(1.5, 4)}
        for account, found in results.items():
            draw = int(random.integers(2**31))
            found.append(fit(account=account, precision=truth, noise=noise, seed=draw, **shape))

    print(f"noise {noise:g} µV, as left by {(10 / noise) ** 2:,.0f} trials of 10 µV")
    for account, found in results.items():
        right = np.array([result["better_account"] == account for result in found])
        strong = np.array([result["log_likelihood_ratio"] >= STRONG_EVIDENCE for result in found])
        print(
            f"  made by {account}: picked in {right.sum()} of {cases}; "
            f"strong evidence for it in {(right & strong).sum()}, "
            f"against in {(~right & strong).sum()}"
        )
    fits = [result["accounts"]["precision"] for result in results["precision"]]
    missed = np.abs([fit["values"]["attended"] for fit in fits] - truths)
    covered = missed <= 1.96 * np.array([fit["standard_errors"]["attended"] for fit in fits])
    for label, chosen in {"all": truths > 0, "below 0.3": truths < 0.3}.items():
        error = (missed / truths)[chosen]
        print(
            f"  precision, {label}: median error {np.median(error):.1%}; within 10% in "
            f"{(error <= 0.1).sum()} of {len(error)}; 95% interval covers {covered[chosen].sum()}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, nargs="+", default=[0.1, 0.25, 0.5], help="in µV")
    parser.add_argument("--cases", type=int, default=50, help="per account and noise level")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    for noise in arguments.noise:
        study(noise, arguments.cases, arguments.seed)


if __name__ == "__main__":
    main()
