"""One module per paper, each with `reproduce(report, *, seed, seeds)`, which returns its claims."""

from torchpc.experiments.claims import Claim

PAPERS = ("saim", "fields", "birdsong", "attention", "evoked")

__all__ = ["PAPERS", "Claim"]
