"""Misses and false preambles on simulated occasions: the standard's tests, and misses against load."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from unfold.evaluation.intervals import Moments
from unfold.evaluation.plots import draw_curves, new_figure, with_legend
from unfold.link.simulator import random_stream
from unfold.prach.cell import Cell
from unfold.prach.detection import AT_ONCE, METHODS, detect
from unfold.prach.simulation import Traffic, draw_occasions
from unfold.prach.standard import CHANNELS

Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    cell: Cell
    traffic: Traffic
    tolerance: float  # seconds: a delay further than this from that of the strongest mean path counts as a miss

    def but(self, **traffic: Any) -> "Case":
        return replace(self, traffic=replace(self.traffic, **traffic))


FORMAT_0, B4 = Cell("0", root_index=22, zero_correlation_zone=1), Cell("B4", 30e3, 0, 14)
STANDARD = {  # TS 38.104, clause 8.4, on two antennas
    "format 0, AWGN": Case(FORMAT_0, Traffic(1, -14.5, channel="awgn", offset=0), 1.04e-6),
    "format 0, TDLC300": Case(FORMAT_0, Traffic(1, -6.6, offset=400), 2.55e-6),
    "B4, AWGN": Case(B4, Traffic(1, -16.5, channel="awgn", offset=0), 0.26e-6),
    "B4, TDLC300": Case(B4, Traffic(1, -9.9, offset=400), 1.77e-6),
}
LOADED = STANDARD["B4, TDLC300"].but(offset=(-400, 400))
MARGINS_DB, LOADS = (-8, -6, -4, -2, 0), (1, 4, 8, 12, 16, 24, 32)


def measure(
    case: Case, occasions: int, detectors: Sequence[Any] = METHODS, seed: int = 0, split: str = "test"
) -> Iterator[Row]:
    """A row for each detector, all on the same occasions. Each occasion is one cluster of the 95% intervals."""
    nanoseconds, decibels = CHANNELS[case.traffic.channel]
    strongest, totals = 1e-9 * nanoseconds[np.argmax(decibels)], [Moments(4) for _ in detectors]
    for first in range(0, occasions, AT_ONCE):
        count = min(AT_ONCE, occasions - first)
        sent = draw_occasions(case.cell, case.traffic, count, random_stream(seed, split, first))
        for detector, total in zip(detectors, totals, strict=True):
            found = detect(case.cell, sent.grid, detector)
            missed = sent.active & ~((found.delay - sent.delay - strongest).abs() <= case.tolerance)
            counts = [each.sum(1) for each in (missed, sent.active, found.active & ~sent.active)]
            total.add(torch.stack([*counts, torch.ones(count)], 1).numpy())
    for detector, total in zip(detectors, totals, strict=True):
        rates = {"miss_rate": total.rate(0, 1, event=1) if case.traffic.devices else None}
        yield {"detector": detector, "occasions": occasions, **rates, "false_preambles": total.rate(2, 3, np.inf, 1)}


def figure_rows(occasions: int, seed: int) -> list[Row]:
    """Under load an occasion holds many decisions, so a quarter as many serve."""
    points = [
        (title, case.but(snr_db=round(case.traffic.snr_db + margin, 1)), occasions)  # type: ignore[operator]
        for title, case in STANDARD.items()
        for margin in MARGINS_DB
    ]
    points += [("load", LOADED.but(devices=devices), -(-occasions // min(devices, 4))) for devices in LOADS]
    return [
        {"test": title, "snr_db": case.traffic.snr_db, "active": case.traffic.devices, **row}
        for title, case, count in tqdm(points, unit="point", leave=False, disable=None)
        for row in measure(case, count, seed=seed)
    ]


def figure(rows: Sequence[Row]) -> Figure:
    whole, panels = new_figure(3, 2)
    for axes, (title, case) in zip((*panels[:2], *panels[3:5]), STANDARD.items(), strict=True):
        draw_curves(axes, [row for row in rows if row["test"] == title], "snr_db", "miss_rate", METHODS)
        axes.plot(case.traffic.snr_db, 0.01, "k*", markersize=9, label="the standard's requirement")
        axes.set_title(title)
    for axes, metric in ((panels[2], "miss_rate"), (panels[5], "false_preambles")):
        draw_curves(axes, [row for row in rows if row["test"] == "load"], "active", metric, METHODS)
        axes.set_title(f"B4, TDLC300, {LOADED.traffic.snr_db} dB")
    return with_legend(whole)
