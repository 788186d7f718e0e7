"""Generalized filtering against its floor: one bare 60x60 matrix exponential per bin."""

import torch
from timing import compare, parser, peak_memory, seconds, show

from torchpc.models import Birdsong

BINS = 128


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--no-compile", action="store_true", help="leave out compile=True")
    arguments = options.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.set_grad_enabled(False)
    generator = torch.Generator().manual_seed(0)
    songs = Birdsong().simulate(
        BINS, batch_size=64, states=[(0.9, 0.8, 30)] * 2, generator=generator
    )
    y, model = songs.y.to(arguments.device), Birdsong().to(arguments.device)
    # Standard normal entries need far fewer squarings than the filter's own stiff matrices.
    matrices = torch.randn(BINS, 60, 60, dtype=torch.float64, generator=generator).to(y.device)

    def floor() -> object:
        return [torch.linalg.matrix_exp(matrix) for matrix in matrices]

    single = {"floor": floor, "eager": lambda: model.infer(y[:1])}
    if not arguments.no_compile:
        fused = Birdsong(compile=True).to(y.device)
        show("Birdsong: first call with compile=True", seconds(lambda: fused(y[:1, :8])), unit="s")
        single["compiled"] = lambda: fused.infer(y[:1])
    times = compare(single, rounds=arguments.rounds)
    bare = times.pop("floor")
    show("128 bare 60x60 float64 matrix exponentials", bare, unit="s")
    for name, time in times.items():
        show(f"Birdsong: one 128-bin song, {name} / floor", time / bare, at_most=4)

    batch = {"floor": lambda: [floor() for _ in range(8)], "eager": lambda: model.infer(y)}
    if not arguments.no_compile:
        fused(y[:2, :8])
        batch["compiled"] = lambda: fused.infer(y)
    times = compare(batch, rounds=min(arguments.rounds, 3), warm_up=False)
    bare = 8 * times.pop("floor")
    for name, time in times.items():
        show(f"Birdsong: 64 songs, {name}, per song / floor", time / bare, at_most=1.5)

    sizes = {"small": y[:2, :12], "longer": y[:2, :120], "wider": y[:20, :12]}
    times = compare({name: lambda y=part: model.infer(y) for name, part in sizes.items()}, rounds=3)
    show("Birdsong: 10x the record length", times["longer"] / times["small"], at_most=12)
    show("Birdsong: 10x the batch", times["wider"] / times["small"], at_most=12)

    def in_chunks(count: int) -> None:
        state = None
        for chunk in y[:1].split(12, 1)[:count]:
            state = model.infer(chunk, state=state, final=False).state

    growth = peak_memory(lambda: in_chunks(10)) / peak_memory(lambda: in_chunks(2))
    show("Birdsong: peak memory, 10 chunks / 2 chunks", growth, at_most=1.1)


if __name__ == "__main__":
    main()
