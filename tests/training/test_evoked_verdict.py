import json

import numpy as np
import pandas as pd
import pytest
import torch

from torchpc.cli import main
from torchpc.data import Waveforms, from_onsets
from torchpc.errors import InputError
from torchpc.models import HierarchicalPCEvoked
from torchpc.training.tasks.evoked.data import SyntheticEvokedDataModule
from torchpc.training.tasks.evoked.verdict import judge_waveforms

TIMES = np.arange(-100.0, 700, 4)


def bump(center, width):
    return np.exp(-(((TIMES - center) / width) ** 2) / 2)


def erp(delay=0.0, n1=1.0, p3=1.0):
    """Overlapping components, none of which has the model's shape."""
    early = 2 * bump(70 + delay, 14) - 5 * bump(115 + delay, 20) + 3 * bump(180 + delay, 28)
    return n1 * early + p3 * 6 * bump(450 + delay, 60)


def drift(*shape):
    walk = np.random.default_rng(shape).normal(size=(*shape, len(TIMES))).cumsum(-1)
    return (walk - walk.mean(-1, keepdims=True)) / 6


def group(*conditions, people=16, noise=0.3):
    sizes = np.linspace(0.6, 1.4, people)[:, None, None]
    values = sizes * np.array(conditions) + noise * drift(people, len(conditions))
    return Waveforms.of_participants(values, TIMES, "abc"[: len(conditions)])


def only(waveforms, **options):
    (contrast,) = judge_waveforms(waveforms, **{"late": False} | options).contrasts
    return contrast.comparison


@pytest.mark.parametrize(
    ("second", "options", "verdict"),
    [
        (1.5 * erp(), {}, "scaling"),
        (erp(delay=16), {}, "latency"),
        (erp(), {}, "no_difference"),
        (erp(), {"noise": 4.0, "people": 6}, "undecided"),
        (1.5 * erp(), {"people": 3}, "undecided"),
        (erp() - 3 * bump(290, 25), {}, "unexplained"),
        (erp(), {"noise": 0.0}, "no_difference"),
        (0 * erp(), {"noise": 0.0}, "unexplained"),
        (erp() + 2, {}, "unexplained"),
        (-erp(), {}, "unexplained"),
        (1.5 * erp(delay=16), {}, "undecided"),
    ],
)
def test_each_kind_of_change_gets_its_verdict(second, options, verdict):
    assert only(group(erp(), second, **options)).verdict == verdict


@pytest.mark.parametrize("account", ["precision", "scaling"])
def test_the_models_own_changes_are_named(account):
    data = SyntheticEvokedDataModule(account=account, precision=0.1, stretch=4)
    data.setup()
    found = only(data.waveforms)
    assert (found.verdict, found.stretch) == (account, pytest.approx(4, rel=0.1))
    assert found.explained(account) > 0.9
    if account == "precision":
        assert found.values["precision"].low < 0.1 < found.values["precision"].high


@pytest.mark.parametrize(
    "options",
    [
        {"circuit": {"step_size": 2.0, "interval": 2.0, "relay_leak": [0.4, 0.5]}},
        {"circuit": {"error_leak": 4.0}, "pulse": {"height": 60.0}},
        {"circuit": {"error_leak": 4.0}},
    ],
)
def test_a_circuit_that_can_be_fitted_can_be_judged_by(options):
    assert only(group(erp(), erp(delay=16)), **options).verdict == "latency"


def test_a_p3_is_given_to_the_late_circuit():
    stimulus, precisions = from_onsets([0], duration=1500), torch.tensor([0, 0.01])
    late = HierarchicalPCEvoked().infer(stimulus, late_precision=precisions).late
    both = [1000 * np.interp(526 + (TIMES - 350) / 0.5, np.arange(1500), row) for row in late]
    (contrast,) = judge_waveforms(group(*both, noise=0.2)).contrasts
    assert (contrast.circuit, contrast.comparison.verdict) == ("late", "precision")
    assert contrast.comparison.values["precision"].value == pytest.approx(0.01, rel=0.4)


def test_the_order_of_conditions_and_the_unit_change_only_what_they_must():
    data = group(erp(), 1.3 * erp(delay=-6))
    swapped = Waveforms.of_participants(1e-6 * data.participants.flip(1), TIMES, "ba")
    one, other = only(data), only(swapped)
    assert one.verdict == other.verdict == "precision"
    np.testing.assert_allclose(one.point, -other.point)
    np.testing.assert_allclose(one.covariance, other.covariance)
    assert one.values["precision"].value == -other.values["precision"].value > 0
    assert one.explained("precision") == pytest.approx(other.explained("precision"))


