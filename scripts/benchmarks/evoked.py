"""PC-evoked beside plain RK4 loops in NumPy and in torch: a 1000 ms oddball trial, 2 columns."""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from timing import compare, parser, peak_memory, seconds, show

from torchpc.data.synthetic.stimuli import oddball_pair
from torchpc.models import PCEvoked


def plain_rk4(xp: ModuleType, stimulus: Any) -> Any:
    """The loop that one would write from the paper, in `xp`, at zero precision and 1 ms steps."""
    zero = 0 * stimulus[0]
    errors, relays, waveform = [zero] * 101, [zero] * 71, []
    state = xp.stack([zero] * 3)

    def flow(state: Any, s: Any, past_e: Any, past_r: Any) -> Any:
        e, r, p = state
        return xp.stack(
            [
                0.05 * (0.1 * s * (1 - e) - (14.5 * p + 0.9) * e),
                0.2 * (past_e * (1 - r) - 0.4 * r),
                0.04 * (0.1 * past_r * (1 - p) - 0.1 * p),
            ]
        )

    for step in range(len(stimulus)):
        start = (stimulus[step], errors[step], relays[step])
        end = (stimulus[min(step + 1, len(stimulus) - 1)], errors[step + 1], relays[step + 1])
        middle = [(a + b) / 2 for a, b in zip(start, end, strict=True)]
        k1 = flow(state, *start)
        k2 = flow(state + k1 / 2, *middle)
        k3 = flow(state + k2 / 2, *middle)
        k4 = flow(state + k3, *end)
        state = state + (k1 + 2 * (k2 + k3) + k4) / 6
        errors.append(state[0])
        relays.append(state[1])
        waveform.append(k1[1])
    return -10 / 0.2 * xp.stack(waveform).sum(1)


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__).parse_args()
    torch.set_num_threads(arguments.threads)
    device, rounds = arguments.device, arguments.rounds
    trial = oddball_pair(duration=1000)[:1].to(device)
    precisions = torch.linspace(0, 0.54, 28, device=device)
    eager, fused = PCEvoked().to(device), PCEvoked(compile=True).to(device)
    show("first compiled run, with compiling", seconds(partial(fused, trial)), unit="s")

    loops = {
        "numpy": partial(plain_rk4, np, trial[0].cpu().double().numpy()),
        "torch": partial(plain_rk4, torch, trial[0]),
    }
    runs = {"eager": partial(eager, trial), "compiled": partial(fused, trial)}
    expected = torch.tensor(loops["numpy"]())
    gap = max((run().cpu() - expected).abs().max() for run in (loops["torch"], *runs.values()))
    show("largest gap to the NumPy loop / peak", float(gap / expected.abs().max()), at_most=0.005)
    coarse, fine = (
        PCEvoked(precision=precisions, step_size=step).to(device)(trial) for step in (1.0, 0.1)
    )
    gaps = (coarse - fine).abs().amax(1) / fine.abs().amax(1)
    show("largest gap to a ten times finer step / peak", float(gaps.max()), at_most=0.001)

    sweeps = {
        "eager sweep": partial(eager.infer, trial, precision=precisions),
        "compiled sweep": partial(fused.infer, trial, precision=precisions),
    }
    time = compare(loops | runs, rounds=rounds)
    show("one eager run", 1000 * time["eager"], unit="ms")
    show("eager run / NumPy RK4 loop", time["eager"] / time["numpy"], at_most=1)
    show("eager run / plain torch loop", time["eager"] / time["torch"])
    show("compiled run / plain torch loop", time["compiled"] / time["torch"], at_most=0.2)
    time = compare(runs | sweeps, rounds=rounds, repeats=5)
    for kind in runs:
        show(f"28 precisions / one run, {kind}", time[f"{kind} sweep"] / time[kind], at_most=2)

    batch, long = trial.repeat(100, 1, 1), trial.repeat(1, 10, 1)
    sizes = {"one": trial, "long": long, "batch": batch, "large": batch.repeat(10, 1, 1)}
    time = compare({name: partial(eager, size) for name, size in sizes.items()}, rounds=rounds)
    show("10 s / 1 s of stimulus", time["long"] / time["one"], at_most=12)
    show("1000 / 100 trials", time["large"] / time["batch"], at_most=12)

    def in_pieces(count: int) -> None:
        state = None
        for _ in range(count):
            state = eager.infer(trial, state=state).state

    short, longer = (peak_memory(partial(in_pieces, count)) for count in (2, 20))
    show("peak memory of 20 s / 2 s, continued a second at a time", longer / short, at_most=1.1)


if __name__ == "__main__":
    main()
