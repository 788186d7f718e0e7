import torch
from torch import nn

from tests.contract.case import Case
from torchpc.nn import Edge, PCGraph, Prior


class Sum(nn.Linear):
    def forward(self, z, h):
        return super().forward(torch.cat([z, h], 1).tanh())


def build(**options):
    edges = [
        Prior("z", nn.Parameter(torch.randn(2))),
        Edge("z", "h", nn.Sequential(nn.Linear(2, 3), nn.Tanh())),
        Edge(("z", "h"), "x", Sum(5, 4), precision=2.0),
        Edge("h", "y", nn.Linear(3, 3), density="categorical"),
    ]
    return PCGraph(edges, steps=4, input="x", output="h", learn=("precision",), **options)


def vectors(batch):
    return torch.randn(batch, 4)


def infer(graph, x):
    return graph.infer({"x": x}, free={"x": torch.arange(4, device=x.device) == 3}, record=True)


def local_loss(graph, x):
    return graph.loss({"x": x, "y": (x[:, :2] > 0).sum(1)})


CASES = [
    Case("PCGraph", build, vectors, infer=infer),
    Case("PCGraph-local", build, vectors, loss=local_loss, infer=infer),
]
