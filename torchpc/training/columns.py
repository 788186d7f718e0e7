"""From tensors to the columns of predictions.csv."""

from torch import Tensor


def rounded(values: Tensor, decimals: int) -> list[float]:
    """Return numbers that print with so many decimals. Not every device has float64."""
    return values.cpu().double().round(decimals=decimals).tolist()
