import pytest
import torch

from torchpc.data.synthetic.shapes import CLASS_NAMES, make_shapes
from torchpc.errors import InputError

CLEAN = {"noise": 0, "occlusion": 0, "clutter": 0}


def make(count, seed=0, **options):
    return make_shapes(count, **options, generator=torch.Generator().manual_seed(seed))


def test_seed_fixes_the_images():
    assert torch.equal(make(600)[0], make(600)[0])
    assert not torch.equal(make(8)[0], make(8, seed=1)[0])


def test_circles_have_the_stated_radius_and_shift():
    images, labels = make(3000, **CLEAN, shift=3)
    ink = images[labels == CLASS_NAMES.index("circle"), 0].flatten(1)
    ink /= ink.sum(1, keepdim=True)
    pixels = torch.cartesian_prod(torch.arange(28.0), torch.arange(28.0)) - 13.5
    centers = ink @ pixels
    torch.testing.assert_close(centers, centers.round(), atol=1e-3, rtol=0)
    assert centers.round().unique().tolist() == list(range(-3, 4))
    radii = (ink * torch.cdist(centers, pixels)).sum(1)
    assert radii.aminmax() == pytest.approx((0.9 * 6.5, 0.9 * 8.5), abs=0.1)


def test_noise_is_added_to_the_same_scenes_with_the_stated_deviation():
    clean, labels = make(600, noise=0)
    noisy, same = make(600, noise=0.05)
    assert torch.equal(labels, same)
    unclipped = (clean > 0.25) & (clean < 0.75)
    assert (noisy - clean)[unclipped].std() == pytest.approx(0.05, rel=0.02)


def test_each_image_draws_its_own_level_from_a_range():
    clean, full, mixed = (make(500, noise=level)[0] for level in (0, 0.04, (0.01, 0.04)))
    unclipped = (clean > 0.25) & (clean < 0.75)
    norms = [((images - clean) * unclipped).flatten(1).norm(dim=1) for images in (mixed, full)]
    quantiles = (0.04 * norms[0] / norms[1]).quantile(torch.tensor([0, 0.5, 1]))
    assert quantiles.tolist() == pytest.approx([0.01, 0.025, 0.04], abs=0.002)


def test_bar_covers_the_stated_share():
    images, _ = make(2000, **CLEAN | {"occlusion": 0.5}, shift=0)
    edges = images[:, 0, 0].sum(1) + images[:, 0, :, 0].sum(1)  # Only the bar reaches an edge.
    assert (edges / 0.3).mean() == pytest.approx(0.5 * 2 * 8.5, rel=0.01)
    hidden, _ = make(50, **CLEAN | {"occlusion": 1}, shift=0)
    assert hidden[..., 8:20, 8:20].sub(0.3).abs().max() < 1e-6


def test_classes_are_distinct_but_not_linearly_separable():
    def linear_accuracy(**options):
        images, labels = make(6000, **options)
        x = torch.nn.functional.pad(images.flatten(1), (0, 1), value=1).double()
        targets = torch.eye(10).double()[labels[:5000]]
        weights = torch.linalg.solve(x[:5000].T @ x[:5000] + torch.eye(785), x[:5000].T @ targets)
        return ((x[5000:] @ weights).argmax(1) == labels[5000:]).float().mean()

    assert linear_accuracy(**CLEAN, shift=0) > 0.99
    assert linear_accuracy() < 0.4


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (1, {"noise": -1}, "noise must be zero or positive"),
        (1, {"occlusion": 20}, "share from 0 to 1"),
        (1, {"noise": (0.5, 0.1)}, r"\[low, high\]"),
        (1, {"shift": 7}, "at most 6"),
        (10**11, {}, "GiB of memory"),
    ],
)
def test_bad_request(count, options, message):
    with pytest.raises(InputError, match=message):
        make(count, **options)
