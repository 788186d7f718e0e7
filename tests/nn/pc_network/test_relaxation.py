"""States and gradients against closed forms, a naive version and backprop."""

from itertools import pairwise

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.nn.pc_network import naive
from torchpc.models.architectures import mlp
from torchpc.nn.pc_network import PCNetwork


def linear_net(*sizes):
    return [nn.Linear(a, b, bias=False) for a, b in pairwise(sizes)]


def problem(output="mse"):
    y = torch.randn(7, 3) if output == "mse" else torch.randint(3, (7,))
    return mlp((5,), 3, widths=(6, 4, 5)), torch.randn(7, 5), y


@pytest.mark.parametrize("method", ["pc", "epc"])
def test_linear_equilibrium_is_the_gaussian_posterior(method):
    blocks, x, y = linear_net(4, 5, 6, 3), torch.randn(7, 4), torch.randn(7, 3)
    w1, w2, w3 = (block.weight.detach() for block in blocks)
    p1, p2, p3 = 0.5, 2.0, 1.5
    net = PCNetwork(
        blocks, method=method, steps=5000, step_size=0.3, tolerance=1e-11, precision=[p1, p2, p3]
    )
    result = net.infer(x, y)
    covariance = torch.eye(3) / p3 + w3 @ w3.T / p2 + w3 @ w2 @ w2.T @ w3.T / p1
    miss = y - x @ (w3 @ w2 @ w1).T
    pull = torch.linalg.solve(covariance, miss.T).T
    assert result.converged.all()
    assert_close(result.energy.sum(1), (miss * pull).sum(1) / 2)
    assert_close(result.errors, (pull @ w3 @ w2 / p1, pull @ w3 / p2, pull / p3))
    assert_close(result.states[0], x @ w1.T + pull @ w3 @ w2 / p1)


