"""Top-down feedback for a network that is already trained."""

from torchpc.nn.feedback.network import FeedbackNetwork, FeedbackResult, add_feedback

__all__ = ["FeedbackNetwork", "FeedbackResult", "add_feedback"]
