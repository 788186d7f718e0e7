import torch

from tests.contract.case import Case
from torchpc.models.evoked import HierarchicalPCEvoked, PCEvoked
from torchpc.nn.conductance import ConductanceUnits


def early(**options):
    learn = ("precision", "prediction_weight", "relay_time_constant")
    return PCEvoked(precision=0.2, relay_delay=10, prediction_delay=4.3, learn=learn, **options)


def hierarchical(**options):
    return HierarchicalPCEvoked(
        early(**options),
        late_precision=0.3,
        blaster_weight=0.5,
        late_relay_delay=12,
        blaster_delay=5,
        learn=("late_precision", "blaster_weight"),
    )


CASES = [
    Case(
        "ConductanceUnits",
        lambda **options: ConductanceUnits(precision=0.2, learn=("precision", "leak"), **options),
        lambda batch: torch.rand(batch, 140, 3),
    ),
    Case("PCEvoked", early, lambda batch: 5 * torch.rand(batch, 34, 2)),
    Case(
        "PCEvoked-rk4",
        lambda **options: early(stepper="rk4", **options),
        lambda batch: 5 * torch.rand(batch, 14, 2),
    ),
    Case("HierarchicalPCEvoked", hierarchical, lambda batch: 5 * torch.rand(batch, 34, 2)),
]
