"""What the command line adds: start-up, and an epoch of `torchpc train` against its bare steps."""

import copy
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise

import torch
from lightning import Callback, Trainer
from timing import compare, parser, seconds, show

from torchpc.cli import main as torchpc
from torchpc.training import Classifier

TURN = 32


class Stopwatch(Callback):
    """Times each whole epoch, with validation and checkpoint, against the same steps bare.

    The two take turns every few dozen batches, so a host that changes its pace slows both alike.
    """

    def on_train_start(self, trainer: Trainer, task: Classifier) -> None:
        self.network = copy.deepcopy(task.network)
        self.optimizer = torch.optim.AdamW(self.network.parameters(), fused=True)
        self.batches = [[part.to(task.device) for part in b] for b in trainer.train_dataloader]
        self.bare: list[float] = []
        self.starts: list[float] = []

    def bare_steps(self, first: int) -> None:
        for images, labels in self.batches[first : first + TURN]:
            self.optimizer.zero_grad()
            self.network.loss(images, labels).backward()
            self.optimizer.step()

    def on_train_epoch_start(self, trainer: Trainer, task: Classifier) -> None:
        self.starts.append(time.perf_counter())
        self.bare.append(0.0)

    def on_train_batch_start(
        self, trainer: Trainer, task: Classifier, _: object, index: int
    ) -> None:
        if index % TURN == 0:
            self.bare[-1] += seconds(lambda: self.bare_steps(index))

    def on_train_end(self, trainer: Trainer, task: Classifier) -> None:
        both = [end - start for start, end in pairwise([*self.starts, time.perf_counter()])]
        ratios = [(total - bare) / bare for total, bare in zip(both, self.bare, strict=True)]
        how = "compiled" if self.network.compiled else "eager"
        step = statistics.median(self.bare) / len(self.batches)
        print()
        show(f"bare training step, {how}", 1e3 * step, unit="ms")
        label = f"epoch through torchpc train / bare steps, {how}"
        show(label, statistics.median(ratios), at_most=1.3)


def python(*arguments: str) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def start_up(rounds: int) -> None:
    contenders = {
        "import torch": python("-c", "import torch"),
        "import torchpc": python("-c", "import torchpc"),
        "from torchpc.nn import *": python("-c", "from torchpc.nn import *"),
        "torchpc --help": python("-m", "torchpc", "--help"),
        "torchpc train --help": python("-m", "torchpc", "train", "--help"),
    }
    times = compare(contenders, rounds=rounds)
    floor = times.pop("import torch")
    for name, taken in times.items():
        show(f"{name} / import torch", taken / floor, at_most=1.2)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--fashion-mnist", help="its folder; by default the synthetic shapes")
    options.add_argument("--compile", action="store_true", help="train with model.compile=true")
    arguments = options.parse_args()
    torch.set_num_threads(arguments.threads)
    start_up(arguments.rounds)
    data = ["data.train_count=54000", "data.validation_count=6000"]
    if arguments.fashion_mnist:
        data = ["data=files", f"data.path={arguments.fashion_mnist}"]
    with tempfile.TemporaryDirectory() as out:
        trainer = [
            f"trainer.max_epochs={arguments.rounds}",
            f"trainer.accelerator={arguments.device.type}",
            "trainer.callbacks=[{_target_:__main__.Stopwatch}]",
        ]
        torchpc(["train", *data, *trainer, f"model.compile={arguments.compile}", f"out={out}"])


if __name__ == "__main__":
    main()
