"""Speed, scaling and memory of PredictiveCoding and add_feedback."""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import torch
from timing import compare, parser, peak_memory, show
from torch import Tensor, nn

from torchpc.nn import PredictiveCoding, add_feedback


def autograd_loop(layer: PredictiveCoding, x: Tensor) -> Tensor:
    """The relaxation of a tied linear layer, as one would first write it."""
    weight = layer.feedback.weight.detach()
    r = x @ weight.T
    for _ in range(layer.steps):
        with torch.enable_grad():
            energy = (x - r.requires_grad_() @ weight).square().sum() / 2 + r.square().sum() / 2
            (slope,) = torch.autograd.grad(energy, r)
        r = r.detach() - 0.1 * slope
    return r


def scaling(name: str, run: Callable[..., object], x: Tensor, steps: int, rounds: int) -> None:
    small = x[: len(x) // 10]
    times = compare(
        {
            "base": partial(run, small, steps=steps),
            "batch": partial(run, x, steps=steps),
            "steps": partial(run, small, steps=10 * steps),
        },
        rounds=rounds,
    )
    for what in ("batch", "steps"):
        show(f"{name}: time for 10 times the {what}", times[what] / times["base"], at_most=12)
    few, many = (peak_memory(partial(run, small, steps=n)) for n in (steps, 10 * steps))
    show(f"{name}: peak memory for 10 times the steps", many / few, at_most=1.5)


def resnet18() -> nn.Module:
    """Return the architecture of microsoft/resnet-18, with random weights."""
    from transformers import ResNetConfig, ResNetForImageClassification

    sizes = {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512], "num_labels": 1000}
    return ResNetForImageClassification(ResNetConfig(layer_type="basic", **sizes)).eval()


def early_steps(device: torch.device, rounds: int) -> None:
    """Time a step on the layers that add_feedback proposes, as the cost of two more, halved."""
    net, x = resnet18().to(device), torch.randn(4, 3, 224, 224, device=device)
    neutral = {"feedforward": 1.0, "feedback": 0.0, "correction": 0.0}
    settings = {
        "input": {"input_feedback": 1.0},
        "first layer": {"feedforward": [0.5, 1.0], "feedback": 0.5},
        "both": {"input_feedback": 1.0, "feedforward": [0.5, 1.0], "feedback": 0.5},
    }
    runs: dict[str, Callable[[], object]] = {"backbone": partial(net, x)}
    for name, setting in settings.items():
        for steps in (1, 3):
            model = add_feedback(net, example=x[:1], steps=steps, **neutral | setting)
            runs[f"{name} {steps}"] = partial(model, x)
    times = compare(runs, rounds=rounds)
    for name in settings:
        cost = (times[f"{name} 3"] - times[f"{name} 1"]) / 2 / times["backbone"]
        show(f"add_feedback on ResNet-18: one step / one pass, to {name}", cost, at_most=1)


@torch.no_grad()
def main() -> None:
    options = parser(__doc__).parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    device, rounds = options.device, options.rounds

    plain, fused = (
        PredictiveCoding.linear(784, 128, decay=1.0, steps=16, compile=flag).to(device)
        for flag in (False, True)
    )
    fused.load_state_dict(plain.state_dict())
    x = torch.randn(1280, 784, device=device)
    start = time.perf_counter()
    fused(x[:128])
    show("PredictiveCoding: compile time", time.perf_counter() - start, unit="s")
    runs = {"loop": partial(autograd_loop, plain), "eager": plain, "compiled": fused}
    for run in (plain, fused):
        torch.testing.assert_close(run(x[:128]), autograd_loop(plain, x[:128]))
    times = compare({k: partial(run, x[:128]) for k, run in runs.items()}, rounds=rounds, repeats=5)
    for kind in ("eager", "compiled"):
        label = f"PredictiveCoding 784-128, 16 steps, {kind} / autograd loop"
        show(label, times[kind] / times["loop"])
    scaling("PredictiveCoding", plain.infer, x, 16, rounds)

    stages = [
        nn.Sequential(nn.Conv2d(low, high, 3, 2, 1), nn.BatchNorm2d(high), nn.ReLU(inplace=True))
        for low, high in ((3, 32), (32, 64), (64, 128))
    ]
    net = nn.Sequential(*stages, nn.Flatten(), nn.Linear(2048, 10)).to(device).eval()
    x = torch.randn(80, 3, 32, 32, device=device)
    build = partial(add_feedback, net, layers=["0", "1", "2"], example=x[:1], steps=5)
    runs = {
        "backbone": net,
        "with correction": build(),
        "without correction": build(correction=0.0),
    }
    times = compare({k: partial(run, x[:32]) for k, run in runs.items()}, rounds=rounds)
    for kind in ("with correction", "without correction"):
        cost = (times[kind] / times["backbone"] - 1) / 5
        show(f"add_feedback: one step / one backbone pass, {kind}", cost)
    scaling("add_feedback", build().infer, x, 3, rounds)
    if find_spec("transformers"):
        early_steps(device, rounds)


if __name__ == "__main__":
    main()
