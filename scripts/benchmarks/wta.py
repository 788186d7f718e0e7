"""WTA: batching against a plain loop, the fused path, and scaling with batch and steps."""

import math
from functools import partial

import torch
from timing import compare, parser, peak_memory, seconds, show

from torchpc.nn.wta import WTA


def plain_trial(evidence: torch.Tensor) -> int:
    """Return the step at which `WTA()` decides, one trial at a time."""
    drive, x = 5 * (evidence - evidence.max()), torch.zeros_like(evidence)
    rest = math.log(len(x) - 1)
    at_threshold = (rest + math.log(0.7 / 0.3)) / 30
    for step in range(1, 1001):
        x = x + (drive - 10 * (torch.sigmoid(30 * x - rest).sum() - 1) - x) / 1000
        first, second = x.topk(2).values
        if first - second >= (at_threshold - second) * math.exp(-0.01 * step):
            break
    return step


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__).parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    device = arguments.device
    timed = partial(compare, rounds=arguments.rounds)
    evidence = torch.randn(10_000, 10, device=device)
    eager, fused = WTA().to(device), WTA(compile=True).to(device)

    few = evidence[:200]
    steps = torch.tensor([plain_trial(row) for row in few])
    torch.testing.assert_close(eager.infer(few).reaction_time.cpu(), steps - 0.5, atol=0.51, rtol=0)
    times = timed({"batch": lambda: eager(few), "loop": lambda: [plain_trial(row) for row in few]})
    show("WTA, 200 trials batched / one at a time", times["batch"] / times["loop"])

    show("WTA, first compiled call", seconds(lambda: fused(few)), unit="s")
    times = timed({"fused": lambda: fused(few), "eager": lambda: eager(few)})
    show("WTA, 200 x 10, compiled / eager", times["fused"] / times["eager"])

    def run(batch: int, steps: int) -> partial:
        return partial(WTA(steps=steps, stop=False).to(device), evidence[:batch])

    times = timed({"base": run(1000, 64), "batch": run(10_000, 64), "steps": run(1000, 640)})
    for name in ("batch", "steps"):
        show(f"WTA, time for 10 times the {name}", times[name] / times["base"], at_most=12)
    memory = peak_memory(run(1000, 640)) / peak_memory(run(1000, 64))
    show("WTA, memory for 10 times the steps", memory, at_most=1.2)


if __name__ == "__main__":
    main()
