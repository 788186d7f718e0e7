"""What precision does to the response of each circuit, over the whole range in which it acts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpc._checks import require_choice
from torchpc.data.synthetic.stimuli import Pulse, from_onsets
from torchpc.models.evoked.early import PCEvoked
from torchpc.models.evoked.hierarchical import HierarchicalPCEvoked

# Beyond 2 the error units' rate is all but saturated.
_PRECISIONS = (0, 0.002, 0.005, 0.01, 0.02, 0.035, 0.06, 0.1, 0.16, 0.25, 0.5, 1, 2)
_DURATIONS = {"early": 1000.0, "late": 6000.0}  # ms


@torch.no_grad()
def precision_responses(
    kind: str, circuit: Mapping[str, Any], pulse: Mapping[str, float]
) -> tuple[Tensor, Tensor, float]:
    """Return precisions from 0, the response to one pulse at each, and its sampling interval.

    The second half of each response is faded out, so that it has a spectrum.

    Args:
        kind: "early" for `PCEvoked`, or "late" for the P3 of the paper's `HierarchicalPCEvoked`.
        circuit: Options of the early one. Those with a value per trial keep their default.
        pulse: Options of the stimulus, a `Pulse`.
    """
    require_choice("circuit", kind, _DURATIONS)
    precisions, event = torch.tensor(_PRECISIONS, dtype=torch.float64), Pulse(**pulse)
    shared = {name: v for name, v in circuit.items() if name == "unsaturated" or not np.ndim(v)}
    early = PCEvoked(**shared) if kind == "early" else HierarchicalPCEvoked().early
    # The highest precision makes the error unit as fast as its conductances, which limits the step.
    weight, leak = (float(early.quantities[name]()) for name in ("stimulus_weight", "error_leak"))
    early.step_size = min(early.step_size, 2 / (leak + weight * event.height))
    stimulus = from_onsets([0], duration=_DURATIONS[kind], pulse=event, interval=early.interval)
    if kind == "early":
        responses = early.infer(stimulus.double(), precision=precisions).waveform
    else:
        model = HierarchicalPCEvoked(early)
        responses = model.infer(stimulus.double(), late_precision=precisions).late
    fading = torch.linspace(-1, 1, responses.shape[-1]).clamp(min=0)
    return precisions, responses * torch.cos(torch.pi / 2 * fading) ** 2, early.interval
