"""The hand-written rules against autograd, and the policy for stateful and random layers."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from tests.nn.pc_network import naive
from torchpc.energy.fast.plan import Plan
from torchpc.nn.pc_network import PCNetwork, Residual, Scale


class Opaque(nn.Sequential):
    """A subclass may do anything, so it is left to autograd."""


EXPLICIT = {
    "identity": nn.Identity,
    "scale": lambda: Scale(-0.7),
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "relu": lambda: nn.ReLU(inplace=True),
    "leaky_relu": lambda: nn.LeakyReLU(0.2, inplace=True),
    "gelu": nn.GELU,
    "gelu_tanh": lambda: nn.GELU("tanh"),
    "silu": lambda: nn.SiLU(inplace=True),
    "reshape": lambda: nn.Sequential(nn.Flatten(2), nn.Unflatten(1, (2, 2))),
    "linear_on_tokens": lambda: nn.Linear(6, 5),
    "two_linears": lambda: nn.Sequential(nn.Linear(6, 5, bias=False), nn.Tanh(), nn.Linear(5, 2)),
    "strided": lambda: nn.Conv2d(4, 6, (3, 2), stride=2, padding=(1, 0), groups=2, bias=False),
    "same": lambda: nn.Conv2d(4, 2, 3, dilation=2, padding="same"),
    "valid": lambda: nn.Conv2d(4, 2, 2, padding="valid"),
    "max_pool": lambda: nn.MaxPool2d(2, ceil_mode=True),
    "overlapping_pool": lambda: nn.MaxPool2d(3, 2, 1),
    "average_pool": lambda: nn.AvgPool2d(3, 2, 1, count_include_pad=False),
    "adaptive_pool": lambda: nn.AdaptiveAvgPool2d((3, 4)),
    "global_pool": lambda: nn.AdaptiveAvgPool2d(1),
    "residual": lambda: Residual(nn.ReLU(inplace=True), nn.Conv2d(4, 4, 3, padding=1)),
}
BY_AUTOGRAD = {
    "reflect": lambda: nn.Conv2d(4, 2, 3, padding=1, padding_mode="reflect"),
    "elu": lambda: nn.ELU(inplace=True),
    "norm": lambda: nn.GroupNorm(2, 4),
    "weight_norm": lambda: parametrizations.weight_norm(nn.Linear(6, 3)),
    "pruned": lambda: prune.l1_unstructured(nn.Linear(6, 3), "weight", 0.5),
}


def around(layer):
    first, x = nn.Conv2d(2, 4, 1), torch.randn(3, 2, 7, 6)
    last = nn.Sequential(nn.Flatten(), nn.Linear(layer(first(x))[0].numel(), 2))
    return [first, layer, last], x, torch.randn(3, 2)


@pytest.mark.parametrize("name", [*EXPLICIT, *BY_AUTOGRAD])
def test_fast_path_and_autograd_path_match_the_naive_version(name):
    blocks, x, y = around((EXPLICIT | BY_AUTOGRAD)[name]())
    plan = Plan()
    plan.rule(nn.Sequential(*blocks))
    assert bool(plan.by_autograd) == (name in BY_AUTOGRAD)
    expected = naive.local_gradients(blocks, x, naive.relax(blocks, x, y, 4, 0.1), y)
    for version in (blocks, [Opaque(block) for block in blocks]):
        found = naive.gradients(PCNetwork(version, steps=4).loss(x, y), blocks)
        assert_close(found, expected, rtol=1e-9, atol=1e-13)


def test_fast_path_saves_only_the_finished_gradients():
    blocks, x, y = around(nn.Tanh())
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        PCNetwork(blocks, steps=20).loss(x, y)
    assert len(saved) == 4


def test_shared_and_frozen_weights():
    shared, last = nn.Linear(4, 4), nn.Linear(4, 2)
    blocks, x, y = (
        [shared, nn.Sequential(nn.Tanh(), shared), last],
        torch.randn(5, 4),
        torch.randn(5, 2),
    )
    expected = naive.local_gradients(blocks, x, naive.relax(blocks, x, y, 8, 0.1), y)
    last.weight.requires_grad_(False)
    PCNetwork(blocks).loss(x, y).backward()
    assert last.weight.grad is None
    assert_close(
        [shared.weight.grad, shared.bias.grad, last.bias.grad], [*expected[:2], expected[3]]
    )


def test_tokens_in_and_a_label_per_position_out():
    blocks = [nn.Embedding(9, 4), nn.Sequential(nn.Conv1d(5, 3, 1), nn.Tanh()), nn.Linear(4, 6)]
    x, labels = torch.randint(9, (2, 5)), torch.randint(3, (2, 6))
    hidden = naive.relax(blocks, x, labels, 8, 0.1, output="cross_entropy")
    found = naive.gradients(PCNetwork(blocks, output="cross_entropy").loss(x, labels), blocks)
    assert_close(found, naive.local_gradients(blocks, x, hidden, labels, output="cross_entropy"))


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "epc"}, {"method": "ipc"}, {"nudging": "centered"}, {"tolerance": 0.01}],
)
def test_running_statistics_update_once_per_batch(options):
    stateful = nn.Sequential(parametrizations.spectral_norm(nn.Linear(6, 5)), nn.BatchNorm1d(5))
    net = PCNetwork([nn.Linear(4, 6), stateful, nn.Linear(5, 2)], **options)
    twin, x = copy.deepcopy(net), torch.randn(8, 4)
    twin(x)
    for loss in net.losses(x, torch.randn(8, 2)):
        loss.backward()
    assert_close(net.state_dict(), twin.state_dict())


def test_batch_norm_uses_the_statistics_of_the_moving_states():
    blocks, x, y = around(nn.BatchNorm2d(4))
    expected = naive.local_gradients(blocks, x, naive.relax(blocks, x, y, 8, 0.1), y)
    assert_close(naive.gradients(PCNetwork(blocks).loss(x, y), blocks), expected)


class Mask(nn.Module):
    def __init__(self, mask):
        super().__init__()
        self.mask = mask

    def forward(self, x):
        return x * self.mask


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_one_dropout_mask_per_relaxation(tolerance):
    first, last, x, y = nn.Linear(4, 6), nn.Linear(6, 2), torch.randn(9, 4), torch.randn(9, 2)
    torch.manual_seed(1)
    mask, next_draw = nn.Dropout()(torch.ones(9, 6)), torch.rand(1)
    torch.manual_seed(1)
    steps = 300 if tolerance else 8
    net = PCNetwork([first, nn.Sequential(nn.Dropout(), last)], steps=steps, tolerance=tolerance)
    result = net.infer(x, y)
    assert torch.rand(1) == next_draw
    (taken,) = result.steps.unique().tolist()
    expected = naive.relax([first, nn.Sequential(Mask(mask), last)], x, y, taken, 0.1)
    assert_close(result.states[0], expected[0])


def test_float32_tanh_shortcut_is_accurate():
    x = torch.cat([torch.linspace(-12, 12, 100_001), torch.tensor([-3e38, 3e38])]).float()
    rule = torch.no_grad()(Plan().rule(nn.Tanh()))
    assert_close(rule(x).output.double(), x.double().tanh(), rtol=0, atol=2e-7)