def test_a_noisier_condition_does_not_seem_larger():
    values = erp() + np.random.default_rng(0).normal(size=(30, 2, len(TIMES))) * np.c_[[1, 20]]
    data = Waveforms.of_participants(values, TIMES, "ab")
    found = only(data)
    assert found.effects["scale"].low < 1 < found.effects["scale"].high
    assert only(Waveforms(data.values, data.times, data.names)).effects["scale"].value > 1.3


def test_components_and_conditions_are_judged_apart():
    components = {"N1": [40, 240], "P3": [300, 640]}
    found = judge_waveforms(group(erp(), erp(p3=1.6), erp(), noise=0.15), components=components)
    assert [
        (c.component, c.condition, c.circuit, c.comparison.verdict) for c in found.contrasts
    ] == [
        ("N1", "b", "early", "no_difference"),
        ("N1", "c", "early", "no_difference"),
        ("P3", "b", "late", "scaling"),
        ("P3", "c", "late", "no_difference"),
    ]
    assert found.verdict == "scaling"
    mixed = judge_waveforms(group(erp(), 1.5 * erp(), erp(delay=16)), late=False)
    assert (mixed.verdict, mixed.reason.count("latency")) == ("undecided", 1)


def test_one_persons_trials_and_separate_groups_give_the_noise():
    first, second = erp() + 2 * drift(300), erp(delay=12) + 2 * drift(70)
    (contrast,) = judge_waveforms(Waveforms.of_trials([first, second], TIMES, "ab")).contrasts
    assert (contrast.comparison.verdict, contrast.evidence[:17]) == ("latency", "300 and 70 trials")
    people = group(erp(), erp(delay=12), people=24).participants
    people[::2, 0] = people[1::2, 1] = np.nan
    assert only(Waveforms.of_participants(people, TIMES, "ab")).verdict == "latency"


def test_averages_alone_give_effects_but_no_verdict():
    found = only(Waveforms(torch.tensor(np.array([erp(), 2 * erp()])), torch.tensor(TIMES), "ab"))
    assert (found.verdict, f"{found.effects['scale']}") == ("undecided", "2")
    assert "participants" in found.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": [80, 150]}, "components must be like"),
        ({"components": {"N1": [80, 90]}}, "'N1' needs at least 8 samples"),
        ({"components": {"N1": ["80", 90]}}, "window must be"),
        ({"late": ["P3"]}, "unknown late component 'P3'"),
        ({"band": [30, 0.1]}, "band must rise"),
        ({"smallest_scale": 0.2}, "above 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        judge_waveforms(group(erp(), erp()), **options)


@pytest.mark.slow
def test_as_many_participants_as_estimated_name_the_smallest_effect_four_times_in_five():
    def study(people, seed):
        walk = np.random.default_rng(seed).normal(size=(people, 2, len(TIMES))).cumsum(-1)
        return only(Waveforms.of_participants([erp(), 1.25 * erp()] + walk / 2, TIMES, "ab"))

    needed = study(200, 0).needed["scaling"]
    share = np.mean([study(needed, seed).verdict == "scaling" for seed in range(1, 101)])
    assert share == pytest.approx(0.8, abs=0.12)


def test_the_command_judges_a_long_table(tmp_path):
    people = group(erp(), erp(delay=16), people=8).participants.numpy()
    index = pd.MultiIndex.from_product([range(8), [0, 1], TIMES], names=["VP", "Rare", "Time"])
    pd.DataFrame({"Fz": people.ravel(), "Cz": 0.5}, index).to_csv(tmp_path / "long.csv")
    data = [f"data.path={tmp_path / 'long.csv'}", "data.channels=[Fz]", "data.window=[0,300]"]
    data += ["data.condition_column=Rare", "data.participant_column=VP", "trainer.max_epochs=1"]
    main(["train", "model=evoked", "data=files", *data, f"out={tmp_path / 'run'}"])
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    (contrast,) = metrics["contrasts"]
    assert (metrics["verdict"], contrast["window"]) == ("latency", [0, 300])
    assert contrast["effects"]["delay"]["low"] < 16 < contrast["effects"]["delay"]["high"]
    assert {"better_account", "log_likelihood_ratio", "accounts"} < metrics.keys()
    assert "Verdict: latency" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
