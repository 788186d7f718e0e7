"""The stand-in refuses what a GPU would, or the tests that run on it could not fail."""

import pytest
import torch
from torch import nn

from tests.stand_in import KINDS, StandIn

EVERYWHERE = {
    "mixing": lambda x: x + torch.ones(3),
    "mixing with a result": lambda x: torch.cat([x.exp()[1:], torch.ones(3)]),
    "a device's index into the CPU": lambda x: torch.ones(3)[x.long()],
    "writing to a number on the CPU": lambda x: torch.ones(()).add_(x.sum()),
    "a generator of the CPU": lambda x: x.normal_(generator=torch.Generator()),
    "a layer left behind": lambda x: nn.Linear(3, 1)(x),
    "a stray tensor under vmap": lambda x: torch.vmap(lambda v: v * torch.ones(2))(x[:, None]),
    "numpy": lambda x: x.new_zeros(2).numpy(),
}
ON_MPS = {
    "double": lambda x: x.double(),
    "a sum in float64": lambda x: x.sum(dtype=torch.float64),
    "moving float64": lambda x: torch.ones(2, dtype=torch.float64).to(x.device),
    "a missing kernel": lambda x: torch.logspace(0, 1, 3, device=x.device),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", [*EVERYWHERE, *ON_MPS])
def test_faults_are_refused(fault, kind):
    run = (EVERYWHERE | ON_MPS)[fault]
    with StandIn(kind) as gpu:
        run(torch.ones(3))
        x = torch.ones(3, device=gpu.device)
        if fault in ON_MPS and kind == "cuda":
            assert run(x).device == gpu.device
            return
        with pytest.raises((RuntimeError, TypeError), match="device|MPS"):
            run(x)


@pytest.mark.parametrize("kind", KINDS)
def test_training_gives_the_cpus_numbers_and_reads_are_counted(kind):
    def step(device):
        torch.manual_seed(0)
        layer = nn.Linear(3, 2).to(device)
        x = torch.randn(4, 3, device=device, generator=torch.Generator(device).manual_seed(1))
        layer(x)[[0, 2]].square().sum().backward()
        assert layer.weight.grad.device.type == torch.device(device).type
        torch.optim.Adam(layer.parameters()).step()
        return layer.weight.detach()

    expected = step("cpu")
    with StandIn(kind) as gpu:
        found = step(kind)
        assert gpu.operations > 0 == gpu.host_reads
        assert (found.cpu().numpy() == expected.numpy()).all()
        assert found.sum().item() == expected.sum().item()
        assert gpu.host_reads == 2
