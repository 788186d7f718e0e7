"""Which layers are proposed, and that a memo changes nothing but the work."""

import pytest
import torch
from torch import nn

from torchpc.nn.cutting import Memo, propose_layers


def stage(inputs, outputs):
    return nn.Sequential(nn.Conv1d(inputs, outputs, 1), nn.BatchNorm1d(outputs), nn.ReLU())


def flat():
    return nn.Sequential(*stage(2, 4), *stage(4, 4), nn.Flatten(), nn.Linear(12, 3), nn.Softmax(1))


def nested():
    body = nn.Sequential(stage(2, 4), stage(4, 8), stage(8, 32))
    return nn.Sequential(
        body, nn.Sequential(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(32, 2))
    )


def transformer():
    layer = nn.TransformerEncoderLayer(4, 2, 16, batch_first=True)
    return nn.Sequential(nn.Linear(3, 4), nn.TransformerEncoder(layer, 2), nn.Linear(4, 2))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (flat, ["2", "6"]),
        (nested, ["0.0", "0.1", "0.2"]),
        (transformer, ["0", "1.layers.0", "1.layers.1"]),
    ],
)
def test_proposals(build, expected):
    model, x = build(), torch.randn(5, 2, 3)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    assert propose_layers(model, [x], {}) == expected
    assert model.training and all(torch.equal(v, before[k]) for k, v in model.state_dict().items())


def test_frozen_lower_layers_get_no_state():
    model = nested()
    model[0][0].requires_grad_(False)
    assert propose_layers(model, [torch.randn(5, 2, 3)], {}, trainable=True) == ["0.1", "0.2"]


class Counted(nn.Linear):
    runs = 0

    def forward(self, x):
        self.runs += 1
        return super().forward(x)


class Appending(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = Counted(4, 4)

    def forward(self, x, skips):
        skips.append(self.inner(x))
        return 2 * x


class Awkward(nn.Module):
    """Draws random numbers, overwrites tensors, shares a layer and fills a list."""

    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(Counted(4, 4), nn.Dropout())
        self.relu, self.appending, self.last = nn.ReLU(inplace=True), Appending(), Counted(4, 4)

    def forward(self, x, cut):
        h, skips = self.first(x), []
        self.relu(h)
        g = self.relu(self.appending(h.sub_(0.1), skips))
        return nn.functional.dropout(self.relu(self.last(cut(g)))) + skips[0] + h


def test_a_memo_skips_just_what_is_safe_to_skip():
    model, x = Awkward(), torch.randn(16, 4)
    memo, found = Memo(model), []
    for factor in (1, 2, 3):
        torch.manual_seed(1)
        with memo.active(), torch.no_grad():
            found.append(model(x, lambda g, factor=factor: memo.close() or factor * g))
    assert (model.first[0].runs, model.appending.inner.runs, model.last.runs) == (1, 1, 3)
    for factor, output in enumerate(found, 1):
        torch.manual_seed(1)
        assert torch.equal(output, model(x, lambda g, factor=factor: factor * g))
