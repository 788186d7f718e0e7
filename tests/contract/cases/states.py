import torch
from torch import nn

from tests.contract.case import Case
from torchpc.nn import add_states


class Skipping(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.Sequential(nn.Linear(6, 5), nn.BatchNorm1d(5), nn.ReLU(inplace=True))
        self.mid, self.head = nn.Sequential(nn.Linear(5, 5), nn.Tanh()), nn.Linear(5, 3)

    def forward(self, x):
        h = self.down(x)
        return self.head(self.mid(h) + h)


def labels(x):
    return (x[:, :2] > 0).sum(1)


def case(method):
    return Case(
        f"add_states-{method}",
        lambda: add_states(Skipping(), method=method, output="cross_entropy", steps=3),
        lambda batch: torch.randn(batch, 6),
        loss=lambda net, x: net.loss(x, labels(x)),
        infer=lambda net, x: net.infer(x, labels(x), record=True),
        exempt={"test_compiled": "it runs the user's model as it is"},
    )


CASES = [case("pc"), case("epc")]
