"""Each mistake gets a message that names its cause."""

import pytest
import torch
from torch import nn

from torchpc import DivergenceError, InputError
from torchpc.nn import Edge, PCGraph, Prior


def graph(*extra, **options):
    return PCGraph([Prior("z", torch.zeros(2)), Edge("z", "x", nn.Linear(2, 4)), *extra], **options)


def label():
    return Edge("z", "y", nn.Linear(2, 3), density="categorical")


MISTAKES = {
    "one or more Edge or Prior": lambda x: PCGraph([nn.Linear(2, 2)]),
    "nodes are named by text": lambda x: Edge([0], "x", abs),
    r"Edge\(parent or parents": lambda x: Edge("z", "x", 3),
    "shape of one sample": lambda x: Prior("z", 0.0),
    "choose from gaussian, categorical": lambda x: graph(Edge("z", "y", abs, density="normal")),
    "cannot have weights": lambda x: graph(Edge("z", "y", abs, density=nn.Bilinear(2, 2, 1))),
    "precision must be positive": lambda x: graph(Edge("z", "y", abs, precision=0.0)),
    "unknown output node 'y'": lambda x: graph(output="y"),
    "nudging needs output=": lambda x: graph(nudging="centered"),
    "clamp the node 'y'": lambda x: graph(label(), nudging="centered", output="y").loss({"x": x}),
    "input=NODE": lambda x: graph()(x),
    "must map node names": lambda x: graph().infer(x),
    "unknown node in values 'X'; choose from z, x": lambda x: graph().infer({"X": x}),
    "node 'x' must be a tensor": lambda x: graph().infer({"x": x.numpy()}),
    "node 'x' contains NaN": lambda x: graph().infer({"x": x * torch.nan}),
    r"node 'x' has shape \(3, 1\)": lambda x: graph().infer({"x": x[:, :1]}),
    "node 'z' has 2 rows, not 3": lambda x: graph().infer({"x": x, "z": x[:2, :2]}),
    "has a mask but no values": lambda x: graph().infer({"x": x}, free={"z": True}),
    "mask of node 'x' must be True": lambda x: graph().infer({"x": x}, free={"x": x}),
    "start of node 'z' has shape": lambda x: graph().infer({"x": x}, start={"z": x}),
    "batch_size=": lambda x: graph().infer({}),
    "lower batch_size": lambda x: graph().infer({}, batch_size=10**12),
    "nothing gives node 'u' a first state": lambda x: graph(Edge("u", "z", abs)).infer({"x": x}),
    "edge x -> y cannot take": lambda x: graph(Edge("x", "y", nn.Linear(5, 1))).infer({"x": x}),
    r"edge x -> z predicts shape \(3, 1\), but node 'z' has shape \(3, 2\)": lambda x: graph(
        Edge("x", "z", nn.Linear(4, 1))
    ).infer({"x": x}),
    "begin with the batch of 3": lambda x: graph(Edge("x", "y", torch.sum)).infer({"x": x}),
    "precision of the edge x -> y has shape": lambda x: graph(
        Edge("x", "y", abs, precision=torch.ones(3, 4))
    ).infer({"x": x}),
    "density of the edge z -> x must give": lambda x: graph(
        Edge("z", "x", nn.Linear(2, 4), density=nn.functional.huber_loss)
    ).infer({"x": x}),
    "label 3 is out of range": lambda x: graph(label()).infer({"y": torch.tensor([3])}),
    "which is discrete": lambda x: graph(label()).infer({"x": x}, noise=1.0),
    "only with momentum=0": lambda x: graph(momentum=0.5).infer({"x": x}, noise=1.0),
    "net.losses": lambda x: graph(method="ipc").loss({"x": x}),
    "option of incremental PC 'noise'": lambda x: next(
        graph(method="ipc").losses({"x": x}, noise=1)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(InputError, match=message):
        MISTAKES[message](torch.randn(3, 4))


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("call", ["infer", "loss"])
def test_divergence_is_reported_even_while_finite(call, noise):
    with pytest.raises(DivergenceError, match="PCGraph diverged.*lower step_size"):
        getattr(graph(step_size=5.0), call)({"x": torch.randn(3, 4)}, noise=noise)
