import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.nn.test_feedback import ResNet, Transformer, patches_with_class_token
from torchpc.errors import InputError
from torchpc.nn.feedback import add_feedback, least_squares


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def chain(*layers):
    return nn.Sequential(nn.Sequential(*layers, nn.Softplus()))


def sparse(count):
    """Signals of which few samples are far from zero, so that shrinkage beats any linear filter."""
    return torch.randn(count, 1, 64) * (torch.rand(count, 1, 64) < 0.05) * 4


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("build", "layer", "shape"),
    [
        (lambda: chain(nn.Linear(4, 3)), "0", (4,)),
        (lambda: chain(nn.Linear(3, 2)), "0", (5, 3)),
        (lambda: chain(nn.Conv1d(2, 2, 5, 4, 2)), "0", (2, 15)),
        (lambda: chain(nn.Conv2d(2, 2, 3, 2, 1)), "0", (2, 7, 8)),
        (lambda: chain(nn.Conv2d(1, 1, (5, 3), (1, 3))), "0", (1, 8, 9)),
        (lambda: chain(nn.Conv3d(1, 1, 2, 2)), "0", (1, 4, 2, 4)),
        (lambda: chain(nn.Flatten(), nn.Linear(6, 3)), "0", (1, 2, 3)),
        (lambda: chain(nn.Linear(3, 2)), "0", (3, 4, 3)),
    ],
)
def test_solution_is_that_of_the_explicit_regression(build, layer, shape, nonlinear, monkeypatch):
    monkeypatch.setattr(least_squares, "_RIDGE", 0.0)
    monkeypatch.setattr(least_squares, "_LEAST_RIDGE", 1e-14)
    net, x = build().double(), torch.randn(20, *shape).double() + 1
    model = add_feedback(net, layers=[layer], example=x, nonlinear=nonlinear)
    (loss,) = model.fit_decoders(x.split(7), method="solve", noise=0.0)
    decoder, source = model.decoders[0], net(x).detach()
    solved = decoder(source, shape).flatten()

    columns = []  # The prediction is linear in the weights: set each to 1 in turn.
    with torch.no_grad():
        for weights in torch.eye(sum(p.numel() for p in decoder.parameters())).double():
            nn.utils.vector_to_parameters(weights, decoder.parameters())
            columns.append(decoder(source, shape).flatten())
    design = torch.stack(columns, 1)
    best = design @ torch.linalg.lstsq(design, x.flatten(), driver="gelsd").solution
    assert_close(solved, best, rtol=0, atol=1e-5)
    assert loss == pytest.approx(F.mse_loss(best, x.flatten()).item())


def test_patches_with_a_class_token_are_inverted():
    model = add_feedback(
        patches_with_class_token(), layers=["norm"], example=torch.ones(1, 1, 8, 12)
    )
    model.fit_decoders(torch.randn(2000, 1, 8, 12).split(500), method="solve")
    assert model.loss(torch.randn(16, 1, 8, 12)) < 0.05


def test_large_maps_of_mixed_sizes_are_inverted_under_autocast():
    net = nn.Sequential(nn.Conv2d(1, 24, 3, 2, 1))
    batches = [torch.randn(2, 1, *size) for size in ((64, 64), (61, 70), (9, 8))]
    model = add_feedback(net, layers=["0"], example=batches[0])
    with torch.autocast("cpu"):
        model.fit_decoders(iter(batches), method="solve")
    assert model.loss(torch.randn(2, 1, 33, 20)) < 1e-3


def test_a_decoder_that_resamples_is_solved_roughly():
    net = nn.Sequential(nn.Upsample(scale_factor=2))
    x = F.interpolate(torch.randn(32, 2, 3, 3), 12, mode="bilinear") + 2
    model = add_feedback(net, layers=["0"], example=x)
    assert model.fit_decoders(x, method="solve")[0] < x.var() / 3


def test_noise_teaches_the_wiener_gain():
    """Noise of a level uniform up to s has the variance s^2 / 3."""
    x = torch.randn(20_000, 1)
    for method, options in (("solve", {}), ("adam", {"epochs": 10, "learning_rate": 0.1})):
        model = add_feedback(nn.Sequential(nn.Identity()), layers=["0"], example=x)
        model.fit_decoders(x.split(2000), method=method, noise=1.5, **options)
        assert model.decoders[0].map.weight.item() == pytest.approx(1 / (1 + 1.5**2 / 3), abs=0.02)


