"""How often `judge_waveforms` names a known change rightly, in real waveforms and real noise.

The data are people who were recorded twice (mmn-long.csv, from the R package permutes). In each
draw, a coin decides for each person which session is the first condition. That is the null. The
other conditions are made by changing the second, and none of the changes uses the verdict's code.
"""

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy import interpolate, optimize, signal, stats

from torchpc.data import Waveforms, from_onsets
from torchpc.models import PCEvoked
from torchpc.training import judge_waveforms

RIVALS = ("precision", "scaling", "latency")
SCALE, DELAY = 1.5, 16.0
PRECISION = 0.115  # It raises the model's peak by SCALE.
MARGIN = 20.0  # ms; cut from both ends, where a delay would have to invent samples.
COMPONENTS = (120.0, 205.0, 310.0, 420.0)  # Where the search for each starts, in ms.

Change = Callable[[np.ndarray], np.ndarray]


def two_sessions(path: str, channel: str, deviant: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and (people, 2, time) for those with one whole waveform in each session."""
    table = pd.read_csv(path).query("Deviant == @deviant")
    table = table.drop_duplicates(["Subject", "Session", "Time"], keep=False)
    wide = table.pivot(index="Subject", columns=["Session", "Time"], values=channel).dropna()
    return wide[0].columns.to_numpy(), np.stack([wide[0], wide[1]], 1)


def precision_of_components(times: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Fit `mean` with four of the model's components; return what precision adds to them."""
    model = PCEvoked().infer(from_onsets([0]), precision=torch.tensor([0, PRECISION])).waveform
    lags = np.arange(model.shape[1]) - int(model[0].argmin())
    response = interpolate.CubicSpline(lags, model.numpy(), axis=1)

    def fit(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        latency, log_stretch = places.reshape(2, -1, 1)
        plain, precise = response(((times - latency) / np.exp(log_stretch)).clip(*lags[[0, -1]]))
        design = np.c_[plain.T, np.ones_like(times)]
        gains = np.linalg.solve(design.T @ design + 0.5 * np.eye(len(plain) + 1), design.T @ mean)
        return np.r_[design @ gains - mean, 0.7 * gains], gains[:-1] @ (precise - plain)

    start = np.r_[COMPONENTS, np.full(len(COMPONENTS), 1.5)]
    bounds = 0, np.repeat([times[-1], 2.5], len(COMPONENTS))
    return fit(optimize.least_squares(lambda places: fit(places)[0], start, bounds=bounds).x)[1]


def faster_error_unit(times: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
    """Undo a leaky unit of 55 ms and apply one of 20 ms, which enlarges these by about SCALE."""
    b, a = signal.bilinear([55, 1], [20, 1], 1 / np.diff(times).mean())
    return signal.lfilter(b, a, waveforms, zi=signal.lfilter_zi(b, a) * waveforms[:, :1])[0]


def changes(times: np.ndarray, people: np.ndarray) -> dict[str, tuple[str | None, Change]]:
    added = precision_of_components(times, people.mean((0, 1)))
    return {
        "none": (None, lambda x: x),
        "scaled": ("scaling", lambda x: SCALE * x),
        "delayed": ("latency", lambda x: interpolate.CubicSpline(times, x, 1)(times - DELAY)),
        "precision of components": ("precision", lambda x: x + added),
        "faster error unit": ("precision", lambda x: faster_error_unit(times, x)),
    }


def by_regression(people: np.ndarray) -> str:
    """The simple rival: regress each difference on the grand mean and its slope, and test both."""
    shape = people.mean((0, 1))
    design = np.c_[shape, np.gradient(shape), np.ones_like(shape)]
    weights = np.linalg.lstsq(design, (people[:, 1] - people[:, 0]).T)[0][:2]
    larger, earlier = np.sign(weights.mean(1)) * (stats.ttest_1samp(weights.T, 0).pvalue < 0.025)
    if larger and earlier:
        return "precision" if larger == earlier else "undecided"
    return "scaling" if larger else "latency" if earlier else "undecided"


def score(verdicts: Counter[str], truth: str | None) -> str:
    right, wrong = verdicts[truth or ""], sum(verdicts[name] for name in RIVALS if name != truth)
    return f"right {right / verdicts.total():.1%}, misnamed {wrong / verdicts.total():.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="mmn-long.csv")
    parser.add_argument("--channel", default="Cz")
    parser.add_argument("--deviant", type=int, default=0, help="1 for the deviant tones")
    parser.add_argument("--window", type=float, nargs=2, help="in ms; by default the whole epoch")
    parser.add_argument("--people", type=int, help="by default all")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    times, people = two_sessions(arguments.path, arguments.channel, arguments.deviant)
    count, random = arguments.people or len(people), np.random.default_rng(arguments.seed)
    components = arguments.window and {"window": arguments.window}
    print(f"{count} people, {arguments.draws} draws")
    for name, (truth, change) in changes(times, people).items():
        verdicts, simple, effects = Counter[str](), Counter[str](), []
        for _ in range(arguments.draws):
            who, first = random.permutation(len(people))[:count], random.integers(2, size=count)
            both = np.stack([people[who, first], change(people[who, 1 - first])], 1)
            data = Waveforms.of_participants(both, times.copy(), ("first", "second"))
            data = data.crop((times[0] + MARGIN, times[-1] - MARGIN))
            found = judge_waveforms(data, components=components)
            verdicts[found.verdict] += 1
            inside = data.within(arguments.window or (-np.inf, np.inf))
            simple[by_regression(data.participants[..., inside].numpy())] += 1
            effects.append([found.contrasts[0].comparison.effects[e] for e in ("scale", "delay")])
        values, low, high = np.transpose(effects, (2, 0, 1))
        usual = np.median(values, 0)
        scale, delay = ((low <= usual) & (usual <= high)).mean(0)
        print(
            f"{name}: {score(verdicts, truth)}, {dict(verdicts.most_common())}; "
            f"by regression {score(simple, truth)}; "
            f"size {usual[0]:.2f} and delay {usual[1]:.1f} ms, "
            f"inside {scale:.0%} and {delay:.0%} of the intervals",
            flush=True,
        )


if __name__ == "__main__":
    main()
