import math
import sys
from typing import NamedTuple

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchpc.dynamics import FusionWarning, Signal, flush_denormals, fuse, integrate, iterate


def charge(t, z, drive):
    return drive - z


def over_half(t, z, drive):
    return z - 0.5


def race(drive, **options):
    options = dict(steps=200, step_size=0.02, margin=over_half, stop=True) | options
    return integrate(charge, torch.zeros_like(drive), drive, **options)


@pytest.mark.parametrize("stepper", ["rk4", "dopri5"])
def test_crossing_time_and_its_gradient_match_the_closed_form(stepper):
    drive = torch.tensor([0.4, 0.6, 1.0, 3.0], dtype=torch.float64, requires_grad=True)
    solution = race(drive, stepper=stepper)
    exact = -torch.log(1 - 0.5 / drive[1:])
    assert solution.crossing[0] == math.inf
    assert solution.stopped.tolist() == [False, True, True, True]
    assert solution.steps.tolist() == [200, *(exact / 0.02).ceil().tolist()]
    torch.testing.assert_close(solution.crossing[1:], exact, atol=1e-4, rtol=0)
    (found,) = torch.autograd.grad(solution.crossing[1:].sum(), drive)
    torch.testing.assert_close(found, torch.autograd.grad(exact.sum(), drive)[0], rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("check_every", "record"), [(1, False), (7, False), (7, True), (500, False)]
)
def test_noisy_stopping_matches_a_naive_loop(check_every, record):
    drive = torch.rand(40, 3, dtype=torch.float64)
    generator = torch.Generator().manual_seed(3)
    solution = race(drive, noise=0.1, generator=generator, check_every=check_every, record=record)

    generator.manual_seed(3)
    z, crossing, path = torch.zeros_like(drive), torch.full_like(drive, math.inf), []
    for step in range(200):
        path.append(z)
        running = (z < 0.5).all(1, keepdim=True)
        kick = 0.1 * 0.02**0.5 * torch.randn(40, 3, dtype=torch.float64, generator=generator)
        new = torch.where(running, z + 0.02 * (drive - z) + kick, z)
        crossing = torch.where(
            running & (new >= 0.5), 0.02 * (step + (0.5 - z) / (new - z)), crossing
        )
        z = new
    torch.testing.assert_close(solution.state, z)
    torch.testing.assert_close(solution.crossing, crossing)
    assert 20 < solution.stopped.sum() < 40
    if record:
        torch.testing.assert_close(solution.trace, torch.stack([*path, z], 1))


def test_without_stop_every_margin_gets_its_first_crossing():
    phases = torch.tensor([[0.0, 1.0, -1.0]], dtype=torch.float64)
    sine = lambda t, z, _: z.sin() - 0.5  # noqa: E731
    solution = iterate(lambda t, z, _: z + 0.01, phases, steps=900, step_size=0.01, margin=sine)
    assert solution.crossing[0].tolist() == pytest.approx(
        [math.pi / 6, 0, math.pi / 6 + 1], abs=1e-4
    )
    assert solution.steps.item() == 900


def test_recording_thins_and_keeps_the_structure():
    class Pair(NamedTuple):
        count: torch.Tensor
        time: torch.Tensor

    solution = iterate(
        lambda t, z, _: z + 1,
        torch.zeros(2),
        steps=70,
        step_size=0.5,
        start=10.0,
        constrain=lambda t, z, _: z.clamp(max=50),
        record=lambda t, z, _: Pair(z, t.expand(2)),
        record_every=20,
    )
    assert solution.trace.count.tolist() == [[0, 20, 40, 50]] * 2
    assert solution.trace.time[0].tolist() == solution.times.tolist() == [10, 20, 30, 40]


@pytest.mark.parametrize(
    ("gradient", "stepper"),
    [("unroll", "rk4"), ("checkpoint", "rk4"), ("adjoint", "rk4"), ("adjoint", "dopri5")],
)
def test_each_gradient_mode_gives_the_closed_form(gradient, stepper):
    log_rate = torch.tensor(-0.3, dtype=torch.float64, requires_grad=True)
    start = torch.tensor([0.5, -1.0], dtype=torch.float64, requires_grad=True)
    rate = log_rate.exp()
    drive = torch.tensor([1.0, 2.0], dtype=torch.float64) * rate  # An input that needs gradients.
    options = dict(steps=40, step_size=0.05, stepper=stepper, gradient=gradient)
    end = integrate(lambda t, z, u: rate * (u - z), start, drive, parameters=[log_rate], **options)
    exact = drive + (start - drive) * torch.exp(-2 * rate)
    found = torch.autograd.grad(end.state.square().sum(), (log_rate, start), retain_graph=True)
    wanted = torch.autograd.grad(exact.square().sum(), (log_rate, start))
    torch.testing.assert_close(found, wanted, rtol=1e-5, atol=1e-7)


def test_checkpointing_saves_few_tensors_and_repeats_the_noise():
    def run(gradient):
        saved = []
        start = torch.ones(3, 2, requires_grad=True)
        generator = torch.Generator().manual_seed(0)
        options = dict(steps=128, step_size=0.01, noise=0.3, generator=generator, gradient=gradient)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(1) or x, lambda x: x):
            end = integrate(lambda t, z, _: z.sin(), start, **options).state
        return len(saved), torch.autograd.grad(end.sum(), start)

    (many, unrolled), (few, checkpointed) = run("unroll"), run("checkpoint")
    assert 8 * few <= many
    torch.testing.assert_close(checkpointed, unrolled)


def test_no_value_is_read_on_a_device_without_values():
    with FakeTensorMode():
        drive = Signal(torch.empty(4, 9, 3, device="meta"))
        start = torch.empty(4, 3, device="meta")
        options = dict(noise=0.1, margin=over_half, stop=True, record=True)
        solution = integrate(charge, start, drive, steps=5, check_every=2, **options)
    assert solution.trace.shape == (4, 6, 3)
    assert solution.crossing.device.type == "meta"


def test_compiled_blocks_match_eager_ones_and_serve_any_batch():
    weight = torch.randn(6, 6) / 6

    def run(batch, compile):
        generator = torch.Generator().manual_seed(batch)
        start = torch.rand(batch, 6, generator=generator) / 2
        options = dict(noise=0.1, generator=generator, margin=over_half, stop=True, check_every=2)
        # A bare matrix product as the rate is the case that torch's compiler gets wrong.
        flow = lambda t, z, _: z @ weight  # noqa: E731
        solution = integrate(flow, start, steps=21, step_size=0.1, compile=compile, **options)
        return solution.state, solution.crossing

    run(50, True)
    with torch.compiler.set_stance("fail_on_recompile"):
        for batch in (50, 7):
            torch.testing.assert_close(run(batch, True), run(batch, False))


def test_without_a_compiler_it_says_so_and_runs_eagerly():
    def double(x):
        return 2 * x + 0.125

    broken = {"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}
    with torch._inductor.config.patch(broken), pytest.warns(FusionWarning, match="Toy .* eagerly"):
        assert fuse(double, "Toy")(torch.ones(2)).tolist() == [2.125, 2.125]


def test_denormals_are_flushed_only_inside():
    with flush_denormals():
        with flush_denormals():
            pass
        assert torch.tensor(1e-30) * 1e-10 == 0
    assert sys.float_info.min / 2 > 0
