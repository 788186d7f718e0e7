"""The fused paths against the eager ones."""

import pytest
import torch
from torch.testing import assert_close

from torchpc.models.architectures import convnet, mlp, residual_mlp
from torchpc.nn.pc_network import PCNetwork


def compare(blocks, shape, **options):
    eager, fused = (PCNetwork(blocks, compile=flag, **options).float() for flag in (False, True))
    fused.load_state_dict(eager.state_dict())

    def gradients(net, x, y):
        return [
            (loss, torch.autograd.grad(loss, list(net.parameters()))) for loss in net.losses(x, y)
        ]

    def check(batch):
        x, y = torch.randn(batch, *shape).float(), torch.randint(3, (batch,))
        assert_close(gradients(fused, x, y), gradients(eager, x, y), rtol=1e-3, atol=2e-6)

    check(11)
    with torch.compiler.set_stance("fail_on_recompile"):
        check(7)


@pytest.mark.slow
def test_fused_step_and_short_last_batch():
    compare(mlp((5,), 3, widths=(6, 4)), (5,), steps=3, step_size=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "epc", "output": "cross_entropy", "momentum": 0.5},
        {"method": "ipc", "momentum": 0.5},
        {"nudging": "centered", "learn": ("precision", "feedback"), "precision": [1, 2, 0.5]},
        {"tolerance": 1e-12, "steps": 8},
        {"steps": 48},
    ],
    ids=str,
)
def test_fused_methods(options):
    blocks = residual_mlp((5,), 3, width=4, depth=3)
    compare(blocks, (5,), **{"steps": 3, "step_size": 0.2} | options)


@pytest.mark.slow
def test_fused_convolutions():
    compare(convnet((2, 9, 6), 3, channels=(3, 4)), (2, 9, 6), steps=3, step_size=0.3)
