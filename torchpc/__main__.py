"""`python -m torchpc` is the `torchpc` command."""

from torchpc.cli import main

if __name__ == "__main__":
    main()
