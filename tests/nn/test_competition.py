import pytest
import torch
from scipy.integrate import quad

from torchpc.nn import competition


def test_potential_for_inverts_output():
    potential = torch.linspace(2, 4, 9, dtype=torch.float64)[None]
    output = competition.output(potential, 5.0, 3.0)
    assert output[0, 4] == 0.5
    torch.testing.assert_close(competition.potential_for(output, 5.0, 3.0), potential)


@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 5)])
def test_inhibition_drive_descends_its_energy(shape):
    output = torch.rand(shape, generator=torch.Generator().manual_seed(0), requires_grad=True)
    (gradient,) = torch.autograd.grad(competition.inhibition_energy(output, 7.0).sum(), output)
    torch.testing.assert_close(competition.inhibition_drive(output, 7.0).expand(shape), -gradient)


@pytest.mark.parametrize("potential", [-50.0, 2.5, 3.0, 3.4, 50.0])
def test_leak_energy_is_the_integral_of_the_inverse_sigmoid(potential):
    potential = torch.tensor([[potential]], dtype=torch.float64)
    expected, _ = quad(
        lambda y: competition.potential_for(potential.new_tensor(y), 5.0, 3.0).item(),
        0,
        competition.output(potential, 5.0, 3.0).item(),
    )
    assert competition.leak_energy(potential, 5.0, 3.0).item() == pytest.approx(expected, abs=1e-7)
