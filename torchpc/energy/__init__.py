"""The predictive-coding energy."""
