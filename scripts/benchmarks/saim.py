"""SAIM against a plain torch loop that runs one trial at a time."""

from functools import partial

import torch
from timing import compare, parser, peak_memory, seconds, show
from torch import Tensor
from torch.nn import functional as F

from torchpc.data.synthetic.displays import PAPER_DISPLAYS, display, glyphs
from torchpc.models.saim import SAIM
from torchpc.models.saim.constants import CONSTANTS

# Every contender watches the threshold, but the trial is cut short before any decision, so that
# all take the same number of noisy steps.
STEPS = 500
TRIALS = 200


def plain_trial(variant: str, image: Tensor, templates: Tensor, noise: float) -> Tensor:
    """Run the equations as one would write them, with the windows unfolded once. Return q."""
    k = {name: value.of(variant) for name, value in CONSTANTS.items()}
    windows, w = F.unfold(image[None, None], 7, padding=3)[0], templates.flatten(1)
    u = image.new_full((image.numel(),), 1 / image.numel()).logit()
    u = u / k["selection_slope"] + k["selection_offset"]
    c, v = w.mean(0), image.new_full((2,), k["knowledge_offset"])
    for _ in range(STEPS + 1):
        p = torch.sigmoid(k["selection_slope"] * (u - k["selection_offset"]))
        q = torch.sigmoid(k["knowledge_slope"] * (v - k["knowledge_offset"]))
        if q.max() > k["threshold"]:
            break
        attended = windows @ p
        if variant == "em":
            du = k["contents_gain"] * (c @ windows)
            dc = k["contents_gain"] * attended + k["knowledge_gain"] * (q @ w)
            dv = k["knowledge_gain"] * (w @ c)
        else:
            contents_error, knowledge_error = attended - c, c - q[:, None] * w
            du = -k["contents_gain"] * (contents_error @ windows)
            dc = k["contents_gain"] * contents_error + k["knowledge_gain"] * knowledge_error.sum(0)
            dv = k["knowledge_gain"] * (knowledge_error * w).sum(1)
        du = du - k["selection_inhibition"] * (p.sum() - 1)
        dv = dv - k["knowledge_inhibition"] * (q.sum() - 1)
        u, c, v = (
            z
            + (dz - z) / k[f"{name}_time_constant"]
            + noise * k[f"{name}_noise"] * torch.randn_like(z)
            for name, z, dz in (("selection", u, du), ("contents", c, dc), ("knowledge", v, dv))
        )
    return q


def trials(model: SAIM, image: Tensor, count: int, steps: int = STEPS, noise: float = 1) -> Tensor:
    images = image.expand(count, -1, -1)
    return model.infer(images, noise=noise, steps=steps).knowledge


def against_plain(variant: str, image: Tensor, rounds: int) -> None:
    eager, fused = (
        SAIM(glyphs(), variant=variant, compile=compile).to(image.device)
        for compile in (False, True)
    )
    plain = partial(plain_trial, variant, image, eager.templates)
    name = f"{variant.upper()}-SAIM"
    show(f"{name}: first compiled call", seconds(partial(trials, fused, image, 1)), unit="s")
    for model in (eager, fused):
        # A tiny noise, so that the check runs the graph that is timed.
        found = trials(model, image, 1, noise=1e-9)[0]
        torch.testing.assert_close(found, plain(0.0), rtol=0, atol=2e-3)
    times = compare(
        {
            "plain": partial(plain, 1.0),
            "eager": partial(trials, eager, image, 1),
            "compiled": partial(trials, fused, image, 1),
            "batch": partial(trials, eager, image, TRIALS),
        },
        rounds=rounds,
    )
    show(f"{name}: plain loop, per step", 1e6 * times["plain"] / STEPS, unit="us")
    show(f"{name}: one eager trial / plain loop", times["eager"] / times["plain"])
    show(
        f"{name}: one compiled trial / plain loop", times["compiled"] / times["plain"], at_most=0.2
    )
    per_trial = times["batch"] / TRIALS / times["plain"]
    show(f"{name}: {TRIALS} eager trials, per trial / plain loop", per_trial, at_most=0.1)


def scaling(image: Tensor, rounds: int) -> None:
    run = partial(trials, SAIM(glyphs()).to(image.device), image)
    small, wide, long = (partial(run, *size) for size in ((100, 64), (1000, 64), (100, 640)))
    times = compare({"small": small, "wide": wide, "long": long}, rounds=rounds)
    show("SAIM: time for 10 times the batch", times["wide"] / times["small"], at_most=12)
    show("SAIM: time for 10 times the steps", times["long"] / times["small"], at_most=12)
    show("SAIM: memory for 10 times the steps", peak_memory(long) / peak_memory(small), at_most=1.1)


@torch.no_grad()
def main() -> None:
    options = parser(__doc__).parse_args()
    torch.set_num_threads(options.threads)
    image = display(PAPER_DISPLAYS["+/2"]).to(options.device)
    for variant in ("em", "pe"):
        against_plain(variant, image, options.rounds)
    scaling(image, options.rounds)


if __name__ == "__main__":
    main()
