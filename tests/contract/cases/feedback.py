import torch
from torch import nn

from tests.contract.case import Case
from torchpc.nn.feedback import add_feedback
from torchpc.nn.predictive_coding import PredictiveCoding, PredictiveHierarchy


def attending(**options):
    return PredictiveCoding(
        nn.Linear(6, 4),
        nn.Sequential(nn.Tanh(), nn.Linear(4, 6)),
        attention=nn.Linear(4, 6),
        steps=3,
        step_size=0.05,
        decay=0.1,
        learn=("precision", "step_size", "decay"),
        **options,
    )


def hierarchy(**options):
    levels = [
        PredictiveCoding.conv(2, 3, 3, stride=2, sparsity=0.05, learn=("precision", "step_size")),
        PredictiveCoding.conv(3, 4, 3, tied=False),
    ]
    return PredictiveHierarchy(levels, steps=3, **options)


def with_feedback(**options):
    model = nn.Sequential(
        nn.Conv2d(2, 3, 3, padding=1),
        nn.BatchNorm2d(3),
        nn.ReLU(inplace=True),
        nn.Conv2d(3, 4, 3, stride=2),
        nn.Flatten(),
        nn.Linear(24, 5),
    )
    learn = ("feedforward", "feedback", "correction")
    return add_feedback(model, layers=["1", "3"], example=maps(1), steps=2, learn=learn, **options)


def vectors(batch):
    return torch.randn(batch, 6)


def maps(batch):
    return torch.randn(batch, 2, 7, 6)


def own_loss(module, x):
    return module.loss(x)


CASES = [
    Case("PredictiveCoding", attending, vectors),
    Case("PredictiveCoding-local", attending, vectors, loss=own_loss),
    Case(
        "PredictiveCoding-tied",
        lambda **options: PredictiveCoding.linear(6, 8, **options),
        vectors,
        loss=own_loss,
    ),
    Case("PredictiveHierarchy", hierarchy, maps),
    Case("add_feedback", with_feedback, maps),
    Case("add_feedback-decoders", with_feedback, maps, loss=own_loss),
]
