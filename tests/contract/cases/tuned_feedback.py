from torch import nn

from tests.contract.case import Case
from tests.contract.cases.feedback import maps
from torchpc.nn.feedback import add_feedback


def gated(**options):
    net = nn.Sequential(
        nn.Conv2d(2, 3, 3, padding=1),
        nn.ReLU(inplace=True),
        nn.Conv2d(3, 4, 3, stride=2),
        nn.Flatten(),
        nn.Linear(24, 5),
    )
    model = add_feedback(
        net, example=maps(1), steps=2, input_feedback=0.5, tolerance=1.0, **options
    )
    model.mixing.usual_error.fill_(0.7)  # Leaves the gate half open.
    return model


CASES = [Case("add_feedback-gated", gated, maps)]
