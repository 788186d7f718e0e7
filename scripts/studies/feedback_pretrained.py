"""What does tuned feedback win back from noise on a pretrained network, beside simple filters?

The photographs are split three ways: to fit the decoders, to tune the feedback and the width of the
blur, and to test. Speckle noise is met in the test alone. Needs transformers.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageOps
from torch import Tensor
from transformers import AutoModelForImageClassification

from torchpc.nn.feedback import add_feedback

Filter = Callable[[Tensor], Tensor]

# The mean and the spread that each network's inputs are scaled by.
SCALES = {
    "microsoft/resnet-18": ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "google/vit-base-patch16-224": ((0.5, 0.5, 0.5), (0.5, 0.5, 0.5)),
}
# On pixels from 0 to 1, which are clipped afterwards.
NOISES: dict[str, Filter] = {
    "Gaussian": lambda x: x + 0.15 * torch.randn_like(x),
    "impulse": lambda x: torch.where(torch.rand_like(x) < 0.05, torch.rand_like(x).round(), x),
    "speckle": lambda x: x * (1 + 0.35 * torch.randn_like(x)),
}
TUNED_ON = ("Gaussian", "impulse")
UNTUNED = {"steps": 1, "input_feedback": 1.0, "tolerance": 1.0}
FITTING, FIRST_TEST, BATCH = 100, 300, 8


def load(folder: Path) -> tuple[Tensor, Tensor]:
    """Read photographs that are named by their class index, in a fixed random order."""
    files = sorted(folder.glob("*.jpg"))
    order = torch.randperm(len(files), generator=torch.Generator().manual_seed(0))
    images = [ImageOps.fit(Image.open(files[n]).convert("RGB"), (224, 224)) for n in order]
    pixels = torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2) / 255
    return pixels, torch.tensor([int(files[n].stem) for n in order])


def blur(x: Tensor, width: float) -> Tensor:
    bell = torch.exp(-(torch.arange(-3.0, 4) ** 2) / (2 * width**2))
    kernel = torch.outer(bell, bell) / bell.sum() ** 2
    return F.conv2d(F.pad(x, (3,) * 4, mode="reflect"), kernel.expand(3, 1, 7, 7), groups=3)


def median(x: Tensor) -> Tensor:
    """Take the median of each 3 x 3 neighborhood."""
    windows = F.pad(x, (1,) * 4, mode="reflect").unfold(2, 3, 1).unfold(3, 3, 1)
    return windows.flatten(4).median(4).values.contiguous(memory_format=torch.channels_last)


def hits(classify: Callable, conditions: list[Tensor], labels: Tensor) -> Tensor:
    """Return (images, conditions): 100 for a right answer."""
    answers = [
        torch.cat([classify(part).logits.argmax(1) for part in x.split(BATCH)]) for x in conditions
    ]
    return 100.0 * (torch.stack(answers, 1) == labels[:, None])


def with_error(values: Tensor) -> str:
    return f"{values.mean():+.1f} ± {values.std() / len(values) ** 0.5:.1f}"


def compare(
    net: Callable, contenders: dict[str, Callable], conditions: list[Tensor], labels: Tensor
) -> None:
    """Print each contender's change in accuracy. Ctrl-C gives it for the images done so far."""
    scores, seconds = [], []
    with suppress(KeyboardInterrupt):
        for *batch, y in zip(*(part.split(BATCH) for part in (*conditions, labels)), strict=True):
            right, clock = [], [time.process_time()]
            for classify in (net, *contenders.values()):
                right.append(hits(classify, batch, y))
                clock.append(time.process_time())
            scores.append(torch.stack(right))
            seconds.append(np.diff(clock))
    plain, *others = torch.cat(scores, 1)
    times = np.sum(seconds, 0)
    print(f"{len(plain)} test images", "Clean", *NOISES, "Mean of the noises", "Time", sep=" | ")
    accuracies = (*plain.mean(0), plain[:, 1:].mean())
    print("No feedback (%)", *(f"{value:.1f}" for value in accuracies), 1, sep=" | ")
    for name, right, cost in zip(contenders, others, times[1:] / times[0], strict=True):
        change = right - plain
        print(name, *map(with_error, (*change.T, change[:, 1:].mean(1))), f"{cost:.1f}", sep=" | ")


@torch.no_grad()
def study(options: argparse.Namespace) -> None:
    torch.manual_seed(0)
    mean, spread = (torch.tensor(values)[:, None, None] for values in SCALES[options.model])

    def corrupt(x: Tensor, noise: str) -> Tensor:
        return (NOISES[noise](x * spread + mean).clamp(0, 1) - mean) / spread

    net = AutoModelForImageClassification.from_pretrained(options.model, use_kernels=False)
    net = net.eval().to(memory_format=torch.channels_last)
    pixels, labels = load(options.photos)
    images = (pixels - mean) / spread

    model = add_feedback(net, example=images[:1]).to(memory_format=torch.channels_last)
    start = time.process_time()
    model.fit_decoders(images[:FITTING].split(BATCH))
    print(f"layers {model.layers}; decoders took {time.process_time() - start:.0f} s of CPU time")

    x, y = (part[FITTING:FIRST_TEST][: options.tuning] for part in (images, labels))
    corruptions = {noise: partial(corrupt, noise=noise) for noise in TUNED_ON}
    start = time.process_time()
    result = model.tune(
        zip(x.split(4 * BATCH), y.split(4 * BATCH), strict=True),
        corruptions=corruptions,
        candidates=[UNTUNED] if options.one_candidate else None,
    )
    print(f"{result}\ntuning took {time.process_time() - start:.0f} s of CPU time", flush=True)

    width = options.blur[0]
    if len(options.blur) > 1:  # The most accurate under noise, whatever it costs on clean images.
        noisy = [corruption(x) for corruption in corruptions.values()]
        width = max(options.blur, key=lambda w: hits(lambda x: net(blur(x, w)), noisy, y).mean())
    contenders: dict[str, Callable] = {"Tuned feedback": model}
    if not model.steps:  # That is the plain network, so measure what was turned down.
        neutral = {"feedforward": 1.0, "feedback": 0.0, "correction": 0.0}
        forced = add_feedback(net, example=images[:1], **neutral, **UNTUNED)
        forced.decoders, forced.mixing.usual_error = model.decoders, model.mixing.usual_error
        contenders = {"Feedback that tune declined": forced}
    contenders[f"Blur of {width:g} pixels"] = lambda x: net(blur(x, width))
    if options.median:
        contenders["Median of 3 x 3"] = lambda x: net(median(x))

    x = images[FIRST_TEST:]
    conditions = [part[: options.test] for part in (x, *(corrupt(x, noise) for noise in NOISES))]
    compare(net, contenders, conditions, labels[FIRST_TEST:][: options.test])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="600 JPEGs named by ImageNet class, as 004.jpg")
    parser.add_argument("--model", choices=SCALES, default="microsoft/resnet-18")
    parser.add_argument("--tuning", type=int, default=100, help="photographs to tune on")
    parser.add_argument("--test", type=int, default=300, help="photographs to test on")
    parser.add_argument("--blur", type=float, nargs="+", default=[0.6, 1.0], help="widths to try")
    parser.add_argument("--median", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--one-candidate", action="store_true", help="to shorten the tuning")
    study(parser.parse_args())


if __name__ == "__main__":
    main()
