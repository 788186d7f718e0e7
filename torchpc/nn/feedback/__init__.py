"""Top-down feedback for a network that is already trained."""

from torchpc.nn.feedback.network import FeedbackNetwork, FeedbackResult, add_feedback
from torchpc.nn.feedback.tuning import TuningResult

__all__ = ["FeedbackNetwork", "FeedbackResult", "TuningResult", "add_feedback"]
