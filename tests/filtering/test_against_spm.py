import math

import pytest
import torch
from torch.testing import assert_close

from scripts.studies.filtering import unknowns
from torchpc.data.synthetic.bumps import bump, posner_trial
from torchpc.filtering import learn_by_passes
from torchpc.models import Birdsong, Posner

MODELS = {
    "song": Birdsong,
    "song_first_order": lambda: Birdsong(variant="first_order"),
    "song_no_top_level": lambda: Birdsong(variant="no_top_level"),
    **{f"category_{song}": lambda: Birdsong(variant="category") for song in "abc"},
    **{f"posner_{target}": Posner for target in ("valid", "invalid", "both")},
    "oddball_1": lambda: Birdsong(variant="chirp"),
}


@pytest.mark.parametrize("case", ["linear", *MODELS])
def test_means_and_variances(case, spm, linear):
    expected = spm(case)
    prior = expected["true_v1"] if case == "oddball_1" else None
    posterior = MODELS.get(case, linear)().infer(expected["y"], cause_prior=prior)
    found = {
        "mean_x1": posterior.states[0],
        "mean_x2": posterior.states[-1],
        "mean_v1": posterior.causes[0],
        "var_x": posterior.state_variances[0],
        "var_v": posterior.cause_variances[0],
        "prediction": posterior.prediction,
    }
    names = found.keys() & expected.keys()
    assert len(names) >= 3
    for name in names:
        assert (found[name] - expected[name]).norm() < 1e-7 * expected[name].norm(), name


def test_oddball_learning_curve(spm):
    model = Birdsong(variant="chirp")
    priors = {"levels.0.g.glide": 1.0, "levels.0.output_log_precision": math.exp(-4)}
    for trial in range(1, 10):
        expected = spm(f"oddball_{trial}")
        estimate = learn_by_passes(
            model, expected["y"], priors, cause_prior=bump(48, 20, 4), passes=1, mean_field=True
        )
        glide, log_precision = estimate.means.values()
        assert glide.item() == pytest.approx(expected["params"].item(), abs=0.12)
        assert log_precision.item() == pytest.approx(expected["log_precision"].item(), abs=0.2)
        variance = estimate.variances["levels.0.g.glide"].item()
        assert variance == pytest.approx(expected["params_var"].item(), rel=0.25)


@pytest.mark.parametrize("sampled_noise", [False, True])
def test_learning_from_no_knowledge_converges(sampled_noise, spm, linear):
    model = linear(0.0, 0.0, output=0.0, state=0.0, sampled_noise=sampled_noise)
    estimate = learn_by_passes(model, spm("learning")["y"], unknowns(256.0), passes=32)
    f, g, output, state = estimate.means.values()
    assert estimate.converged
    assert [f[1, 0], g[0, 0]] == pytest.approx(spm("learning")["params"][0].tolist(), rel=0.05)
    if sampled_noise:
        assert [output.item(), state.item()] == pytest.approx([8, 12], abs=0.5)


def test_learning_from_the_true_noise_levels_ends_nearer_the_truth(spm, linear):
    expected = spm("learning")
    estimate = learn_by_passes(linear(0.0, 0.0), expected["y"], unknowns(1.0))
    f, g, *_ = estimate.means.values()
    truth = torch.tensor([-0.5, 0.125])
    error = (torch.stack([f[1, 0], g[0, 0]]) - truth).abs()
    assert estimate.converged
    assert (error <= (expected["params"][0] - truth).abs()).all()
    assert (error < 2 * estimate.covariance.diagonal()[:2].sqrt()).all()


@pytest.mark.parametrize("target", ["valid", "invalid", "both"])
def test_posner_stimuli(target, spm):
    assert_close(posner_trial(target), spm(f"posner_{target}")["y"][0], atol=1e-9, rtol=0)


def test_simulated_slow_attractor(spm):
    expected = spm("song")["true_x2"][:, :32]
    found = Birdsong().simulate(32, states=[(0.9, 0.8, 30)] * 2, noise=0.0).states[1]
    assert (found - expected).norm() < 0.02 * expected.norm()  # The reference has noise.


@pytest.mark.slow
def test_compiled_song(spm):
    expected = spm("song")
    with torch.no_grad():
        assert_close(Birdsong(compile=True)(expected["y"]), expected["prediction"])
