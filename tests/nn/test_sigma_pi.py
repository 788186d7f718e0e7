import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from torchpc.errors import InputError
from torchpc.nn import sigma_pi
from torchpc.nn.sigma_pi import SigmaPi


def windows(images, size):
    """Every window, pixel by pixel: (batch, rows, columns, channels, *size)."""
    batch, channels, rows, columns = images.shape
    found = images.new_zeros(batch, rows, columns, channels, *size)
    for y, x, i, j in torch.cartesian_prod(*map(torch.arange, (rows, columns, *size))).tolist():
        row, column = y + i - size[0] // 2, x + j - size[1] // 2
        if 0 <= row < rows and 0 <= column < columns:
            found[:, y, x, :, i, j] = images[:, :, row, column]
    return found


@pytest.mark.parametrize("size", [(3, 3), (2, 5), (4, 1), (5, 6)])
@pytest.mark.parametrize(("batch", "channels"), [(1, 1), (2, 3), (3, 1)])
def test_both_directions_against_explicit_windows(size, batch, channels):
    images = torch.randn(batch, channels, 5, 6, dtype=torch.float64)
    selection, focus = torch.rand(batch, 5, 6).double(), torch.rand(batch, channels, *size).double()
    explicit = windows(images, size)
    gathered = torch.einsum("byx,byxcij->bcij", selection, explicit)
    matched = torch.einsum("bcij,byxcij->byx", focus, explicit)
    assert_close(SigmaPi(size)(images, selection), gathered)
    assert_close(SigmaPi(size).match(images, focus), matched)
    unfolded = sigma_pi.prepare(images, size, unfold=True)
    assert_close(sigma_pi.gather(unfolded, selection), gathered.flatten(1))
    assert_close(sigma_pi.match(unfolded, focus), matched.flatten(1))


def test_one_active_unit_copies_its_window_from_an_image_without_channels():
    images, selection = torch.rand(1, 9, 9), torch.zeros(1, 9, 9)
    selection[0, 2, 6] = 1
    assert_close(SigmaPi(3)(images, selection), images[:, 1:4, 5:8])


def test_gradients_reach_image_and_selection():
    images = torch.rand(2, 2, 4, 4, dtype=torch.float64, requires_grad=True)
    selection = torch.rand(2, 4, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(SigmaPi((3, 2)), (images, selection))


def test_runs_on_fake_meta_tensors():
    with FakeTensorMode():
        images = torch.empty(2, 3, 8, 8, device="meta")
        focus = SigmaPi(3)(images, images[:, 0])
        assert SigmaPi(3).match(images, focus).shape == (2, 8, 8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SigmaPi(0), "size must be a whole number"),
        (lambda: SigmaPi((3, 3, 3)), "one number or"),
        (lambda: SigmaPi(9)(torch.ones(1, 5, 5), torch.ones(1, 5, 5)), "9x9 focus is larger"),
        (lambda: SigmaPi(3)(torch.ones(5, 5), torch.ones(5, 5)), "images must be"),
        (lambda: SigmaPi(3)(torch.ones(2, 5, 5), torch.ones(1, 5, 5)), "selection must be"),
        (lambda: SigmaPi(3).match(torch.ones(1, 2, 5, 5), torch.ones(1, 3, 3)), "focus must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
