"""The `torchpc` command. Nothing here imports torch until a command runs."""

from torchpc.cli.entry import main

__all__ = ["main"]
