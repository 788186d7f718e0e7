"""What a trained SAIM makes of an image."""

from typing import NamedTuple

from torch import Tensor


class Finding(NamedTuple):
    """What a `SAIMTask` finds in a batch of images.

    Attributes:
        label: The template that leads at the end of the trial, or -1 for a blank image, (batch,).
        confidence: That template unit's output at the end of the trial, (batch,).
        reaction_time: When it reached the threshold, in iterations; infinite if never, (batch,).
        location: The attended row and column at the end of the trial, (batch, 2).
    """

    label: Tensor
    confidence: Tensor
    reaction_time: Tensor
    location: Tensor
