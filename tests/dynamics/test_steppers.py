import math

import numpy as np
import pytest
import torch

from tests.stand_in import StandIn
from torchpc import DivergenceError, InputError
from torchpc.dynamics import RK4, Adaptive, Euler, Signal, integrate

START = torch.tensor([[0.2], [1.5]], dtype=torch.float64)


def curved(t, z, _):
    return -(z**2) * torch.cos(t)


def curved_solution(t):
    return 1 / (1 / START + math.sin(t))


def slope(step_sizes, errors):
    return np.polyfit(np.log(step_sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize("stepper", [Euler(), RK4()])
def test_error_falls_with_the_declared_order(stepper):
    counts = np.array([32, 64, 128, 256])
    ends = [integrate(curved, START, steps=n, step_size=2 / n, stepper=stepper) for n in counts]
    errors = [(end.state - curved_solution(2)).abs().max() for end in ends]
    assert slope(2 / counts, errors) == pytest.approx(stepper.order, abs=0.2)


def test_euler_maruyama_has_strong_order_one():
    """Against the same Brownian path, recovered from the seed and refined by a Brownian bridge."""
    counts, errors = np.array([4, 8, 16, 32]), []
    start = torch.ones(4000, dtype=torch.float64)
    for n in counts:
        h = 1 / n
        options = dict(steps=n, step_size=h, noise=1.0, record=True)
        seeded = lambda: torch.Generator().manual_seed(1)  # noqa: E731
        end = integrate(lambda t, z, _: -z, start, generator=seeded(), **options).state
        path = integrate(lambda t, z, _: 0 * z, start, generator=seeded(), **options).trace
        # The exact Ornstein-Uhlenbeck kick, given the Brownian increment.
        gain = (1 - math.exp(-h)) / h
        rest = math.sqrt((1 - math.exp(-2 * h)) / 2 - gain**2 * h)
        exact = start
        for increment in path.diff(dim=1).unbind(1):
            exact = math.exp(-h) * exact + gain * increment + rest * torch.randn_like(start)
        errors.append((end - exact).square().mean().sqrt())
    assert slope(1 / counts, errors) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("steps", [5, 200])
def test_diffusion_does_not_depend_on_the_step(steps):
    state = (torch.zeros(20_000), torch.zeros(20_000), torch.zeros(20_000))
    still = lambda t, z, _: tuple(0 * part for part in z)  # noqa: E731
    noise = (0.5, torch.tensor(3.0), None)
    end = integrate(still, state, steps=steps, step_size=2 / steps, noise=noise).state
    assert [part.var().item() for part in end] == pytest.approx([0.5, 18, 0], rel=0.04)


@pytest.mark.parametrize("method", ["dopri5", "dopri8", "bosh3"])
def test_adaptive_error_follows_the_tolerance(method):
    for tolerance in (1e-5, 1e-8):
        end = integrate(curved, START, steps=2, stepper=Adaptive(method, tolerance=tolerance))
        assert (end.state - curved_solution(2)).abs().max() < 1000 * tolerance


def test_adaptive_samples_do_not_alter_each_other():
    both = integrate(curved, START, steps=2, stepper="dopri5").state
    assert torch.equal(both[:1], integrate(curved, START[:1], steps=2, stepper="dopri5").state)
    shared = integrate(curved, START, steps=2, stepper=Adaptive(share_steps=True)).state
    torch.testing.assert_close(shared, both, rtol=1e-6, atol=0)


@pytest.mark.parametrize("stepper", ["rk4", "dopri5"])
def test_a_ramp_input_gives_the_closed_form(stepper):
    ramp = Signal(torch.tensor([[0.0, 2.0, 4.0]], dtype=torch.float64), interval=2.0)
    start = torch.zeros(1, dtype=torch.float64)
    end = integrate(lambda t, z, u: u - z, start, ramp, steps=60, step_size=0.05, stepper=stepper)
    assert end.state.item() == pytest.approx(3 - 1 + math.exp(-3), abs=1e-6)


def test_a_held_signal_gives_one_sample_per_step():
    samples = torch.randn(2, 500)
    held = Signal(samples, interval=0.1, interpolation="hold")
    end = integrate(lambda t, z, u: u, torch.zeros(2), held, steps=500, step_size=0.1, record=True)
    torch.testing.assert_close(end.trace[:, 1:], 0.1 * samples.cumsum(1), atol=1e-5, rtol=0)


def test_divergence_names_the_layer_the_step_and_the_remedy():
    # z -> z + z**2 from 1: 2, 6, 42, 1806, 3e6, 1e13, 1e26, then beyond float32.
    with pytest.raises(DivergenceError, match="Toy diverged at step 8; slow down"):
        integrate(lambda t, z, _: z**2, torch.ones(1), steps=50, name="Toy", remedy="slow down")
    with pytest.raises(DivergenceError, match="between steps 0 and 5"):
        integrate(lambda t, z, _: z**2, torch.ones(1), steps=5, stepper=Adaptive(max_steps=200))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(stepper="rk5"), "unknown stepper 'rk5'"),
        (dict(stepper="rk4", noise=1.0), "noise needs"),
        (dict(noise=-1.0), "noise must be zero or positive"),
        (dict(step_size=0), "step_size must be positive"),
        (dict(stop=True), "needs a margin"),
        (dict(gradient="adjoint"), "needs parameters"),
        (dict(inputs=torch.ones(3)), "same batch size"),
        (dict(inputs=torch.tensor([[1], [torch.nan]])), "input of the state contains NaN"),
        (dict(steps=10**12, record=True), "needs about .* GiB"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        integrate(lambda t, z, u: -z if u is None else u, START, **{"steps": 3, **options})


@pytest.mark.parametrize("stepper", ["dopri5", "local_linearization"])
def test_a_device_without_float64_or_a_matrix_exponential(stepper):
    with StandIn("mps") as gpu:
        drive = Signal(torch.ones(1, 2).to(gpu.device))
        end = integrate(
            lambda t, z, u: u - z, 0 * drive.samples[:, 0], drive, steps=1, stepper=stepper
        )
        assert end.state.is_mps and end.state.item() == pytest.approx(1 - math.exp(-1), rel=1e-4)
