"""`Quantity` is shared with the filter, and public from `torchpc.nn`."""

from torchpc._quantity import Quantity

__all__ = ["Quantity"]
