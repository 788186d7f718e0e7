"""Choose the mixing weights and the steps of a feedback network on the user's data."""

import copy
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchpc._checks import require_choice, require_count, require_finite, require_positive
from torchpc.errors import DivergenceError, InputError
from torchpc.nn.feedback.fitting import add_noise, inputs_of, listed
from torchpc.nn.feedback.mixing import Mixing
from torchpc.nn.feedback.taps import first_tensor
from torchpc.nn.top_down import require_batch

Corruption = Callable[[Tensor], Tensor]
Score = Callable[[Tensor, Tensor], Tensor]
Setting = dict[str, Any]

_NEUTRAL: Setting = {
    "steps": 1,
    "input_feedback": 0.0,
    "tolerance": 0.0,
    "feedforward": 1.0,
    "feedback": 0.0,
    "correction": 0.0,
}
_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # Of the samples, seen by the end of each round.
_FEWEST = 16  # No candidate is dropped on fewer samples.


@dataclass(frozen=True)
class Candidate:
    """One row of a `TuningResult`. Scores are compared with no feedback on the same samples.

    Attributes:
        setting: Arguments of `add_feedback`, all of them, that give this candidate.
        gain: The rise in the score, averaged over the corruptions. NaN if it diverged.
        gain_error: Its standard error over samples.
        clean_cost: The fall in the score on clean inputs. None without corruptions.
        time: In passes of the plain network.
        samples: How many it was scored on before it dropped out, or the data ended.
    """

    setting: Setting
    gain: float
    gain_error: float
    clean_cost: float | None
    time: float
    samples: int


@dataclass(frozen=True)
class TuningResult:
    """What `FeedbackNetwork.tune` returns. Print it for a table.

    Attributes:
        chosen: The candidate that the network now runs.
        candidates: All that were tried, with no feedback first.
        baseline: The mean score without feedback on the inputs as given, and on each corruption.
        measure: What the score is.
    """

    chosen: Candidate
    candidates: tuple[Candidate, ...]
    baseline: dict[str, float]
    measure: str

    def __str__(self) -> str:
        scores = ", ".join(f"{name} {value:.4g}" for name, value in self.baseline.items())
        lines = [
            f"Without feedback, {self.measure}: {scores}",
            f"  {'gain':>8}   {'error':<7} {'clean cost':>10} {'time':>5} {'samples':>7}  setting",
        ]
        for row in self.candidates:
            cost = "unknown" if row.clean_cost is None else f"{row.clean_cost:.3g}"
            gain = f"{row.gain:>+8.3g} ± {row.gain_error:<7.2g}"
            lines.append(
                f"{'*' if row is self.chosen else ' '} "
                f"{'diverged'.center(len(gain)) if math.isnan(row.gain) else gain} {cost:>10} "
                f"{row.time:>5.1f} {row.samples:>7}  {_describe(row.setting)}"
            )
        return "\n".join([*lines, "* chosen. Time is in passes of the network."])


@dataclass
class _Batch:
    inputs: list[Tensor]  # As given, then under each corruption.
    labels: Tensor | None


@dataclass
class _Trial:
    """A setting, with its scores so far: (samples, conditions) per batch."""

    setting: Setting
    mixing: Mixing
    scores: list[Tensor] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def against(self, plain: "_Trial") -> Candidate:
        if not self.scores:
            return Candidate(self.setting, math.nan, math.nan, None, math.nan, 0)
        seen = len(self.scores)
        change = torch.cat(self.scores) - torch.cat(plain.scores[:seen])
        corrupted = change.shape[1] > 1
        gains = change[:, int(corrupted) :].mean(1)
        return Candidate(
            self.setting,
            gains.mean().item(),
            gains.std().item() / len(gains) ** 0.5,
            0 - change[:, 0].mean().item() if corrupted else None,
            sum(self.seconds) / sum(plain.seconds[:seen]),
            len(gains),
        )


