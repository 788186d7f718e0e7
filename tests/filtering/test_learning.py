import math

import pytest
import torch
from torch.testing import assert_close

from torchpc.errors import InputError
from torchpc.filtering import GeneralizedFilter, Level, learn_by_passes, learn_online

COUPLING = {"levels.0.f.weight": [[0, 0], [1.0, 0]]}
NOISE = {"levels.0.output_log_precision": 4.0}


class Offset(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bias = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x, v):
        return v + self.bias


def offset_model():
    """y = bias + cause + noise, where cause and noise each have variance 1."""
    return GeneralizedFilter([Level(g=Offset())], v0=[0], order=1)


def test_a_linear_unknown_gets_its_conjugate_posterior_and_evidence():
    y = torch.full((1, 16, 1), 3.0, dtype=torch.float64)
    before = offset_model().infer(y).free_energy.item()
    estimate = learn_by_passes(offset_model(), y, {"levels.0.g.bias": 0.5})
    information = 16 / 2 / 2  # Bins, over the variance, over the windows that share a sample.
    precision = information + 2
    assert estimate.means["levels.0.g.bias"].item() == pytest.approx(3 * information / precision)
    assert estimate.variances["levels.0.g.bias"].item() == pytest.approx(1 / precision)
    gain = (3 * information) ** 2 / precision / 2 - math.log(precision / 2) / 2
    assert estimate.free_energy[-1].item() == pytest.approx(before - gain)


def test_online_rule_is_a_damped_oscillator():
    y = torch.full((1, 16, 1), 3.0, dtype=torch.float64)
    found = learn_online(offset_model(), y, {"levels.0.g.bias": 0.5}, damping=1.0)
    # With the cause integrated out, each bin has curvature 1/2, plus its share of the prior.
    stiffness = 1 / 2 + 2 / 16
    flow = y.new_tensor([[0, 1], [-stiffness, -1]])
    rest = 1.5 / stiffness
    expected = torch.stack(
        [rest * (1 - torch.linalg.matrix_exp(flow * t)[0, 0]) for t in range(16)]
    )
    assert_close(found.values["levels.0.g.bias"][0, :, 0], expected)
    assert found.means["levels.0.g.bias"][0, -1].item() == pytest.approx(2.0)
    assert found.variances["levels.0.g.bias"][0, -1].item() == pytest.approx(1 / 6)


def test_passes_end_where_the_free_energy_is_least(linear, generator):
    y = linear().simulate(24, batch_size=2, generator=generator).y
    y[0, 5:8, 1] = torch.nan
    model = linear(coupling=-0.2, output=6.0, state=4.0)
    estimate = learn_by_passes(model, y, COUPLING | NOISE, tolerance=1e-6)
    weight, noise = model.levels[0].f.weight, model.levels[0].output_log_precision
    assert_close(weight, estimate.means["levels.0.f.weight"])
    assert_close(noise(), estimate.means["levels.0.output_log_precision"])
    assert weight[0].tolist() == [-0.25, 1] and estimate.variances["levels.0.f.weight"][0, 0] == 0
    model.gradient = "local"
    weight.requires_grad_(), noise.shift.requires_grad_()
    energy = model.infer(y).free_energy.sum() + (weight[1, 0] + 0.2) ** 2 / 2 + noise.shift**2 / 8
    on_weight, on_noise = torch.autograd.grad(energy, [weight, noise.shift])
    slopes = torch.stack([on_weight[1, 0], on_noise[0]])
    assert (slopes * estimate.covariance.diagonal().sqrt()).abs().max() < 0.02


def test_separate_estimates_equal_those_of_each_record_alone(linear, generator):
    y = torch.cat([linear(value).simulate(24, generator=generator).y for value in (-0.3, -0.7)])
    model = linear()
    both = learn_by_passes(model, y, COUPLING | NOISE, shared=False)
    assert model.levels[0].f.weight[1, 0] == -0.5
    assert both.means["levels.0.f.weight"][:, 1, 0].tolist() == pytest.approx(
        [-0.3, -0.7], abs=0.06
    )
    alone = learn_by_passes(model, y[1:], COUPLING | NOISE)
    assert_close(both.means["levels.0.f.weight"][1], alone.means["levels.0.f.weight"])
    assert_close(both.covariance[1], alone.covariance)


def test_online_learning_finds_a_parameter_and_a_precision(linear, generator):
    y = linear().simulate(96, generator=generator).y
    found = learn_online(linear(coupling=-0.2, output=6.0), y, COUPLING | NOISE)
    assert found.means["levels.0.f.weight"][0, -1, 1, 0].item() == pytest.approx(-0.5, abs=0.04)
    assert found.values["levels.0.output_log_precision"][0, -1].item() == pytest.approx(8, abs=0.6)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"levels.0.f.wieght": 1.0}, "choose from .*levels.0.f.weight"),
        ({"levels.0.x0": 1.0}, "unknown tensor to learn"),
        ({"levels.0.f.weight": [1.0, 1.0]}, r"have shape \(2, 2\)"),
        ({"levels.0.f.weight": -1.0}, "must be zero or positive"),
        ({}, "at least one entry"),
    ],
)
def test_wrong_priors_are_refused(priors, message, linear):
    with pytest.raises(InputError, match=message):
        learn_by_passes(linear(), torch.zeros(1, 8, 4), priors)
