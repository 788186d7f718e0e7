import torch

from tests.contract.case import Case
from torchpc.nn.wta import WTA

LEARNED = ("gain", "threshold", "urgency")

CASES = [
    Case(
        "wta",
        lambda **options: WTA(steps=48, learn=LEARNED, **options),
        lambda batch: torch.randn(batch, 5),
        loss=lambda module, x: module.infer(x).reaction_time.clamp_max(48).mean() / 48,
    ),
    Case(
        "loser_takes_all_map",
        lambda **options: WTA(
            steps=16, stop=False, loser_takes_all=True, learn=("gain", "leak"), **options
        ),
        lambda batch: torch.randn(batch, 3, 4),
    ),
]
