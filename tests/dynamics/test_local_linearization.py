import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchpc.dynamics import integrate
from torchpc.dynamics.local_linearization import (
    LocalLinearization,
    descent_response,
    linear_response,
)


def test_polynomial_forcing_of_a_singular_system():
    jacobian = torch.tensor([[0.0, 0.0], [0.0, -2.0]], dtype=torch.float64)
    forcing = torch.tensor([[1.0, 2.0, 6.0], [0.0, 4.0, 0.0]], dtype=torch.float64)
    t = 1.5
    expected = [t + t**2 + t**3, 2 * t - 1 + math.exp(-2 * t)]
    assert linear_response(jacobian, forcing, t).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("stiffness", [0.0, 3.0, 511.0, 1023.0, 1e5, 1e9])
def test_descent_response_equals_the_plain_exponential(stiffness):
    torch.manual_seed(0)
    rates = torch.tensor([[0, 1e-3, 0.1, 0.5, 1], [0] * 5], dtype=torch.float64) * stiffness
    jacobian = torch.diag(rates.new_ones(4), 1) - rates.diag_embed()
    forcing = torch.randn(2, 5, 7, dtype=torch.float64)
    expected = linear_response(jacobian, forcing)
    assert_close(descent_response(jacobian, forcing), expected, atol=1e-9, rtol=1e-8)


def test_a_stiff_linear_flow_is_solved_exactly_per_sample():
    rates = torch.tensor([[1e7], [0.5]], dtype=torch.float64)

    def flow(t, state, rate):
        return rate * (state[1] - state[0]), torch.ones_like(state[1])

    start = (torch.ones_like(rates), torch.zeros_like(rates))
    follower, _ = integrate(flow, start, rates, steps=2, stepper=LocalLinearization()).state
    assert_close(follower, 2 - 1 / rates + (1 + 1 / rates) * (-2 * rates).exp())


def test_order_on_a_curved_flow_that_depends_on_time():
    counts, errors = [8, 16, 32, 64], []
    for steps in counts:
        end = integrate(
            lambda t, z, _: -(z**2) * t.cos(),
            torch.ones(1, 1, dtype=torch.float64),
            steps=steps,
            step_size=1 / steps,
            stepper=LocalLinearization(),
        ).state
        errors.append(abs(end.item() - 1 / (1 + math.sin(1))))
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert -slope == pytest.approx(LocalLinearization.order, abs=0.2)
