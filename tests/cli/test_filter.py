import sys

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchpc.cli.filter
from torchpc.cli import main
from torchpc.data.files.writing import write_csv
from torchpc.data.synthetic.bumps import posner_trial
from torchpc.models import Posner

MODULE = """
from torchpc.filtering import GeneralizedFilter, Level

def build(noise=0.0):
    return GeneralizedFilter([Level(g=lambda x, v: v, output_log_precision=noise)], v0=[0], order=2)
"""


def test_posterior_in_chunks_equals_the_model_on_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(torchpc.cli.filter, "CHUNK", 11)
    y = posner_trial()[:23]
    y[12, 2] = torch.nan
    np.save(tmp_path / "trial.npy", y.numpy())
    main(["filter", "model=posner", f"input={tmp_path / 'trial.npy'}", f"out={tmp_path / 'out'}"])
    found, expected = pd.read_csv(tmp_path / "out/posterior.csv"), Posner().infer(y[None])
    assert_allclose(found["time"], np.arange(23) / 100)
    assert_allclose(found["level1_state2_mean"], expected.states[0][0, :, 1], atol=1e-9)
    assert_allclose(found["level1_cause3_variance"], expected.cause_variances[0][0, :, 2])
    assert_allclose(found["prediction_3"], expected.prediction[0, :, 2], atol=1e-9)
    assert found["free_energy"].sum() == pytest.approx(expected.free_energy.item())


def test_columns_named_as_the_model_expects_are_put_in_its_order(tmp_path):
    left, right, cue = posner_trial()[10:20].T
    write_csv(tmp_path / "trial.csv", {"Cue": cue, "run": left, "right": right, "left": left})
    main(["filter", "model=posner", f"input={tmp_path / 'trial.csv'}", f"out={tmp_path / 'out'}"])
    found = pd.read_csv(tmp_path / "out/posterior.csv")["level1_cause3_mean"]
    assert_allclose(
        found, Posner().infer(posner_trial()[None, 10:20]).causes[0][0, :, 2], atol=1e-9
    )


def test_own_model_with_a_prior_from_the_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own_filter.py").write_text(MODULE)
    write_csv("signal.csv", {"t": np.arange(24) / 4, "y": [3.0] * 24, "guess": [1.0] * 24})
    model = ["model=custom", "model._target_=own_filter.build", "+model.noise=1.0"]
    main(["filter", *model, "input=signal.csv", "columns.cause_prior=guess", "out=out"])
    last = pd.read_csv("out/posterior.csv").iloc[-1]
    assert last["level1_cause1_mean"] == pytest.approx((3 * np.e + 1) / (np.e + 1))
    assert last["time"] == 5.75


@pytest.mark.parametrize(
    ("shape", "message"),
    [((16, 3), "returns 2 values, but"), ((4, 2), "fewer than the embedding window")],
)
def test_a_signal_that_does_not_fit_gets_one_line(tmp_path, mistake, shape, message):
    np.save(tmp_path / "y.npy", np.zeros(shape))
    assert message in mistake("filter", f"input={tmp_path / 'y.npy'}", f"out={tmp_path / 'out'}")
