import pytest
import torch
from torch.testing import assert_close

from torchpc.dynamics import driver
from torchpc.errors import InputError
from torchpc.filtering.generalized import scheme as generalized


def gradients_and_bytes_kept(model, y):
    y, kept = y.clone().requires_grad_(), {}

    def keep(tensor):
        kept[id(tensor)] = tensor.nbytes, tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        loss = model.requires_grad_().infer(y).free_energy.sum()
    return torch.autograd.grad(loss, [y, *model.parameters()]), sum(
        size for size, _ in kept.values()
    )


@pytest.mark.parametrize("scheme", ["generalized", "kalman"])
def test_checkpointing_gives_the_same_gradients_and_keeps_less(scheme, linear, spm, monkeypatch):
    y = spm("linear")["y"][:, :8].clone()
    y[0, 3, 1] = torch.nan
    model = linear(scheme=scheme, order=2, gradient="checkpoint")
    found, kept = gradients_and_bytes_kept(model, y)
    plain = linear(scheme=scheme, order=2).requires_grad_()
    loss = plain.infer(y.requires_grad_()).free_energy.sum()
    assert_close(found, torch.autograd.grad(loss, [y, *plain.parameters()]))
    # Reverse-mode transforms refuse the hooks that count, so unroll with forward-mode Jacobians.
    for module in (driver, generalized):
        monkeypatch.setattr(module, "checkpoint", lambda f, *args, use_reentrant: f(*args))
    assert kept < gradients_and_bytes_kept(model, y.detach())[1] / 5


def test_checkpointing_a_compiled_filter_is_refused(linear):
    with pytest.raises(InputError, match="compile=False"):
        linear(gradient="checkpoint", compile=True)


def test_the_kalman_scheme_has_the_gradient_of_finite_differences(linear, spm):
    y = spm("linear")["y"][:, :5]
    model = linear(scheme="kalman", order=2).requires_grad_()
    model.infer(y).free_energy.backward()
    higher, lower = (
        linear(-0.5 + change, scheme="kalman", order=2).infer(y).free_energy
        for change in (1e-5, -1e-5)
    )
    assert model.levels[0].f.weight.grad[1, 0] == pytest.approx(
        (higher - lower).item() / 2e-5, rel=1e-5
    )
