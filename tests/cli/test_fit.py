import json
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from torchpc.behavior import saim_observer, wta_observer
from torchpc.cli import main
from torchpc.data.files.writing import write_csv

TRUTH = {"gain": 5.0, "time_scale": 0.02, "non_decision_time": 0.3, "non_decision_spread": 0.04}
FIXED = {"leak": 0.0, "urgency": 0.05}
QUICK = [f"model.wta.parameters.{name}={value}" for name, value in FIXED.items()]
QUICK += ["model.wta.simulated_trials=600", "columns.condition=coh"]


def write_trials(path, per_second=1):
    trials = wta_observer(FIXED).simulate([0, 0.2, 0.5], TRUTH, trials=200)
    times = (trials.reaction_time.round(3) * per_second).round(3).tolist()
    columns = {
        "RT": ["", *times[1:]],
        "correct": trials.correct.astype(int),
        "coh": trials.condition,
        "subject": ["a"] * 598 + ["brief"] * 2,
    }
    write_csv(path, columns)
    return f"input={path}"


def run(out, *arguments):
    main(["fit", f"out={out}", *arguments])
    return json.loads((out / "fit.json").read_text())


def test_fit_recovers_parameters_in_either_unit(tmp_path):
    seconds, milliseconds = (
        run(tmp_path / unit, write_trials(tmp_path / f"{unit}.csv", scale), *QUICK, "bootstrap=20")
        for unit, scale in [("s", 1), ("ms", 1000)]
    )
    assert seconds == milliseconds
    assert seconds["parameters"]["gain"] == pytest.approx(TRUTH["gain"], rel=0.25)
    assert seconds["intervals"].keys() == TRUTH.keys()
    assert (seconds["trials"], seconds["left_out"]) == (599, {"no response": 1})
    for row in seconds["conditions"]:
        assert row["fitted_mean_rt"] == pytest.approx(row["observed_mean_rt"], abs=0.04)
        assert row["fitted_accuracy"] == pytest.approx(row["observed_accuracy"], abs=0.08)
    assert "no response: 1" in (tmp_path / "s" / "report.html").read_text()


def test_several_models_and_participants(tmp_path):
    result = run(
        tmp_path / "out",
        write_trials(tmp_path / "trials.csv"),
        "model=[diffusion,wta]",
        *QUICK,
        "model.wta.parameters.gain=5.0",
        "model.diffusion.simulated_trials=500",
        "model.diffusion.parameters.gain=1.0",
        "columns.participant=subject",
        "bootstrap=0",
    )
    assert result["model"] == result["participants_comparison"]["winner"] == "wta"
    assert [row["model"] for row in result["comparison"]["ranking"]] == ["wta", "diffusion"]
    assert [one["trials"] for one in result["participants"].values()] == [597, 2]
    assert "trials or more" in result["participants"]["brief"]["error"]


def test_saim_with_the_users_displays(tmp_path):
    displays = {"plain": [["+", 4, 4]], "faint": [["+", 4, 4, 0.7]]}
    truth = TRUTH | {"time_scale": 0.001}
    del truth["gain"]
    observer = saim_observer("em", {"noise": 1.0}, displays=displays, size=9)
    trials = observer.simulate(list(displays), truth, trials=50)
    columns = {"rt": trials.reaction_time, "correct": trials.correct, "condition": trials.condition}
    write_csv(tmp_path / "trials.csv", columns)
    result = run(
        tmp_path / "out",
        f"input={tmp_path / 'trials.csv'}",
        "model=em_saim",
        "displays={plain:[['+',4,4]],faint:[['+',4,4,0.7]]}",
        *(
            f"model.em_saim.{key}"
            for key in ("size=9", "parameters.noise=1.0", "simulated_trials=200")
        ),
        "bootstrap=0",
    )
    assert result["parameters"]["time_scale"] == pytest.approx(0.001, rel=0.2)


def test_the_users_own_observer(tmp_path, monkeypatch):
    (tmp_path / "my_module.py").write_text(
        "from torchpc.behavior import wta_observer\n"
        "def my_observer(name):\n"
        f"    return wta_observer({FIXED | {'gain': 5.0}}, name=name, simulated_trials=500)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    own = ["~model", "+model.mine._target_=my_module.my_observer", "columns.condition=coh"]
    result = run(tmp_path / "out", write_trials(tmp_path / "trials.csv"), *own, "bootstrap=0")
    assert result["model"] == "mine"
    assert result["parameters"]["time_scale"] == pytest.approx(TRUTH["time_scale"], rel=0.15)


@pytest.mark.parametrize(
    ("preset", "make"),
    [("wta", wta_observer), ("em_saim", saim_observer), ("pe_saim", lambda: saim_observer("pe"))],
)
def test_presets_show_the_python_defaults(preset, make):
    config = OmegaConf.load(Path(__file__).parents[2] / "configs/fit/model" / f"{preset}.yaml")
    observer = make()
    assert config.parameters == observer.fixed | {k: list(v) for k, v in observer.free.items()}
    assert (config.simulated_trials, config.get("grid")) == (
        observer.simulated_trials,
        observer.grid,
    )
