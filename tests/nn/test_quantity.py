import pytest
import torch

from torchpc import InputError
from torchpc.nn import Quantity


def test_a_learned_quantity_reaches_its_target_and_stays_positive():
    for target, reached in ((5.0, 5.0), (-1.0, 0.0)):
        gain = Quantity("gain", 2, learn=("gain",))
        optimizer = torch.optim.Rprop(gain.parameters(), step_sizes=(1e-6, 0.2))
        for _ in range(80):
            optimizer.zero_grad()
            (gain() - target).square().backward()
            optimizer.step()
        assert gain() > 0
        assert gain().item() == pytest.approx(reached, abs=1e-3)


def test_a_fixed_quantity_is_exact_and_loads_learned_weights():
    fixed, learned = Quantity("gain", 0.1), Quantity("gain", 3.0, learn="gain")
    assert fixed() == torch.tensor(0.1)
    assert not list(fixed.parameters())
    fixed.load_state_dict(learned.state_dict())
    assert fixed() == 3


@pytest.mark.parametrize("value", [-1.0, 0.0, float("nan"), [1.0, -2.0], "big", None])
def test_a_bad_value_is_refused_by_name(value):
    with pytest.raises(InputError, match="time_constant"):
        Quantity("time_constant", value)
