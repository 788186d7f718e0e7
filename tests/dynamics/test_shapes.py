"""What a user's function returns is never broadcast against the state."""

import pytest
import torch

from torchpc import InputError
from torchpc.dynamics import Adaptive, integrate, integrate_delayed, iterate

STATE = torch.ones(3, 3)
RUNS = {
    **{
        stepper: lambda rule, z, stepper=stepper: integrate(rule, z, steps=2, stepper=stepper)
        for stepper in ("euler", "rk4", "local_linearization")
    },
    "dopri5": lambda rule, z: integrate(rule, z, steps=2, stepper=Adaptive(share_steps=True)),
    "adjoint": lambda rule, z: integrate(rule, z, steps=2, gradient="adjoint", parameters=[]),
    "iterate": lambda rule, z: iterate(rule, z, steps=1),
    "constrain": lambda rule, z: iterate(lambda t, z, _: z, z, steps=1, constrain=rule),
    "delayed": lambda rule, z: integrate_delayed(rule, z, delays=[1.0], steps=2),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3), (2, 3, 3), (9,)])
def test_a_result_of_another_shape_is_refused(run, shape):
    with pytest.raises(InputError, match=r"returned shape .* for a state of shape \(3, 3\)"):
        RUNS[run](lambda *_: torch.zeros(shape), STATE)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("result", [torch.zeros(2, 3, 3), (STATE,), (STATE, None), None])
def test_a_result_of_another_structure_is_refused(run, result):
    with pytest.raises(InputError, match=r"for a state of \(shape \(3, 3\), shape \(3, 3\)\)"):
        RUNS[run](lambda *_: result, (STATE, STATE))


@pytest.mark.parametrize("run", ["euler", "rk4", "dopri5", "adjoint"])
def test_one_number_may_stand_for_a_rate(run):
    end = RUNS[run](lambda *_: (0.5, torch.tensor(2.0)), (STATE, STATE))
    torch.testing.assert_close(end.state, (2 * STATE, 5 * STATE))


def test_a_state_that_changes_shape_later_is_refused():
    with pytest.raises(InputError, match=r"a step of the state returned shape \(3, 3\)"):
        integrate(lambda t, z, _: STATE if t else z, torch.ones(3, 1), steps=2)


def test_margins_and_noise_must_fit_too():
    with pytest.raises(InputError, match="batch of 3 first"):
        iterate(lambda t, z, _: z, STATE, steps=2, margin=lambda t, z, _: z.max())
    with pytest.raises(InputError, match=r"noise of shape \(2, 1, 1\)"):
        iterate(lambda t, z, _: z, STATE, steps=2, noise=torch.ones(2, 1, 1))


def test_compiled_steps_are_checked():
    with pytest.raises(InputError, match=r"returned shape \(3, 1\)"):
        integrate(lambda t, z, _: z[:, :1], STATE, steps=2, compile=True, name="misshapen")
