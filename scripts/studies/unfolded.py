"""The trained `stf_unfolded` and `ae_unfolded` beside the released algorithms, at every point of figures 6 to 9.

Usage: python scripts/studies/unfolded.py [FRAMES]. It also counts diverged frames, and devices in frames of noise
alone.
"""

import sys
from collections.abc import Iterable

import torch
import yaml
from common import FAMILIES, ROOT, blocks, compare
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import unfold
from unfold.frontend.failures import count_failures

FIGURES = {"stf": ("6", "7"), "ae": ("8", "9")}


def study(family: str, count: int, panels: Iterable[Axes]) -> None:
    names, links = [f"{family}_released", f"{family}_unfolded"], []
    for number, axes in zip(FIGURES[family], panels, strict=True):
        figure = yaml.safe_load((ROOT / f"conf/figures/{number}.yaml").read_bytes())
        scenario, ((key, values),) = (
            unfold.load_scenario(figure["scenario"], **figure["settings"]),
            figure["grid"].items(),
        )
        compare(f"unfolded-{number}", names, scenario, count, sweep=figure["grid"]).plot("ader", axes)
        axes.set_title(f"the paper's figure {number}")
        axes.legend(fontsize=8)
        links += [scenario.change(**{key: value}) for value in values]
    detector, failures, total = unfold.load_detector(names[1]), [], 0
    for link in links:
        parts = [part.to(torch.complex64) for part in blocks(link, 20_000 // len(links) + 32)]
        failures.append(sum(count_failures(part, detector(part))[0] for part in parts))
        total += sum(map(len, parts))
    print(f"{names[1]} diverged in {sum(failures)} of {total} frames; by point: {failures}")
    empty = list(blocks(unfold.load_scenario(FAMILIES[family], active=0), 1024))
    print(
        f"It declared {sum(int(detector(part).active.sum()) for part in empty)} devices in 1024 frames of noise alone"
    )


if __name__ == "__main__":
    picture = Figure(figsize=(9, 6.5), layout="constrained")
    for each, row in zip(FAMILIES, picture.subplots(2, 2), strict=True):
        study(each, int(sys.argv[1]) if sys.argv[1:] else 1024, row)
    picture.savefig("results/unfolded.png", dpi=120)
