import pytest
import torch
from torch.testing import assert_close

from torchpc.errors import InputError


def gradients_and_bytes_kept(model, y):
    y, kept = y.clone().requires_grad_(), {}
    loss = model.requires_grad_().infer(y).free_energy.sum()
    nodes, seen = [loss.grad_fn], set()
    while nodes:
        node = nodes.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        nodes += [before for before, _ in node.next_functions]
        for name in dir(node):
            saved = getattr(getattr(node, name), "data", None) if "_raw_saved" in name else None
            if isinstance(saved, torch.Tensor):
                kept[saved.untyped_storage().data_ptr()] = saved.untyped_storage().nbytes()
    return torch.autograd.grad(loss, [y, *model.parameters()]), sum(kept.values())


@pytest.mark.parametrize("scheme", ["generalized", "kalman"])
def test_checkpointing_gives_the_same_gradients_and_keeps_less(scheme, linear, spm):
    y = spm("linear")["y"][:, :8].clone()
    y[0, 3, 1] = torch.nan
    expected, unrolled = gradients_and_bytes_kept(linear(scheme=scheme, order=2), y)
    found, kept = gradients_and_bytes_kept(linear(scheme=scheme, order=2, gradient="checkpoint"), y)
    assert_close(found, expected)
    assert kept < unrolled / 5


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
