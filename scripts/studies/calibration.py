"""Are `auto`'s probabilities and its misfit flag true on the suite's links? What does estimating σ² cost?

Usage: python scripts/studies/calibration.py [FRAMES]. It draws results/calibration.png. The fewest errors are those of
the best threshold for the scored frames themselves, which flatters it; it is a yardstick only.
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch
from common import FAMILIES, blocks, share, suite
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binomtest
from tabulate import tabulate
from torch import Tensor

import unfold

EDGES = torch.tensor([1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99])
WRONG_CODEBOOK_FRAMES, FALSE_ALARM = 32, 1e-3


class Outcomes(NamedTuple):
    """Each has one entry for each device, bit or frame of a link."""

    score: Tensor
    active: Tensor
    bit_error_probability: Tensor
    bit_error: Tensor
    misfit: Tensor


def outcomes(detector: Any, frames: unfold.Frames) -> Outcomes:
    found = detector(frames.blind())
    assert frames.active is not None
    llr = found.score[:0, 0] if found.llr is None else found.llr[frames.active].flatten()
    wrong = llr.bool() if frames.index is None else (found.index != frames.index)[frames.active].flatten()
    return Outcomes(found.score.flatten(), frames.active.flatten(), torch.sigmoid(-llr.abs()), wrong, found.misfit)


def pooled(parts: list[Outcomes]) -> Outcomes:
    return Outcomes(*(torch.cat(each) for each in zip(*parts, strict=True)))


def fewest_errors(score: Tensor, active: Tensor) -> int:
    ranked = active[score.argsort(descending=True)].long()
    return int(min(ranked.sum(), (ranked.sum() + (1 - 2 * ranked).cumsum(0)).min()))


def false_alarms(link: Outcomes) -> Tensor:
    """Of each silent device, at the rate that is asked for."""
    return link.score[~link.active] > unfold.threshold_for_false_alarms(link.score, FALSE_ALARM)


def rates_with_errors(cases: list[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """The share of each that is true, and the distances to the ends of its binomial 95% interval."""
    tests = [binomtest(int(each.sum()), len(each)) for each in cases]
    rates = np.array([test.statistic for test in tests])
    return rates, abs(np.array([test.proportion_ci() for test in tests]).T - rates)


def draw_reliability(axes: Axes, label: str, probability: Tensor, happened: Tensor) -> None:
    bins = torch.bucketize(probability, EDGES)
    predicted = [float(probability[bins == number].mean()) for number in bins.unique()]
    observed = rates_with_errors([happened[bins == number] for number in bins.unique()])
    axes.errorbar(predicted, *observed, fmt="o", markersize=4, label=label)


def draw(links: dict[str, Outcomes]) -> None:
    figure, every = Figure(figsize=(10, 4.6), layout="constrained"), pooled(list(links.values()))
    left, right = figure.subplots(1, 2)
    left.plot([1e-5, 1], [1e-5, 1], color="0.6", linewidth=1)
    draw_reliability(left, "of activity, by score", every.score, every.active)
    draw_reliability(left, "of a bit error, by llr", every.bit_error_probability, every.bit_error)
    left.set(xscale="log", yscale="log", xlabel="predicted probability", ylabel="observed share, over all the links")
    left.legend(frameon=False)
    rates, errors = rates_with_errors([false_alarms(link) for link in links.values()])
    right.axvspan(FALSE_ALARM / 2, 2 * FALSE_ALARM, color="0.92")
    right.errorbar(rates, list(links), xerr=errors, fmt="o", markersize=4)
    right.set(xscale="log", xlim=(FALSE_ALARM / 10, 10 * FALSE_ALARM), xlabel="false-alarm rate, when asked for 0.001")
    right.invert_yaxis()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/calibration.png", dpi=120)


def on_the_suite(count: int) -> None:
    detector, links, misled, rows = unfold.load_detector("auto"), {}, [], []
    for title, scenario in suite():
        links[title] = link = pooled([outcomes(detector, frames) for frames in blocks(scenario, count)])
        other = unfold.simulate(scenario, 1, split="validation").codebook.roll(1, 0)
        wrong = replace(unfold.simulate(scenario, WRONG_CODEBOOK_FRAMES), codebook=other)
        misled.append(outcomes(detector, wrong).misfit)
        errors = int(((link.score > 0.5) != link.active).sum())
        counts = [errors, fewest_errors(link.score, link.active), int(link.misfit.sum()), int(misled[-1].sum())]
        rows.append([title, *counts, share(false_alarms(link))])
    print(tabulate(rows, ["link", "errors", "fewest", "misfits", "with a wrong Phi", "false alarms"]))
    print(f"flagged: {share(pooled(list(links.values())).misfit)}; with a wrong Phi: {share(torch.cat(misled))}")
    draw(links)


def missing_noise(name: str, count: int) -> None:
    offsets = []
    with TemporaryDirectory() as folder:
        for frames in blocks(unfold.load_scenario(name), count):
            np.savez(path := Path(folder, "a.npz"), Y=frames.y, Phi=frames.codebook)
            guessed = unfold.load_frames(path, sequences=2, antennas=frames.antennas, subframes=frames.subframes)
            offsets.append(float(10 * (guessed.noise_var[0] / frames.noise_var[0]).log10()))
    print(f"{name}, {len(offsets)} files of 32 frames: σ² is off by {min(offsets):.2f} to {max(offsets):.2f} dB")


if __name__ == "__main__":
    on_the_suite(int(sys.argv[1]) if sys.argv[1:] else 512)
    for name in FAMILIES.values():
        missing_noise(name, 256)