def test_upper_decoders_learn_the_clean_activity_too():
    x = torch.randn(20_000, 1)
    model = add_feedback(nn.Sequential(nn.Identity(), nn.Identity()), layers=["0", "1"], example=x)
    model.fit_decoders([x], method="solve", noise=3**0.5)
    assert model.decoders[1].map.weight.item() == pytest.approx(0.5, abs=0.02)


def test_nonlinear_decoders_denoise_better_than_linear_ones():
    net, clean = nn.Sequential(nn.Conv1d(1, 1, 1)), sparse(200)
    noisy, errors = clean + 0.4 * torch.randn_like(clean), {}
    for nonlinear in (False, True):
        model = add_feedback(net, layers=["0"], example=clean, nonlinear=nonlinear)
        model.fit_decoders(sparse(300), method="solve", noise=0.7)
        errors[nonlinear] = F.mse_loss(model.decoders[0](net(noisy), (1, 64)), clean)
    assert errors[True] < 0.5 * errors[False]


def test_the_usual_error_is_that_of_19_in_20_clean_inputs():
    net, x = nn.Sequential(nn.Linear(6, 2)), torch.randn(200, 6)
    model = add_feedback(net, example=x)
    model.fit_decoders(DataLoader(TensorDataset(x, torch.zeros(200)), batch_size=64))
    errors = (model.decoders[0](net(x), (6,)) - x).square().mean(1)
    assert (errors > model.mixing.usual_error).sum() == 10


def test_own_decoders_descend_while_the_others_are_solved():
    net, x = nn.Sequential(nn.Linear(3, 8), nn.Identity()), torch.randn(256, 3)
    model = add_feedback(net, layers=["0", "1"], example=x, decoders={"1": nn.Linear(8, 8)})
    assert model.fit_decoders([x], method="solve", epochs=60, learning_rate=0.1)[0] < 0.01


def test_dead_channels_and_constant_layers_are_harmless():
    net, x = nn.Sequential(nn.Linear(2, 6), nn.Linear(6, 3)), torch.randn(200, 2)
    net[0].weight.data[0], net[1].weight.data[:] = 0, 0
    model = add_feedback(net, layers=["0", "1"], example=x, nonlinear=True)
    (loss,) = model.fit_decoders(x, noise=0.0)
    assert loss == pytest.approx(net[0](x).var(0).mean().item(), rel=0.02)


@pytest.mark.parametrize("tokens", [False, True])
def test_correction_is_stable_in_a_weak_channel(tokens):
    """Pretrained networks have channels a thousand times weaker than the rest."""
    first = nn.Linear(4, 4, bias=False) if tokens else nn.Conv1d(4, 4, 1, bias=False)
    first.weight.data = torch.tensor([1e-3, 1, 1, 1]).diag().view_as(first.weight)
    net, x = nn.Sequential(first), torch.randn(200, *((5, 4) if tokens else (4, 5)))
    model = add_feedback(net, example=x)
    model.fit_decoders(x)
    assert ((model(x) - net(x)).abs() < 0.1 * first(torch.ones_like(x))).all()


def test_proposed_layers():
    def proposed(net, example):
        return add_feedback(net, example=example).layers

    assert proposed(ResNet(), torch.randn(1, 3, 8, 8)) == ("conv1", "layer1")
    assert proposed(Transformer(), torch.randn(1, 1, 8, 8)) == ("patches",)
    mlp = nn.Sequential(nn.Flatten(), nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 5), nn.ReLU())
    assert proposed(mlp.append(nn.Linear(5, 2)), torch.randn(1, 2, 2)) == ("1", "4")
    blocks = [nn.TransformerEncoderLayer(8, 2, 16, batch_first=True) for _ in range(2)]
    assert proposed(nn.Sequential(nn.Embedding(9, 8), *blocks), torch.ones(1, 3).long()) == (
        "0",
        "1",
    )
    with pytest.raises(InputError, match="name the layers yourself"):
        proposed(nn.Sequential(nn.ReLU()), torch.randn(1, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ridge"}, "choose from solve, adam"),
        ({"noise": -1.0}, "noise must be zero or positive"),
        ({"batches": []}, "batches is empty"),
        ({"batches": torch.full((2, 3), torch.nan)}, "NaN"),
    ],
)
def test_mistakes_are_named(options, message):
    model = add_feedback(nn.Sequential(nn.Linear(3, 3)), example=torch.ones(1, 3))
    with pytest.raises(InputError, match=message):
        model.fit_decoders(**{"batches": torch.randn(9, 3), **options})
