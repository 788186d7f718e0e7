"""Train both SAIM variants on scattered handwritten digits, and print their test figures."""

import argparse
import contextlib
import io
import json
import tempfile
from pathlib import Path

from torchpc.cli import main as torchpc

MEASURES = (
    "test_accuracy",
    "test_decided_and_right",
    "test_on_object",
    "test_distance_from_center",
    "test_mean_reaction_time",
)


def train(*overrides: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        torchpc(["train", *overrides, "trainer.enable_progress_bar=false", f"out={out}"])
        return json.loads((Path(out) / "metrics.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("overrides", nargs="*", help="more arguments of torchpc train")
    options = parser.parse_args()
    print("variant", "seed", *MEASURES, sep="\t")
    for variant in ("em", "pe"):
        for seed in range(options.seeds):
            settings = ("model=saim", "data=scattered_digits", f"model.variant={variant}")
            metrics = train(*settings, f"seed={seed}", *options.overrides)
            print(
                variant, seed, *(f"{metrics[name]:.3f}" for name in MEASURES), sep="\t", flush=True
            )


if __name__ == "__main__":
    main()
