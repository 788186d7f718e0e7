"""Each mistake gets a message that names its cause."""

import warnings

import pytest
import torch
from torch import nn

from torchpc.errors import DivergenceError, InputError
from torchpc.models.architectures import mlp
from torchpc.nn.pc_network import PCNetwork


def network(**options):
    return PCNetwork(mlp((5,), 3, widths=(6, 4)), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps must be"),
        ({"step_size": 0}, "step_size must be positive"),
        ({"method": "bp"}, "choose from pc, epc, ipc, backprop"),
        ({"output": "ce"}, "choose from mse, cross_entropy"),
        ({"momentum": 1.0}, "below 1"),
        ({"nudging": "both"}, "centered"),
        ({"method": "ipc", "tolerance": 0.1}, "remove tolerance"),
        ({"precision": [1, 2]}, r"one entry per block \(3\)"),
        ({"precision": -1.0}, "precision must be positive"),
        ({"learn": ("gain",)}, "choose from precision, feedback"),
        ({"precision": [1, 1, [1, 2, 3]], "output": "cross_entropy"}, "must be one number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        network(**options)


def test_bad_blocks():
    for blocks in ([], nn.Linear(2, 2), [torch.tanh]):
        with pytest.raises(InputError, match="list of one or more torch modules"):
            PCNetwork(blocks)
    with pytest.raises(InputError, match="feedback weights for Conv1d"):
        PCNetwork([nn.Conv1d(2, 2, 1)], learn=("feedback",))
    with pytest.raises(InputError, match="GRU returned a tuple"):
        PCNetwork([nn.GRU(2, 2)]).infer(torch.zeros(1, 3, 2))
    with pytest.raises(InputError, match=r"precision 1 has shape \(6,\)"):
        network(precision=[1, [1] * 6, 1]).infer(torch.zeros(2, 5))


@pytest.mark.parametrize("options", [{}, {"method": "backprop"}, {"compile": True}])
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.zeros(2, 4), torch.zeros(2, 3), r"block 0 cannot take an input of shape \(2, 4\)"),
        (torch.zeros(0, 5), torch.zeros(0, 3), "batch of one or more"),
        (torch.full((2, 5), torch.nan), torch.zeros(2, 3), "the input contains NaN"),
        (torch.zeros(2, 5), torch.full((2, 3), torch.inf), "the target contains an infinite"),
        (torch.zeros(2, 5), torch.zeros(2, 1), r"the target has shape \(2, 1\)"),
        (torch.zeros(2, 5), torch.zeros(2), "or integer labels"),
        (torch.zeros(2, 5), torch.tensor([0, 1, 2]), r"labels of shape \(2,\)"),
        (torch.zeros(2, 5), torch.tensor([0, 3]), "label 3 is out of range"),
        (torch.zeros(2, 5), [0, 1], "the target must be a tensor"),
    ],
)
def test_bad_batches(options, x, y, message):
    with pytest.raises(InputError, match=message):
        network(**options).loss(x.double(), y)


def test_bad_masks_and_states():
    net, x, y = network(output="cross_entropy"), torch.zeros(2, 5), torch.tensor([0, 1])
    with pytest.raises(InputError, match="does not broadcast"):
        net.infer(x, y, free_input=torch.ones(4, dtype=torch.bool))
    with pytest.raises(InputError, match="boolean tensor"):
        net.infer(x, y, free_input=torch.ones(5))
    with pytest.raises(InputError, match="all of a sample's classes"):
        net.infer(x, y, free_target=torch.tensor([True, False, False]))
    with pytest.raises(InputError, match="state has the shapes"):
        net.infer(x[:1], y[:1], state=net.infer(x, y).state)


@pytest.mark.parametrize("steps", [8, 2000])
@pytest.mark.parametrize("method", ["pc", "epc", "ipc"])
def test_divergence_is_reported_even_while_finite(method, steps):
    net = network(step_size=5.0, steps=steps, method=method)
    x, y = torch.randn(2, 5), torch.randn(2, 3)
    for call in (net.infer, lambda x, y: list(net.losses(x, y))):
        with pytest.raises(DivergenceError, match=r"PCNetwork.* step \d+.*lower step_size"):
            call(x, y)


@pytest.mark.parametrize("options", [{}, {"method": "backprop"}, {"tolerance": 0.1}])
def test_blown_up_weights_are_not_blamed_on_the_step_size(options):
    net = network(**options)
    net.blocks[1][0].weight.data[0, 0] = torch.nan
    with pytest.raises(DivergenceError, match="lower the learning rate"):
        net.loss(torch.randn(2, 5), torch.randn(2, 3))


@pytest.mark.parametrize("method", ["pc", "epc"])
def test_a_rising_energy_warns_just_beyond_the_stable_step(method):
    blocks, x, y = [nn.Identity(), nn.Linear(1, 1, bias=False)], torch.zeros(1, 1), torch.ones(1, 1)
    nn.init.constant_(blocks[1].weight, 3.0)
    limit = 2 / (1 + 3.0**2)
    with warnings.catch_warnings(action="error"):
        PCNetwork(blocks, method=method, step_size=0.98 * limit).loss(x, y)
    with pytest.warns(RuntimeWarning, match="raised the energy"):
        PCNetwork(blocks, method=method, step_size=1.02 * limit).loss(x, y)
