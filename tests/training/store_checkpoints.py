"""Store a checkpoint, with its predictions, for each case that has none in the current format."""

import shutil
import tempfile
from pathlib import Path

from tests.collect import collect_cases
from tests.training.running import STORED, predictions, train_arguments
from torchpc.cli import main
from torchpc.training.checkpoint_files import FORMAT_VERSION

if __name__ == "__main__":
    for case in collect_cases("tests.training.cases"):
        stored = STORED / f"format{FORMAT_VERSION}" / f"{case.name}.ckpt"
        if stored.exists():
            continue
        stored.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            main(train_arguments(case, Path(folder) / "run"))
            shutil.copy(Path(folder) / "run" / "model.ckpt", stored)
            predictions(case, stored, Path(folder)).to_csv(stored.with_suffix(".csv"), index=False)
