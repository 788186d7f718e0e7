import torch

from tests.contract.case import Case
from torchpc.models.saim import SAIM


def saim_case(name, *, feedback=False, **settings):
    def build(**options):
        templates = torch.rand(3, 3, 3)
        learn = ("templates", "contents_gain", "selection_slope") + ("feedback",) * feedback
        own = templates if feedback else None
        return SAIM(templates, feedback=own, steps=8, learn=learn, **settings, **options)

    return Case(name, build, example=lambda batch: torch.rand(batch, 6, 7))


CASES = [
    saim_case("SAIM-em", step_size=10.0),
    saim_case("SAIM-pe", variant="pe", feedback=True, step_size=2.0),
    saim_case("SAIM-softmax", competition="softmax", step_size=100.0),
]
