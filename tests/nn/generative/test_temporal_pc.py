"""TemporalPC against the recursion that it has on a linear system, and against Kalman's."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchpc import InputError
from torchpc.models import temporal_mlp
from torchpc.nn import TemporalPC

P, Q = torch.tensor([1.0, 2.0, 0.5]).double(), torch.tensor([3.0, 1.0]).double()


@pytest.fixture
def net():
    torch.manual_seed(0)
    modules = nn.Linear(3, 3, bias=False), nn.Linear(3, 2, bias=False)
    precisions = {"transition_precision": P, "observation_precision": Q}
    return TemporalPC(*modules, state_size=3, steps=120, momentum=0.6, **precisions).double()


@pytest.fixture
def y():
    y = torch.randn(2, 6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    y[0, 2], y[1, 4, 0] = torch.nan, torch.nan
    return y


def recursion(net, y):
    """z = (P + C' Q C)^-1 (P A z_before + C' Q y), with Q = 0 where y is missing."""
    a, c = net.transition.weight.detach(), net.observation.weight.detach()
    states = [y.new_zeros(len(y), 3)]
    for sample in y.unbind(1):
        weighted = c.T * (Q * ~sample.isnan())[:, None]
        drive = P * (states[-1] @ a.T) + (weighted @ sample.nan_to_num()[..., None])[..., 0]
        states.append(torch.linalg.solve(P.diag() + weighted @ c, drive))
    return torch.stack(states, 1)


def test_it_follows_the_closed_form_through_gaps(net, y):
    result, states = net.infer(y), recursion(net, y)
    assert_close(result.states, states[:, 1:], rtol=0, atol=1e-10)
    assert_close(result.estimates, net.observation(states[:, 1:]))
    assert_close(result.predictions, net.observation(net.transition(states[:, :-1])))
    assert_close(net.infer(y.nan_to_num(9), missing=y.isnan()).states, result.states)


def test_it_continues_from_a_state_and_forecasts_as_it_bridges(net, y):
    whole, first = net.infer(y), net.infer(y[:, :3])
    assert torch.equal(net.infer(y[:, 3:], state=first.state).states, whole.states[:, 3:])
    bridged = net.infer(torch.full_like(y, torch.nan), state=whole.state).estimates
    assert_close(net.forecast(whole.state, 6), bridged)


def test_each_module_learns_from_its_own_input_and_error(net, y):
    states = recursion(net, y)
    before, z = states[:, :-1].flatten(0, 1), states[:, 1:].flatten(0, 1)
    moved = P * (z - net.transition(before))
    seen = Q * (y.flatten(0, 1) - net.observation(z)).nan_to_num()
    net.loss(y).backward()
    assert_close(net.transition.weight.grad, -moved.T @ before / 12)
    assert_close(net.observation.weight.grad, -seen.T @ z / 12)


def test_the_stretches_continue_each_other(net, y):
    net.updates_per_batch = 3
    energies = net.infer(y).energy.sum(2).view(2, 3, 2).mean((0, 2))
    assert_close(torch.stack(list(net.losses(y))), energies)


def test_the_ready_made_state_starts_as_a_delay_line():
    y = torch.arange(1.0, 9).view(1, 4, 2)
    state = temporal_mlp(2, state_size=6, steps=100).infer(y).state
    assert_close(state, torch.tensor([[7.0, 8, 5, 6, 3, 4]]) / 2)  # Equal precisions halve it.


def test_the_step_follows_the_weights(net, y):
    with torch.no_grad():
        net.observation.weight *= 1000
    assert_close(net.infer(y.nan_to_num()).estimates, y.nan_to_num(), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("message", "mistake"),
    {
        r"shape \(batch, time, channels\)": lambda net, y: net.infer(y[0]),
        r"infinite value at index \(0, 2, 0\)": lambda net, y: net(y.nan_to_num(torch.inf)),
        r"state must have shape \(2, 3\)": lambda net, y: net.infer(y, state=torch.zeros(1, 3)),
        "floating-point": lambda net, y: net(y.long()),
        r"z -> y predicts shape|has shape": lambda net, y: net(y[..., :1]),
        "needs a step_size": lambda net, y: temporal_mlp(2, compile=True),
    }.items(),
)
def test_mistakes_are_named(net, y, message, mistake):
    with pytest.raises(InputError, match=message):
        mistake(net, y)
