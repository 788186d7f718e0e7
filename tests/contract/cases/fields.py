import torch

from tests.contract.case import Case
from torchpc.data.synthetic.population_codes import population_code
from torchpc.models import FieldHierarchy
from torchpc.nn import NeuralField


def hierarchy(**options):
    model = FieldHierarchy.preset(
        modalities=2, classes=2, shape=(2, 20), steps=16, resets=(6, 11), noise=0.0, **options
    )
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.5)
    return model


# An odd number of rows gives a ridge one peak, which rounding cannot move.
CASES = [
    Case(
        "NeuralField",
        lambda **options: NeuralField(
            (5, 20), steps=16, time_constant=5.0, resets=[4], learn=("excitation",), **options
        ),
        lambda batch: population_code(20 * torch.rand(batch), (5, 20)),
    ),
    Case(
        "NeuralField-kernel",
        lambda **options: NeuralField(
            21, steps=16, boundary="circular", learn=("kernel",), **options
        ),
        lambda batch: population_code(21 * torch.rand(batch, 2), 21),
        recompiles="torch picks another convolution for fewer than 16 planes",
    ),
    Case(
        "FieldHierarchy",
        hierarchy,
        lambda batch: population_code(20 * torch.rand(batch, 2), (2, 20)),
    ),
]