def test_moves_below_float32_s_resolution_still_teach_the_first_block():
    blocks, x, y = problem()
    net = PCNetwork(blocks, steps=3, step_size=0.002)
    expected = naive.local_gradients(blocks, x, naive.relax(blocks, x, y, 3, 0.002), y)[0]
    found = naive.gradients(net.float().loss(x.float(), y.float()), blocks)[0]
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_too_few_steps_leave_the_first_blocks_untaught_with_a_warning():
    blocks, x, y = problem()
    with pytest.warns(UserWarning, match="first 2 of 4 blocks"):
        net = PCNetwork(blocks, steps=1)
    net.loss(x, y).backward()
    assert [bool(next(block.parameters()).grad.any()) for block in blocks] == [
        False,
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("method", ["pc", "epc"])
def test_small_hidden_errors_survive_autocast(method):
    blocks, x, y = problem()
    net = PCNetwork(blocks, method=method, step_size=0.02).float()
    x, y = x.bfloat16(), y.float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        loss = net.loss(x, y)
    expected = naive.gradients(net.loss(x.float(), y), blocks)
    for found, wanted in zip(naive.gradients(loss, blocks), expected, strict=True):
        assert (found - wanted).norm() < 0.05 * wanted.norm()


@pytest.mark.filterwarnings("ignore:in 2 steps")
@pytest.mark.parametrize("method", ["pc", "epc"])
@pytest.mark.parametrize("output", ["mse", "cross_entropy"])
@pytest.mark.parametrize(("steps", "momentum"), [(2, 0.0), (6, 0.0), (6, 0.6)])
def test_every_path_matches_the_naive_version(method, output, steps, momentum):
    blocks, x, y = problem(output)
    relax = naive.relax if method == "pc" else naive.relax_errors
    hidden = relax(blocks, x, y, steps, 0.2, momentum, output=output)
    expected = naive.local_gradients(blocks, x, hidden, y, output=output)
    options = {"method": method, "output": output, "momentum": momentum}
    # An unreachable tolerance sends `loss` down the plain path.
    for tolerance in (None, 1e-300):
        net = PCNetwork(blocks, steps=steps, step_size=0.2, tolerance=tolerance, **options)
        loss = net.loss(x, y)
        assert_close(list(net.infer(x, y).states[:-1]), hidden)
        assert_close(loss, naive.energy(blocks, x, hidden, y, output) / len(x))
        assert_close(naive.gradients(loss, blocks), expected, rtol=1e-9, atol=1e-13)


def test_weak_output_precision_gives_backprop():
    blocks, x, y = problem()
    net = PCNetwork(blocks, steps=400, step_size=0.3, precision=[1, 1, 1, 1e-6])
    found = [gradient * 1e6 for gradient in naive.gradients(net.loss(x, y), blocks)]
    expected = naive.gradients((y - net(x)).square().sum() / 14, blocks)
    assert_close(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("output", ["mse", "cross_entropy"])
def test_backprop_twin(output):
    blocks, x, y = problem(output)
    net = PCNetwork(blocks, method="backprop", output=output, learn=("precision", "feedback"))
    expected = naive.output_loss(nn.Sequential(*blocks)(x), y, output) / 7
    assert_close(net.loss(x, y), expected)
    assert_close(naive.gradients(net.loss(x, y), blocks), naive.gradients(expected, blocks))
    assert sum(p.requires_grad for p in net.parameters()) == 8


def test_pc_and_error_based_pc_reach_one_equilibrium():
    blocks, x, y = problem()
    pc, epc = (
        PCNetwork(blocks, method=method, steps=2000, step_size=0.3, tolerance=1e-10).infer(x, y)
        for method in ("pc", "epc")
    )
    assert_close(pc.states, epc.states)
    assert (epc.steps < pc.steps).all()


def test_each_sample_stops_as_it_would_alone():
    blocks, x, y = problem()
    y = y * torch.logspace(-1, 2, 7)[:, None]
    net = PCNetwork(blocks, steps=500, step_size=0.1, tolerance=1e-3)
    result = net.infer(x, y)
    assert result.steps.unique().numel() > 3
    for row, steps in enumerate(result.steps.tolist()):
        hidden = naive.relax(blocks, x[[row]], y[[row]], steps, 0.1)
        assert_close([state[[row]] for state in result.states[:-1]], hidden)
    earlier = net.infer(x, y, steps=int(result.steps.min()) - 1)
    assert result.converged.all() and not earlier.converged.any()


@pytest.mark.parametrize("method", ["pc", "epc"])
def test_residual_is_the_gradient_norm_and_energy_falls(method):
    blocks, x, y = problem()
    result = PCNetwork(blocks, method=method).infer(x, y, record=True)
    hidden = [state.clone().requires_grad_() for state in result.states[:-1]]
    slopes = torch.autograd.grad(naive.energy(blocks, x, hidden, y), hidden)
    assert_close(result.residual, torch.cat(slopes, 1).norm(dim=1))
    assert_close(result.distance, result.residual / result.trace.residual[:, 0])
    assert result.trace.energy.shape == (7, 9, 4)
    assert (result.trace.energy.sum(2).diff() < 0).all()


@pytest.mark.parametrize("method", ["pc", "epc"])
@pytest.mark.parametrize("free_input", [False, True])
def test_continuing_equals_one_run(method, free_input):
    blocks, x, y = problem()
    net = PCNetwork(blocks, method=method, momentum=0.5)
    first = net.infer(x, y, steps=3, free_input=free_input)
    second = net.infer(x, y, steps=5, free_input=free_input, state=first.state)
    assert_close(second.state, net.infer(x, y, free_input=free_input).state)


def test_free_output_stays_at_the_forward_pass():
    blocks, x, _ = problem()
    net = PCNetwork(blocks)
    result = net.infer(x)
    assert_close(result.states[-1], net(x))
    assert result.energy.abs().max() == 0 and result.converged.all()


@pytest.mark.parametrize("method", ["pc", "epc"])
def test_generative_net_infers_causes_and_fills_in(method):
    blocks, causes = linear_net(2, 4, 9), torch.randn(3, 2)
    for block in blocks:
        nn.init.orthogonal_(block.weight)
    net = PCNetwork(
        blocks, method=method, steps=20_000, step_size=0.3, momentum=0.7, tolerance=1e-11
    )
    images, missing = net(causes).detach(), torch.arange(9) % 3 == 0
    damaged = images.masked_fill(missing, torch.nan)
    result = net.infer(torch.zeros(3, 2), damaged, free_input=True, free_target=missing)
    assert_close(result.input, causes)
    assert_close(result.states[-1], images)


def test_masked_input_moves_only_where_free():
    blocks, x, y = linear_net(4, 3), torch.randn(5, 4), torch.randn(5, 3)
    free, weight = torch.tensor([True, False, True, False]), blocks[0].weight.detach()
    net = PCNetwork(blocks, steps=20_000, step_size=1.0, momentum=0.8, tolerance=1e-12)
    result = net.infer(x, y, free_input=free)
    rest = y - x[:, ~free] @ weight[:, ~free].T
    assert torch.equal(result.input[:, ~free], x[:, ~free])
    assert_close(result.input[:, free], torch.linalg.lstsq(weight[:, free], rest.T).solution.T)


def test_loss_with_a_free_input_matches_the_plain_path():
    blocks, x, y = problem()
    masks = {"free_input": torch.rand(7, 5) < 0.5, "free_target": torch.rand(7, 3) < 0.3}
    tuned, plain = (PCNetwork(blocks, tolerance=t).loss(x, y, **masks) for t in (None, 1e-300))
    assert_close(naive.gradients(tuned, blocks), naive.gradients(plain, blocks), atol=1e-13, rtol=0)


@pytest.mark.parametrize("output", ["mse", "cross_entropy"])
@pytest.mark.parametrize("method", ["pc", "backprop"])
def test_unlabeled_samples_teach_nothing(output, method):
    blocks, x, _ = problem()
    labels, net = (
        torch.tensor([0, 1, 2, 1, -1, -1, -1]),
        PCNetwork(blocks, output=output, method=method),
    )
    masked = net.loss(x, labels, free_target=labels[:, None] < 0)
    assert_close(
        naive.gradients(masked * 7, blocks),
        naive.gradients(net.loss(x[:4], labels[:4]) * 4, blocks),
    )


@pytest.mark.parametrize("output", ["mse", "cross_entropy"])
def test_input_and_target_get_their_gradients(output):
    blocks, x, y = problem()
    x, y = x.requires_grad_(), y.softmax(1).requires_grad_()
    hidden = naive.relax(blocks, x, y, 8, 0.1, output=output)
    expected = torch.autograd.grad(naive.energy(blocks, x, hidden, y, output) / 7, (x, y))
    found = torch.autograd.grad(PCNetwork(blocks, output=output).loss(x, y), (x, y))
    assert_close(found, expected, rtol=1e-9, atol=1e-13)


def test_a_retained_loss_accumulates_like_any_other():
    blocks, x, y = problem()
    net = PCNetwork(blocks)
    loss = net.loss(x, y)
    loss.backward(retain_graph=True)
    once = [weight.grad.clone() for weight in net.parameters()]
    loss.backward(retain_graph=True)
    (0.5 * loss).backward()
    assert_close([weight.grad for weight in net.parameters()], [2.5 * part for part in once])
