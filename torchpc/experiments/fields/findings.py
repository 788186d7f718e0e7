"""The paper's claims, each with its measurement and its criterion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf

from torchpc.experiments.claims import Claim
from torchpc.experiments.fields.runs import Run

# Whether the claim holds, and the numbers for its text.
Outcome = tuple[bool, Sequence[float]]

SCREWDRIVER, VOLTMETER, TAPE = RED, YELLOW, _ = range(3)
# The percentage of trials that counts as always, and 100 minus it as never.
ALWAYS = 90

FIELD_CHANGES = (
    "The transfer function has slope 2 nu, not 2 / nu, and c0 is 0.0145, not 0.55: as printed, no "
    "field fires."
)
HIERARCHY_CHANGES = (
    f"{FIELD_CHANGES} Projections read activities, not potentials, have a bias of -3.5, and "
    "descend the cross-entropy at 100 times the printed rate. The input gain of L is 0.95, not 1.8."
)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A claim before it is measured. `measured` has one {} for each number of the outcome."""

    id: str
    claim: str
    published: str
    measured: str
    measure: Callable[[Run], Outcome]
    departure: str = HIERARCHY_CHANGES


def judge(finding: Finding, runs: Sequence[Run]) -> Claim:
    """Measure a claim on every seed, and give each number's range."""
    verdicts, numbers = zip(*map(finding.measure, runs), strict=True)
    measured = finding.measured.format(*map(_span, zip(*numbers, strict=True)))
    if len(runs) > 1:
        measured += f" Holds on {sum(map(bool, verdicts))} of {len(runs)} seeds."
    return Claim(
        id=finding.id,
        claim=finding.claim,
        published=finding.published,
        measured=measured,
        holds=all(verdicts),
        departure=finding.departure,
    )


def _span(values: Sequence[float]) -> str:
    def text(value: float) -> str:
        return f"{value:.2f}" if 0 < value < 1 else f"{value:.0f}"

    return "\N{EN DASH}".join(dict.fromkeys(map(text, (min(values), max(values)))))


def _rises(values: Sequence[float]) -> bool:
    return all(earlier < later for earlier, later in pairwise(values))


def _weakening(run: Run) -> Outcome:
    latencies = run.weakening.median(1).values.tolist()
    return _rises(latencies), latencies


def _rivalry(run: Run) -> Outcome:
    latencies = run.rivalry.median(1).values.tolist()
    single = int((run.winners == 1).sum())
    holds = _rises([*latencies, inf]) and single == run.winners.numel()
    return holds, [*latencies, single, run.winners.numel()]


def _learning(run: Run) -> Outcome:
    right = run.right[~run.corrupted]
    return int(right.sum()) >= 0.99 * len(right), [int((~right).sum()), len(right)]


def _confidence(run: Run) -> Outcome:
    clean, corrupted = (run.reaction_time[run.corrupted == kind] for kind in (False, True))
    wrong = run.reaction_time[~run.right]
    later = int((wrong > clean.median()).sum())
    holds = bool(corrupted.median() > clean.median()) and 100 * later >= ALWAYS * len(wrong)
    return holds, [clean.median().item(), corrupted.median().item(), later, len(wrong)]


def _upward(run: Run) -> Outcome:
    latencies = [run.trained.intact.latency(field, "voltmeter") for field in ("F1", "L1", "H")]
    return _rises([*latencies, inf]), latencies


def _disambiguation(run: Run) -> Outcome:
    intact, cut = run.trained.intact, run.trained.cut
    f1, f3, l1, l3 = (intact.latency(field, "tape") for field in ("F1", "F3", "L1", "L3"))
    after = [probe.latency(field, "tape", 1) for probe in (intact, cut) for field in ("L1", "L3")]
    right, right_if_cut = (
        (probe.share("L3", "tape", TAPE, 1) + probe.share("L3", "screwdriver", SCREWDRIVER, 1)) / 2
        for probe in (intact, cut)
    )
    delayed = abs(f3 / f1 - 1) < 0.1 and l3 > 1.1 * l1
    caught_up = after[1] < 1.1 * after[0] and after[3] > 1.1 * after[2]
    holds = delayed and caught_up and right >= ALWAYS > right_if_cut
    return holds, [f1, f3, l1, l3, *after[:2], right, *after[2:], right_if_cut]


def _deadlock(run: Run) -> Outcome:
    numbers = [
        [
            *trained.votes,
            trained.intact.latency("H", "tape"),
            trained.intact.latency("L3", "tape"),
            trained.cut.latency("L3", "tape"),
        ]
        for trained in (run.slowed, run.trained)
    ]
    *votes, top, middle, middle_if_cut = numbers[0]
    truths = (("screwdriver", SCREWDRIVER), ("tape", TAPE))
    right = min(run.slowed.intact.share("L3", *truth, 0) for truth in truths)
    equal = all(0.4 <= vote <= 0.6 for vote in votes)
    holds = equal and top < middle < middle_if_cut == inf and right >= ALWAYS
    return holds, [*numbers[0], right, *numbers[1]]


def _correction(run: Run) -> Outcome:
    intact, cut = run.trained.intact, run.trained.cut
    latencies = [intact.latency(field, "corrupted") for field in ("F1", "F2", "L1", "L2", "H")]
    latencies.append(intact.latency("H", "voltmeter"))
    shares = [
        intact.share("H", "corrupted", VOLTMETER, 0),
        intact.share("L1", "corrupted", SCREWDRIVER, 0),
        intact.share("L1", "corrupted", VOLTMETER, 1),
        intact.share("F1", "corrupted", RED, 1),
        intact.share("F1", "corrupted", YELLOW, 2),
    ]
    if_cut = [cut.share("L1", "corrupted", VOLTMETER, 1), cut.share("F1", "corrupted", YELLOW, 2)]
    delayed = all(late > early for late, early in zip(latencies[::2], latencies[1::2], strict=True))
    holds = delayed and min(shares) >= ALWAYS and max(if_cut) <= 100 - ALWAYS
    return holds, [*latencies, *shares, *if_cut]


