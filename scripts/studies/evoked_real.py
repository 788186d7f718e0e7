"""The verdicts on a real mismatch negativity and a real P3, with the manual's plots of them."""

import argparse
from dataclasses import replace
from pathlib import Path

from torchpc.analysis.verdict.figure import plot_comparison
from torchpc.data import read_waveforms
from torchpc.training import judge_waveforms

PERMUTES = "Data: the R package permutes (FreeBSD license)"
TOOLBOX = "Data: dmgroppe/Mass_Univariate_ERP_Toolbox (BSD license)"
P3 = {"P3": (250, 700)}


def show(name: str, path: str, reading: dict, components: dict | None, out: Path) -> None:
    waveforms = read_waveforms(path, **reading)
    if name == "mmn":
        waveforms = replace(waveforms, names=("standard", "deviant"))
    (contrast,) = judge_waveforms(waveforms, components=components).contrasts
    found = contrast.comparison
    print(f"{name}, {contrast.evidence}: {found.verdict}. {found.reason}")
    print(" ", *(f"{effect} {value};" for effect, value in found.effects.items()))
    print(" ", *(f"{rival} explains {found.explained(rival):.0%};" for rival in found.values))
    print("  participants needed:", found.needed)
    figure = plot_comparison(found, waveforms.names, f"µV at {reading['channels']}")
    credit = PERMUTES if name == "mmn" else TOOLBOX
    figure.text(0.995, 0.005, credit, ha="right", va="bottom", fontsize=6.5, color="0.35")
    figure.savefig(out / f"evoked-{name}.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mmn", help="mmn-long.csv")
    parser.add_argument("oddball", help="oddball-erps.csv")
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    arguments = parser.parse_args()
    tones = {"condition_column": "Deviant", "channels": "Fz"}
    show("mmn", arguments.mmn, tones, None, arguments.out)
    oddball = {"where": {"task": "X/O"}, "channels": "MiPa"}
    show("p3", arguments.oddball, oddball, P3, arguments.out)
    tasks = {"where": {"stimulus": "Target"}, "condition_column": "task", "channels": "MiPa"}
    show("p3-tasks", arguments.oddball, tasks | {"conditions": ["X/O", "Case"]}, P3, arguments.out)


if __name__ == "__main__":
    main()
