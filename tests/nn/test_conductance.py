import math

import pytest
import torch
from torch.testing import assert_close

from torchpc.errors import InputError
from torchpc.nn.conductance import ConductanceUnits

STEADY = torch.full((1, 30, 1), 0.6, dtype=torch.float64)
TIMES = torch.arange(1, 31, dtype=torch.float64)


@pytest.mark.parametrize("stepper", ["scan", "rk4"])
@pytest.mark.parametrize("saturating", [True, False])
def test_steady_input_gives_the_exponential_approach(stepper, saturating):
    units = ConductanceUnits(time_constant=25.0, leak=0.5, saturating=saturating, stepper=stepper)
    result = units.infer(STEADY, inhibition=0.3, precision=0.1)
    rate = 0.04 + 0.96 * (1 - math.exp(-0.1))
    conductance = 0.8 + 0.6 * saturating
    remaining = torch.exp(-rate * conductance * TIMES)
    assert_close(result.potential.flatten(), 0.6 / conductance * (1 - remaining), atol=1e-5, rtol=0)
    assert_close(result.current.flatten(), 0.6 * remaining, atol=1e-5, rtol=0)


def test_each_unit_has_its_own_time_constant_and_interval_sets_the_clock():
    constants = torch.tensor([10.0, 40.0])
    units = ConductanceUnits(time_constant=constants, leak=0.4, interval=2.5)
    expected = 0.6 * (1 - torch.exp(-2.5 * TIMES[:, None] / constants))
    assert_close(units(STEADY.expand(-1, -1, 2))[0], expected, atol=1e-6, rtol=0)


def test_precision_that_varies_in_time_acts_from_when_it_rises():
    precision = 0.5 * (TIMES > 10).reshape(1, -1, 1)
    plain, units = ConductanceUnits()(STEADY), ConductanceUnits(step_size=0.5)
    raised = units.infer(STEADY, precision=precision).potential
    assert_close(raised[:, :10], plain[:, :10])
    gap = 0.4 - raised.flatten()
    rate = 0.05 + 0.95 * (1 - math.exp(-0.5))
    assert (gap[13] / gap[12]).item() == pytest.approx(math.exp(-1.5 * rate), rel=1e-4)


def test_a_step_too_long_is_refused_and_the_advice_works():
    with pytest.raises(InputError, match="falls to 0.1; lower step_size"):
        ConductanceUnits(time_constant=1.0, leak=9.4)(STEADY)
    potential = ConductanceUnits(time_constant=1.0, leak=9.4, step_size=0.1)(STEADY)
    assert_close(potential.flatten(), 0.06 * (1 - torch.exp(-10 * TIMES)), atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConductanceUnits(time_constant=-1.0), "time_constant must be positive"),
        (lambda: ConductanceUnits(time_constant=0.05), "time_constant=20"),
        (lambda: ConductanceUnits(precision=-1.0), "precision must be zero or positive"),
        (lambda: ConductanceUnits()(-STEADY), "excitation must be zero or positive"),
        (lambda: ConductanceUnits()(STEADY[0]), r"\(batch, time, columns\)"),
        (lambda: ConductanceUnits(leak=torch.ones(3))(STEADY), "leak has shape"),
        (lambda: ConductanceUnits().infer(STEADY, inhibition=torch.ones(4)), "inhibition must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