@torch.no_grad()
def tune(
    network: Any,
    batches: Iterable[Any],
    corruptions: Mapping[str, Corruption] | None,
    allowance: float,
    score: Score | None,
    candidates: Iterable[Mapping[str, Any]] | None,
    revisable: bool,
) -> TuningResult:
    """Race the candidates and give `network` the winner. See `FeedbackNetwork.tune`."""
    require_positive("allowance", allowance, or_zero=True)
    data, names = _prepare(batches, corruptions)
    if candidates is None:
        candidates = _built_in(network, revisable, sees_clean=len(names) > 1)
    settings: list[Setting] = []
    for candidate in ({"steps": 0}, *candidates):
        if _NEUTRAL | dict(candidate) not in settings:
            settings.append(_NEUTRAL | dict(candidate))
    trials = [_Trial(setting, _mixing(network.mixing, setting)) for setting in settings]
    if not revisable:
        for trial in trials:
            trial.mixing.require_fixed_input()
    plain, *racing = trials

    def merit(trial: _Trial) -> float:
        row = trial.against(plain)
        return row.gain - 2 * max(0, (row.clean_cost or 0) - allowance)

    for number, part in enumerate(_rounds(data)):
        if number:
            racing = sorted(racing, key=merit, reverse=True)[: max(2, math.ceil(len(racing) / 2))]
        for batch in part:
            _try(network, plain, batch, score)
            for trial in list(racing):
                try:
                    _try(network, trial, batch, score)
                except DivergenceError:
                    trial.scores.clear()
                    racing.remove(trial)

    rows = [trial.against(plain) for trial in trials]
    sound = [
        n
        for n, row in enumerate(rows)
        if row.samples == rows[0].samples
        and row.gain > 2 * row.gain_error
        and (row.clean_cost or 0) <= allowance
    ]
    best = max(sound, key=lambda n: rows[n].gain, default=0)
    network.mixing.load_state_dict(trials[best].mixing.state_dict())
    network.steps = settings[best]["steps"]
    baseline = dict(zip(names, torch.cat(plain.scores).mean(0).tolist(), strict=True))
    labeled = data[0].labels is not None
    measure = "accuracy (%)" if labeled else "agreement with the answers to clean inputs (%)"
    return TuningResult(rows[best], tuple(rows), baseline, "score" if score else measure)


def _built_in(network: Any, revisable: bool, *, sees_clean: bool) -> list[Setting]:
    """List the settings to try, the milder first, since they win ties."""
    feedforward, feedback, correction = (weights.tolist() for weights in network.mixing())
    gate = {"tolerance": 1.0} if network.mixing.usual_error else {}
    above = len(feedback) - 1
    found: list[Setting] = []
    if revisable:
        found += [{"input_feedback": weight, **gate} for weight in (0.5, 0.75, 1.0)]
        found += [{"input_feedback": 0.75, "steps": 2, **gate}]
        if gate and sees_clean:  # These touch clean inputs, so their cost must be known.
            found += [{"input_feedback": 0.75, "tolerance": 0.5}, {"input_feedback": 0.5}]
    if above:
        for b, c, steps in ((0.5, 0.5, 1), (0.3, 0.1, 4)):
            lowest = {"feedforward": [b] + [1.0] * above, "feedback": [c] + [0.0] * above}
            found += [{"steps": steps, **lowest, **gate}]
        if revisable:
            lowest = {"feedforward": [0.8] + [1.0] * above, "feedback": [0.2] + [0.0] * above}
            found += [{"input_feedback": 0.75, "steps": 2, **lowest, **gate}]
    present = {
        "steps": network.steps,
        "input_feedback": network.mixing.input_feedback.item(),
        "tolerance": network.mixing.tolerance.item(),
        "feedforward": feedforward,
        "feedback": feedback,
        "correction": correction,
    }
    if not sees_clean and not present["tolerance"]:
        present |= gate
    return [*found, present] if network.steps else found


def _mixing(present: Mixing, setting: Setting) -> Mixing:
    for name in setting:
        require_choice("setting of a candidate", name, _NEUTRAL)
    require_count("steps", setting["steps"], least=0)
    weights = {name: value for name, value in setting.items() if name != "steps"}
    mixing = Mixing(len(present.memory.initial), **weights).to(present.usual_error)
    mixing.usual_error.copy_(present.usual_error)
    return mixing


