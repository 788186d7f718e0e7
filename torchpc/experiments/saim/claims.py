"""The paper's statements, each checked against the simulations."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchpc.data.synthetic.displays import glyphs
from torchpc.experiments.claims import Claim
from torchpc.experiments.saim.runs import (
    DISPLAYS,
    OBJECTS,
    SET_SIZES,
    TRIALS,
    WINNERS,
    Runs,
    Trials,
)

# t(38) for a slower against a faster display, from sections 2.4 and 3.1.
PUBLISHED_T = {
    "em": {("+/2", "+"): 11.40, ("+/2", "2"): 5.34, ("2", "+"): 7.85},
    "pe": {("+/2", "+"): 17.09, ("+/2", "2"): 16.52, ("2", "+"): 4.00},
}
DEPARTURES = {
    "em": "Eq. 2.10 is divided by the time constant, sigma is a standard deviation, windows are "
    "not turned by 180 degrees, and the threshold is the appendix's 0.7.",
    "pe": "Beside EM-SAIM's corrections, the knowledge error has the opposite sign in eqs 3.4 "
    "and 3.5, as in the authors' program.",
}
PAIR = DISPLAYS.index("+/2")


def about_variant(runs: Runs) -> list[Claim]:
    """Check the claims that the paper makes for each variant."""
    return [
        _single_objects(runs),
        _slower(runs, "two-object-cost", "two objects than one", ("+/2", "+"), ("+/2", "2")),
        _slower(runs, "two-slower-than-cross", '"2" than "+"', ("2", "+")),
        _cross_wins(runs),
        _activity(runs, "knowledge"),
        _activity(runs, "selection"),
        _energy(runs),
        _set_size(runs),
    ]


def focus_accuracy(em: Runs, pe: Runs) -> Claim:
    """Compare each variant's last focus with the object that it named."""
    shown = glyphs(OBJECTS)[WINNERS]
    errors = [(runs.course.focus - shown).square().mean((1, 2)).sqrt() for runs in (em, pe)]
    early = []
    for runs in (em, pe):
        assert runs.course.trace is not None
        last = runs.course.trace.focus.shape[1] - 1
        focus = runs.course.trace.focus[PAIR, int(runs.course.reaction_time[PAIR].clamp(max=last))]
        early.append(np.corrcoef(focus.flatten(), shown[PAIR].flatten())[0, 1])
    return Claim(
        id="pe-focus-more-accurate",
        claim="PE-SAIM's focus of attention ends closer to the object than EM-SAIM's.",
        published="Stated from figures 3 and 5, without numbers.",
        measured=f"Root mean square error on {', '.join(DISPLAYS)}: EM {_list(errors[0], 2)}; "
        f"PE {_list(errors[1], 2)}. At the response to +/2, the correlation with the cross is "
        f"{early[0]:.2f} (EM) and {early[1]:.2f} (PE).",
        holds=bool((errors[1] < errors[0]).all()),
        departure=DEPARTURES["pe"],
    )


def printed_signs(printed: Trials, gradient: Trials) -> Claim:
    """Check that neither the printed equations nor the energy's true gradient names objects."""
    right = [trials.choice[:PAIR] == WINNERS[:PAIR, None] for trials in (printed, gradient)]
    beats_chance = [
        stats.binomtest(int(hits.sum()), hits.numel(), alternative="greater").pvalue < 0.001
        for hits in right
    ]
    return Claim(
        id="pe-printed-equations-fail",
        claim="PE-SAIM fails with the signs as printed, and as true descent on its energy.",
        published="The paper gives these equations for a model that names 40 of 40 single objects.",
        measured=f"As printed: {_count(right[0])} single objects named, at a median of "
        f"{printed.reaction_time.median():.0f} iterations. True descent: {_count(right[1])} "
        f"named, and {_count(gradient.choice >= 0)} trials reach the threshold.",
        holds=not any(beats_chance),
        departure='These are variant="pe_printed" and "pe_gradient". The default, "pe", has the '
        "signs of the authors' program.",
    )


def decided_mean(reaction_time: Tensor) -> Tensor:
    """Return each row's mean over the trials that reached a decision."""
    return reaction_time.nan_to_num(posinf=torch.nan).nanmean(-1)


def _claim(
    runs: Runs, id: str, claim: str, published: str, measured: str, holds: object, why: str = ""
) -> Claim:
    """Name the variant in a claim; `why` explains a failure."""
    departure = DEPARTURES[runs.variant]
    return Claim(
        id=f"{runs.variant}-{id}",
        claim=f"{runs.variant.upper()}-SAIM {claim}.",
        published=published,
        measured=measured,
        holds=bool(holds),
        departure=departure if holds else f"{why} {departure}".strip(),
    )