def _faster_learning(run: Run) -> Outcome:
    fired = [run.learning[feedback] >= 0.9 for feedback in (True, False)]
    first = [int(f.any(1).nonzero()[0]) + 1 if f.any() else inf for f in fired]
    ticks = [int(f.sum()) for f in fired]
    return first[0] < first[1] and ticks[0] > ticks[1], [*first, *ticks]


def _kept(field: str, phase: int) -> Callable[[Run], Outcome]:
    def measure(run: Run) -> Outcome:
        share = run.trained.intact.share(field, "all red", RED, phase)
        return share >= ALWAYS, [share]

    return measure


FINDINGS = (
    Finding(
        id="weaker_input",
        claim="A field fires later as its input weakens.",
        published="Latency encodes confidence.",
        measured="Heights of 1, 0.9, 0.8, 0.7, 0.6 and 0.4 give {}, {}, {}, {}, {}, {}.",
        measure=_weakening,
        departure=FIELD_CHANGES,
    ),
    Finding(
        id="rival_input",
        claim="A field fires later as a rival input grows, and keeps one winner.",
        published="Conflict delays the response; other interpretations are suppressed.",
        measured="Rivals of 0, 0.5, 0.8, 0.9, 1 give {}, {}, {}, {}, {}; one winner in {} of {}.",
        measure=_rivalry,
        departure=FIELD_CHANGES,
    ),
    Finding(
        id="three_objects",
        claim="The hierarchy learns three objects in 24,000 steps, with feedback active.",
        published="20 presentations of each object suffice.",
        measured="{} errors in {} trials with noise in the fields and on the stimuli.",
        measure=_learning,
    ),
    Finding(
        id="confidence",
        claim="The top field decides later on corrupted and wrong trials than on clean ones.",
        published="Ambiguity and conflict are translated into delay.",
        measured="Clean {}, corrupted {}. Later than the clean median: {} of {} wrong trials.",
        measure=_confidence,
    ),
    Finding(
        id="latency_grows_upward",
        claim="Latency grows up the hierarchy.",
        published="Lower layers form their attractors before higher ones.",
        measured="F1 {}, L1 {}, H {}.",
        measure=_upward,
    ),
    Finding(
        id="experiment_a",
        claim="A: the ambiguous size delays L3, and feedback resolves it.",
        published="F1 and F3 are equally fast; L3 is late, but as fast as L1 after the reset.",
        measured="Tape: F1 {}, F3 {}, L1 {}, L3 {}. After the reset L1 {}, L3 {}, and L3 is right "
        "in {}% of tape and screwdriver trials. Feedback cut: L1 {}, L3 {}, right in {}%.",
        measure=_disambiguation,
    ),
    Finding(
        id="experiment_a_deadlock",
        claim="A: L3 gets two equal votes, and is deadlocked until H has decided.",
        published="Two peaks of about 0.5; L3 fires only after the top-level decision.",
        measured="Votes {} and {}; H {}, L3 {}, or {} with feedback cut; L3 is right in at least "
        "{}%. Without the slower rounds: votes {} and {}; H {}, L3 {}, or {}.",
        measure=_deadlock,
        departure="Measured after 21 more presentations at a rate that falls to a twentieth. "
        "At a constant rate the object shown last has the larger vote, and there is no deadlock.",
    ),
    Finding(
        id="experiment_b",
        claim="B: a corrupted color delays the right decision, and is corrected at each reset.",
        published="F1 and L1 are late and wrong, H is right; L1 is corrected first, then F1.",
        measured="F1 {} against F2 {}; L1 {} against L2 {}; H {} against {} when clean. H is right "
        "in {}%. L1 is wrong in {}%, and right after its reset in {}%. F1 is still wrong then in "
        "{}%, and right after its own in {}%. Feedback cut: {}% and {}% are corrected.",
        measure=_correction,
    ),
    Finding(
        id="experiment_c",
        claim="C: feedback speeds learning in the ambiguous field.",
        published="L3's activity at the screwdriver's site rises much sooner with feedback.",
        measured="The site first fires at showing {} with feedback and {} without, and is above "
        "threshold for {} against {} ticks of training.",
        measure=_faster_learning,
    ),
    Finding(
        id="unambiguous_features_are_kept",
        claim="Feedback does not overrule an unambiguous feature field.",
        published="Feedback has an effect only where the input is ambiguous.",
        measured="For a wholly red voltmeter, F1 stays red in {}% of trials.",
        measure=_kept("F1", 2),
    ),
    Finding(
        id="unambiguous_objects_are_kept",
        claim="Feedback does not overrule an unambiguous object field.",
        published="Feedback has an effect only where the input is ambiguous.",
        measured="For a wholly red voltmeter, L1 stays with the screwdriver in {}% of trials.",
        measure=_kept("L1", 1),
        departure="F1 passes on only its winner, so at the reset L1 has the same input for a "
        "wholly red color as for the mostly red one of experiment B. Feedback that corrects the "
        "one corrects the other.",
    ),
    Finding(
        id="printed_parameters",
        claim="With the parameters as printed, an input of height 1 makes a field fire.",
        published="Activity reaches 0.9.",
        measured="The highest activity of any field during a presentation is {}.",
        measure=lambda run: (run.printed_peak >= 0.9, [run.printed_peak]),
        departure="The printed parameters fail: with slope 2 / nu, resting sites are so active "
        "that global inhibition silences the field. They are FieldHierarchy.preset(printed=True).",
    ),
)
