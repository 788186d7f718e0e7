"""MonteCarloPC against the moments of linear-Gaussian models."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchpc import InputError
from torchpc.nn import MonteCarloPC

MIXING = torch.tensor([[1.0, 0.0], [0.6, 0.6], [-0.3, 0.8], [0.5, -0.5]])
MEAN = torch.tensor([1.0, -1.0, 0.5, 0.0])
COVARIANCE = MIXING @ MIXING.T + torch.eye(4) / 4


def true_model(**options):
    net = MonteCarloPC([nn.Linear(2, 4)], latent_shape=2, precision=4.0, **options)
    net.graph.functions[1].load_state_dict({"weight": MIXING, "bias": MEAN})
    return net


def learned_samples(noise):
    torch.manual_seed(0)
    data = torch.distributions.MultivariateNormal(MEAN, COVARIANCE)
    precision = nn.Parameter(torch.tensor(2.0))
    net = MonteCarloPC(
        [nn.Linear(2, 4)],
        latent_shape=2,
        precision=precision,
        descent_steps=20,
        steps=40,
        step_size=0.008,
    )
    optimizer = torch.optim.Adam(net.parameters(), 0.06)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 120)
    for _ in range(120):
        optimizer.zero_grad()
        net.loss(data.sample((512,)), noise=noise).backward()
        optimizer.step()
        schedule.step()
    return net.sample(50_000)


def test_samples_have_the_moments_of_the_data_only_if_learning_was_noisy():
    samples = learned_samples(noise=1.0)
    assert_close(samples.mean(0), MEAN, rtol=0, atol=0.05)
    assert (samples.T.cov() - COVARIANCE).norm() < 0.08 * COVARIANCE.norm()
    assert (learned_samples(noise=0.0).T.cov() - COVARIANCE).norm() > 0.5 * COVARIANCE.norm()


def test_missing_values_get_their_conditional_mean_and_spread():
    torch.manual_seed(0)
    x = torch.tensor([[2.0, 0.0, torch.nan, torch.nan], [0.0, -1.0, torch.nan, torch.nan]])
    result = true_model(steps=300).infer(x, samples=4000)
    gain = COVARIANCE[2:, :2] @ COVARIANCE[:2, :2].inverse()
    spread = (COVARIANCE[2:, 2:] - gain @ COVARIANCE[:2, 2:]).diag().sqrt()
    assert_close(result.mean[:, 2:], MEAN[2:] + (x - MEAN)[:, :2] @ gain.T, rtol=0, atol=0.05)
    assert_close(result.std[:, 2:], spread.expand(2, 2), rtol=0.06, atol=0)
    assert torch.equal(result.mean[:, :2], x[:, :2])
    assert not result.std[:, :2].any()


def test_every_level_adds_its_noise_to_a_sample():
    torch.manual_seed(0)
    top, last = nn.Linear(3, 2), nn.Linear(2, 4)
    net = MonteCarloPC([top, last], latent_shape=3, precision=4.0)
    hidden = top.weight @ top.weight.T + torch.eye(2)
    for noise in (0.0, 1.0):
        expected = last.weight @ hidden @ last.weight.T + noise * torch.eye(4) / 4
        assert_close(net.sample(100_000, noise=noise).T.cov(), expected, rtol=0, atol=0.015)


def test_novelty_is_half_the_squared_mahalanobis_distance():
    x = torch.randn(5, 4)
    expected = ((x - MEAN) @ COVARIANCE.inverse() * (x - MEAN)).sum(1) / 2
    assert_close(true_model(descent_steps=200).novelty(x), expected)


def test_a_generator_repeats_the_draws():
    net, x = true_model(), torch.randn(2, 4)
    for draw in (
        lambda generator: net.sample(2, generator=generator),
        lambda generator: net.infer(x, generator=generator).states["z0"],
    ):
        one, same, other = (draw(torch.Generator().manual_seed(seed)) for seed in (0, 0, 1))
        assert torch.equal(one, same)
        assert not torch.equal(one, other)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="infinite"):
        true_model().infer(torch.full((1, 4), torch.inf))
    with pytest.raises(InputError, match="lower samples"):
        true_model().infer(torch.zeros(1, 4), samples=10**13)
    with pytest.raises(InputError, match="list of one or more modules"):
        MonteCarloPC(nn.Linear(2, 4), latent_shape=2)