def _single_objects(runs: Runs) -> Claim:
    right = runs.trials.choice[:PAIR] == WINNERS[:PAIR, None]
    named, located = runs.places
    return _claim(
        runs,
        "single-objects",
        "names a single object anywhere in the image",
        "40 of 40 noisy trials, at one place per object.",
        f"{_count(right)} noisy trials. Without noise, over every place: {_count(named)} named "
        f"and {_count(located)} located to the pixel.",
        right.float().mean() > 39 / 40 and named.all() and located.all(),
        "Some objects were misnamed or mislocated.",
    )


def _slower(runs: Runs, id: str, what: str, *contrasts: tuple[str, str]) -> Claim:
    """Run the paper's t-test per 20-trial study; the claim rests on the median study."""
    published, measured, holds = [], [], True
    for contrast in contrasts:
        rows = runs.trials.reaction_time[[DISPLAYS.index(name) for name in contrast]]
        slow, fast = rows.nan_to_num(posinf=torch.nan).double().view(2, -1, TRIALS).numpy()
        test = stats.ttest_ind(slow, fast, axis=1, nan_policy="omit")
        t, means = np.median(test.statistic), decided_mean(rows)
        holds = holds and t > 0 and np.median(test.pvalue) < 0.05
        label = " against ".join(contrast)
        published.append(f"{label}: t(38) = {PUBLISHED_T[runs.variant][contrast]:.2f}, p < 0.001.")
        measured.append(
            f"{label}: {means[0]:.0f} and {means[1]:.0f} iterations, median t(38) = {t:.2f}; "
            f"of {len(slow)} studies, {(test.pvalue < 0.05).sum()} have p < 0.05 and "
            f"{(test.pvalue < 0.001).sum()} have p < 0.001."
        )
    why = "The median study shows no significant cost."
    claim = f"takes longer with {what}"
    return _claim(runs, id, claim, " ".join(published), " ".join(measured), holds, why)


def _cross_wins(runs: Runs) -> Claim:
    wins = runs.trials.choice[PAIR] == WINNERS[PAIR]
    return _claim(
        runs,
        "cross-wins",
        'selects the cross when it is shown with "2"',
        "20 of 20 trials.",
        f"{_count(wins)} trials.",
        wins.float().mean() > 19 / 20,
        "At least one trial in twenty ends otherwise.",
    )


def _activity(runs: Runs, network: str) -> Claim:
    activity = getattr(runs.course.trace, f"{network}_activity")[PAIR]
    first, last, rises = activity[0], activity[-1], runs.variant == "pe"
    direction = "rises" if rises else "falls"
    lowest = f"{activity.min():.3g} at iteration {activity.argmin() + 1}"
    return _claim(
        runs,
        f"{network}-activity-{direction}",
        f"has summed activity that {direction} in the {network} network",
        f"It {direction} (figure 7).",
        f"On +/2 without noise: {first:.3g} at first and {last:.3g} at the end; lowest {lowest}.",
        last > first if rises else last < first,
        f"It ends on the other side of its first value, and rises only from its low of {lowest}.",
    )


def _energy(runs: Runs) -> Claim:
    assert runs.course.trace is not None
    energy = runs.course.trace.energy
    rebound = (energy - energy.cummin(1).values).max()
    return _claim(
        runs,
        "energy-descent",
        "descends its energy",
        "Its equations are derived as gradient descent.",
        f"Without noise on {', '.join(DISPLAYS)}: from {_list(energy[:, 0], 1)} to "
        f"{_list(energy[:, -1], 1)}; the largest rise is {rebound:.2g}.",
        rebound < 1e-4,  # Rounding in float32.
        "With the sign that makes it work, the focus moves up the knowledge error's gradient.",
    )


def _set_size(runs: Runs) -> Claim:
    choice, reaction_time = runs.search
    decided = choice >= 0
    sizes = torch.tensor(SET_SIZES)[:, None].expand_as(choice)
    line = stats.linregress(sizes[decided], reaction_time[decided])
    return _claim(
        runs,
        "set-size",
        'responds later as more "2"s surround a cross',
        "Proposed in sections 2.4 and 4, but not simulated.",
        f"With {_list(torch.tensor(SET_SIZES), 0)} objects: {_list(decided_mean(reaction_time), 0)}"
        f" iterations, or {line.slope:.0f} per object (p = {line.pvalue:.1g}). The cross is named "
        f"in {_list((choice == 0).sum(1), 0)} of {choice.shape[1]} trials, and nothing in "
        f"{_list((~decided).sum(1), 0)}.",
        line.slope > 0 and line.pvalue < 0.05,
        "There is no significant upward trend: identical distractors add up in the focus, so a "
        'crowd of "2"s beats the cross, and sooner the larger it is.',
    )


def _count(flags: Tensor) -> str:
    return f"{int(flags.sum())} of {flags.numel()}"


def _list(values: Tensor, decimals: int) -> str:
    return ", ".join(f"{value:.{decimals}f}" for value in values.tolist())
