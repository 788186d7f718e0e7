"""How a trainable model joins the end-to-end suite: list it in `CASES` in a file under cases/."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class TrainingCase:
    """A training run so small that two epochs take under a second, with a checkpoint under 100 kB.

    Attributes:
        name: The test id, and the name of the stored checkpoint.
        overrides: Arguments of `torchpc train`, without `out`, `seed` and the number of epochs.
        write_input: Writes a fixed input for `torchpc predict` into a folder, and returns its path.
        batch_size: An even `data.batch_size`; two processes get half each. None if the data has
            no such key.
    """

    name: str
    overrides: tuple[str, ...]
    write_input: Callable[[Path], Path]
    batch_size: int | None = 8
