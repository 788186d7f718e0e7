"""The field hierarchy against a plain version, and how its cost grows."""

import torch
from plain_fields import PlainHierarchy
from timing import compare, parser, peak_memory, seconds, show

from torchpc.data.synthetic.objects import ObjectTask
from torchpc.dynamics import flush_denormals
from torchpc.models import FieldHierarchy
from torchpc.nn import NeuralField

STEPS = 400
TRIALS = 64


def training(stimuli: torch.Tensor, presentations: int) -> tuple[FieldHierarchy, PlainHierarchy]:
    """Train both versions from zero, taking turns at each presentation."""
    model, plain = FieldHierarchy.preset(), PlainHierarchy()
    model.infer(stimuli[:1], steps=2)
    plain.present(stimuli[0], 2)
    ours = theirs = 0.0
    for label in (torch.arange(presentations) % 3).tolist():
        ours += seconds(lambda i=label: model.adapt(stimuli[i, None], torch.tensor([i])))
        theirs += seconds(lambda i=label: plain.present(stimuli[i], STEPS, i))
    steps = presentations * STEPS
    show(f"training, {steps:,} steps: torchpc / plain", ours / theirs, at_most=1 / 3)
    show("  torchpc, per step", 1e3 * ours / steps, unit="ms")
    return model, plain


def testing(
    model: FieldHierarchy, plain: PlainHierarchy, stimuli: torch.Tensor, rounds: int, steps: int
) -> None:
    """Compare the cost of a trial."""
    times = compare(
        {
            "torchpc": lambda: model.infer(stimuli, steps=steps),
            "plain": lambda: [plain.present(trial, steps) for trial in stimuli[:3]],
        },
        rounds=rounds,
    )
    how = "compiled" if model.compiled else "eager"
    ratio = (times["torchpc"] / TRIALS) / (times["plain"] / 3)
    show(f"{TRIALS} test trials, {how}: torchpc / plain, per trial", ratio, at_most=0.1)


def scaling(name: str, module: NeuralField | FieldHierarchy, stimuli: torch.Tensor) -> None:
    """Check that time is linear in the batch and the steps, and that memory is flat."""
    runs = {
        "base": lambda: module.infer(stimuli[:4], steps=32),
        "batch": lambda: module.infer(stimuli[:40], steps=32),
        "steps": lambda: module.infer(stimuli[:4], steps=320),
    }
    times = compare(runs, rounds=3)
    for grown in ("batch", "steps"):
        show(f"{name}, 10 times the {grown}: time", times[grown] / times["base"], at_most=12)
    growth = peak_memory(runs["steps"]) / peak_memory(runs["base"])
    show(f"{name}, 10 times the steps: peak memory", growth, at_most=1.2)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--presentations", type=int, default=9, help="60 is the whole training")
    options.add_argument("--steps", type=int, default=64, help="steps per timed test trial")
    options.add_argument("--compile", action="store_true", help="also time compile=True")
    arguments = options.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    stimuli = ObjectTask.three_objects().trials(TRIALS).stimuli.to(arguments.device)
    if arguments.device.type != "cpu":  # The mode slows every call, so the CPU does without.
        torch.set_default_device(arguments.device)
    with torch.no_grad(), flush_denormals():
        model, plain = training(stimuli, arguments.presentations)
        testing(model, plain, stimuli, arguments.rounds, arguments.steps)
        scaling("NeuralField", NeuralField((10, 60)), stimuli[:, 0])
        scaling("FieldHierarchy", model, stimuli)
        if arguments.compile:
            fused = FieldHierarchy.preset(compile=True)
            fused.load_state_dict(model.state_dict())
            show("compile time", seconds(lambda: fused.infer(stimuli, steps=8)), unit="s")
            testing(fused, plain, stimuli, arguments.rounds, arguments.steps)


if __name__ == "__main__":
    main()
