"""One module per paper, each with `reproduce(report, *, seed, seeds)`, which returns its claims."""

PAPERS = ("saim", "fields", "birdsong", "attention", "evoked")
