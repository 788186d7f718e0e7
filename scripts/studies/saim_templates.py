"""How many objects SAIM names with the paper's constants as it is given more templates."""

import torch
from torch.nn import functional as F

from torchpc.data.synthetic.displays import GLYPH_NAMES, glyphs
from torchpc.models.saim import SAIM


@torch.no_grad()
def main() -> None:
    ranks = torch.rand(20, 49, generator=torch.Generator().manual_seed(0)).argsort(1)
    patterns = (ranks < 13).float().view(20, 7, 7)
    sets = {f"{count} glyphs": glyphs(GLYPH_NAMES[:count]) for count in (3, 4, 8)}
    sets |= {f"{count} random 13-pixel patterns": patterns[:count] for count in (10, 20)}
    for name, templates in sets.items():
        for variant, step_size in (("em", 10.0), ("pe", 3.0)):
            model = SAIM(templates, variant=variant, step_size=step_size)
            result = model.infer(F.pad(templates, (6, 4, 3, 7)), stop=False)
            named = (result.choice == torch.arange(len(templates))).sum()
            undecided, peak = (result.choice < 0).sum(), result.focus.abs().max()
            print(
                f"{name}, {variant}: {named} named, {undecided} undecided, focus up to {peak:.1f}"
            )


if __name__ == "__main__":
    main()
