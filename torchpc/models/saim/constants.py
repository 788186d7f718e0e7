"""The constants in the appendix of Abadi et al. (2019). Time is in the paper's iterations."""

from typing import NamedTuple

from torchpc._quantity import Sign


class Published(NamedTuple):
    """One constant's value in each of the paper's two models."""

    em: float
    pe: float

    def of(self, variant: str) -> float:
        """Return the value for a variant; all forms of PE-SAIM share theirs."""
        return self.em if variant == "em" else self.pe


CONSTANTS = {
    "selection_time_constant": Published(200, 5000),  # tau
    "selection_inhibition": Published(15, 100),  # a
    "selection_slope": Published(5, 100),  # m
    "selection_offset": Published(0, 5),  # s
    "selection_noise": Published(1.4e-3, 2.86e-4),  # sigma
    "contents_time_constant": Published(600, 500),
    "contents_gain": Published(0.5, 4),  # b
    "contents_noise": Published(8e-4, 5e-4),
    "knowledge_time_constant": Published(1000, 2000),
    "knowledge_inhibition": Published(10, 20),
    "knowledge_gain": Published(0.1, 1.5),
    "knowledge_slope": Published(30, 50),
    "knowledge_offset": Published(3, 8),
    "knowledge_noise": Published(6e-4, 7e-4),
    "threshold": Published(0.7, 0.56),
}
DURATION = Published(1500, 2300)


def sign_of(constant: str) -> Sign:
    """Return the values that a constant may take."""
    if constant.endswith("offset"):
        return "any"
    return "nonnegative" if constant.endswith(("gain", "noise")) else "positive"
