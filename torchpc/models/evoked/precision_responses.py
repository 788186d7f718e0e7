"""What precision does to the response of each circuit, over the whole range in which it acts."""

import torch
from torch import Tensor

from torchpc._checks import require_choice
from torchpc.data.synthetic.stimuli import Pulse, from_onsets
from torchpc.models.evoked.early import PCEvoked
from torchpc.models.evoked.hierarchical import HierarchicalPCEvoked

CIRCUITS = ("early", "late")

# Beyond 2 the error units' rate is all but saturated.
_PRECISIONS = (0, 0.002, 0.005, 0.01, 0.02, 0.035, 0.06, 0.1, 0.16, 0.25, 0.5, 1, 2)
_DURATIONS = {"early": 1000.0, "late": 6000.0}  # ms


@torch.no_grad()
def precision_responses(
    circuit: str, early: PCEvoked, pulse: Pulse
) -> tuple[Tensor, Tensor, float]:
    """Return precisions from 0, the response to one pulse at each, and its sampling interval.

    The second half of each response is faded out, so that it has a spectrum.

    Args:
        circuit: "early" for that of `early`, or "late" for the P3 of `HierarchicalPCEvoked`.
        early: The early circuit. The late one has the paper's own below it.
        pulse: The stimulus.
    """
    require_choice("circuit", circuit, CIRCUITS)
    precisions = torch.tensor(_PRECISIONS, dtype=torch.float64)
    interval = early.interval if circuit == "early" else 1.0
    stimulus = from_onsets([0], duration=_DURATIONS[circuit], pulse=pulse, interval=interval)
    if circuit == "early":
        responses = early.infer(stimulus.double(), precision=precisions).waveform
    else:
        responses = HierarchicalPCEvoked().infer(stimulus.double(), late_precision=precisions).late
    fading = torch.linspace(-1, 1, responses.shape[-1]).clamp(min=0)
    return precisions, responses * torch.cos(torch.pi / 2 * fading) ** 2, interval