def _prepare(
    batches: Iterable[Any], corruptions: Mapping[str, Corruption] | None
) -> tuple[list[_Batch], list[str]]:
    """Corrupt the data once, so that every candidate meets the same noise."""
    if corruptions is not None and not (
        isinstance(corruptions, Mapping) and all(map(callable, corruptions.values()))
    ):
        raise InputError('corruptions must map names to functions, as in {"noise": add_noise}')
    data = []
    for batch in listed(batches):
        x = inputs_of(batch)
        require_batch("a batch of inputs", x)
        labeled = isinstance(batch, Sequence) and len(batch) > 1
        labels = torch.as_tensor(batch[1]) if labeled else None
        if labels is not None and labels.shape[:1] != x.shape[:1]:
            raise InputError(
                f"inputs of shape {tuple(x.shape)} come with labels of shape "
                f"{tuple(labels.shape)}; batches must be a list or a DataLoader of (inputs, labels)"
            )
        data.append(_Batch([x], labels))
    if sum(len(batch.inputs[0]) for batch in data) < 2:
        raise InputError("batches is empty, or holds a single sample")
    if len({batch.labels is None for batch in data}) > 1:
        raise InputError("some batches have labels and some have none; pass a list of pairs")
    if not corruptions and data[0].labels is None:
        if not data[0].inputs[0].is_floating_point():
            raise InputError("token ids take no noise; pass labels or corruptions")
        corruptions = {"Gaussian noise": lambda x: add_noise(x, 1.0)}
    for batch in data:
        x = batch.inputs[0]
        for name, corrupt in (corruptions or {}).items():
            batch.inputs.append(corrupted := corrupt(x.clone()))
            require_batch(f"the result of corruption {name!r}", corrupted)
            if len(corrupted) != len(x):
                raise InputError(f"corruption {name!r} turns {len(x)} inputs into {len(corrupted)}")
    if corruptions and "clean" in corruptions:
        raise InputError("the clean inputs are always scored; leave 'clean' out of corruptions")
    return data, ["clean", *corruptions] if corruptions else ["as given"]


def _rounds(data: list[_Batch]) -> Iterable[list[_Batch]]:
    """Deal the samples to the rounds at random: the batches may be sorted by class or by noise."""
    sizes = [len(batch.inputs[0]) for batch in data]
    total = sum(sizes)
    ranks = torch.randperm(total, generator=torch.Generator().manual_seed(0)).split(sizes)
    ends = sorted({min(total, max(_FEWEST, round(share * total))) for share in _SHARES})
    for start, end in zip([0, *ends], ends, strict=False):
        masks = [(start <= rank) & (rank < end) for rank in ranks]
        yield [
            _Batch([x[mask] for x in b.inputs], None if b.labels is None else b.labels[mask])
            for b, mask in zip(data, masks, strict=True)
            if mask.any()
        ]


def _try(network: Any, trial: _Trial, batch: _Batch, score: Score | None) -> None:
    """Score one batch under every condition. An unlabeled one keeps the first answers as labels."""
    twin = copy.copy(network)  # It shares the weights, and leaves `network` whole if this fails.
    vars(twin)["_modules"] = dict(network.named_children(), mixing=trial.mixing)
    twin.steps, twin.compiled = trial.setting["steps"], False
    device = trial.mixing.usual_error.device
    now = time.process_time if device.type == "cpu" else time.perf_counter  # Blind to other jobs.
    start, scores = now(), []
    for x in batch.inputs:
        output = first_tensor(twin(x.to(device)), "the model")
        if batch.labels is None:
            batch.labels = output if score else _answers(output)
        values = torch.as_tensor((score or _accuracy)(output, batch.labels.to(device)))
        if values.shape != (len(x),):
            raise InputError(
                f"score must return one value per sample, ({len(x)},), got {tuple(values.shape)}"
            )
        scores.append(values.cpu().double())
        require_finite("the score", scores[-1])
    trial.seconds.append(now() - start)
    trial.scores.append(torch.stack(scores, 1))


def _answers(output: Tensor) -> Tensor:
    if output.ndim != 2 or output.shape[1] < 2:
        raise InputError(
            f"accuracy needs an output of shape (batch, classes), got {tuple(output.shape)}; "
            "pass score=, a function of the output and the labels with one value per sample"
        )
    return output.argmax(1)


def _accuracy(output: Tensor, labels: Tensor) -> Tensor:
    answers = _answers(output)
    if labels.is_floating_point() or labels.shape != answers.shape:
        raise InputError(
            f"accuracy needs one class index per sample, got {labels.dtype} of shape "
            f"{tuple(labels.shape)}; for other targets pass score="
        )
    if labels.min() < 0 or labels.max() >= output.shape[1]:
        raise InputError(
            f"the network has classes 0 to {output.shape[1] - 1}, but there are labels from "
            f"{int(labels.min())} to {int(labels.max())}"
        )
    return 100.0 * (answers == labels)


def _describe(setting: Setting) -> str:
    if not setting["steps"]:
        return "no feedback"
    parts = []
    for name, value in setting.items():
        values = torch.as_tensor(value).flatten().tolist()
        if name == "steps" or set(values) != {_NEUTRAL[name]}:
            text = ", ".join(f"{number:.3g}" for number in values)
            parts.append(f"{name}=[{text}]" if len(values) > 1 else f"{name}={text}")
    return ", ".join(parts)
