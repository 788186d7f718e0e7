"""Each method under float32, 16-mixed and bf16-mixed, on Fashion-MNIST with `torchpc train`'s MLP.

The three runs of a seed share their first weights and their order of batches.
"""

import argparse
import logging
import statistics
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra import compose, initialize_config_dir
from lightning import Trainer, seed_everything
from lightning.pytorch.plugins import MixedPrecision

from torchpc.cli.devices import find_device
from torchpc.cli.entry import config_folder
from torchpc.training import ImageDataModule
from torchpc.training.settings import instantiate

METHODS = ("pc", "epc", "ipc", "backprop")
PRECISIONS = ("32-true", "16-mixed", "bf16-mixed")


def accuracy(method: str, precision: str, seed: int, arguments: argparse.Namespace) -> float:
    """Train with the defaults of model=pc_mlp, and test in the same precision."""
    with initialize_config_dir(str(config_folder() / "train/model"), version_base="1.3"):
        config = compose("pc_mlp", [f"model.method={method}"])
    data = ImageDataModule(arguments.data, seed=seed)
    data.setup()
    seed_everything(seed, verbose=False)
    task = instantiate(config.model, "model", _partial_=True)(data)
    kind = find_device(arguments.device).type
    options: dict[str, Any] = {"precision": precision}
    if precision == "16-mixed":  # On a CPU, Lightning would put bfloat16 in its place.
        options = {"plugins": MixedPrecision(precision, kind, torch.amp.GradScaler(kind))}
    trainer = Trainer(
        accelerator=kind,
        devices=1,
        max_epochs=arguments.epochs,
        barebones=True,
        **options,
    )
    trainer.fit(task, datamodule=data)
    task.to(kind).eval()
    with torch.no_grad(), trainer.precision_plugin.forward_context():
        right = [task(x.to(kind)).argmax(1).cpu() == y for x, y in data.test_dataloader()]
    return 100 * torch.cat(right).double().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    for method in arguments.methods:
        for precision in PRECISIONS:
            found = [accuracy(method, precision, seed, arguments) for seed in arguments.seeds]
            each = f" ({' '.join(f'{value:.2f}' for value in found)})" * (len(found) > 1)
            print(f"{method}, {precision}: {statistics.mean(found):.2f}%{each}", flush=True)
