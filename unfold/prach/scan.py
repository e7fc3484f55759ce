"""Go through a recording's occasions, a few at a time, and keep what is to be reported."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfold.evaluation.plots import COLOURS, new_figure
from unfold.prach.detection import AT_ONCE, Preambles, delay_profiles, detect
from unfold.prach.dictionary import EARLIEST
from unfold.prach.ofdm import Placement
from unfold.prach.recording import Recording
from unfold.prach.standard import PREAMBLES

log = logging.getLogger(__name__)

MARGIN, TILT = 24, 2.0  # subcarriers on each side of the band, and how much weaker a radio's filter may make them
EXCESS, SPURS = 2.0, 0.1  # unexplained power is strong above this times the noise, and this share of the band's
PICTURED = 4  # occasions
Row = dict[str, Any]


@dataclass
class Scan:
    recording: Recording
    placement: Placement
    options: dict[str, Any]  # of `detect`
    excess: list[float] = field(default_factory=list)  # over the noise, for each occasion with unexplained power
    pictured: list[tuple[int, Tensor, list[Row]]] = field(default_factory=list)

    def __len__(self) -> int:
        return self.placement.occasions(self.recording.samples)

    def __iter__(self) -> Iterator[list[Row]]:
        """The preambles of each occasion."""
        place, cell = self.placement, self.placement.cell
        for first in range(0, len(self), AT_ONCE):
            numbers = range(first, min(first + AT_ONCE, len(self)))
            wide = np.stack([place.subcarriers(self.recording, number, MARGIN) for number in numbers])
            grid = torch.from_numpy(wide[:, :, MARGIN:-MARGIN])
            found = detect(cell, grid, **self.options)
            # A correlator's peaks leave every echo unexplained.
            fitted = detect(cell, grid, "greedy") if self.options.get("method") == "correlator" else found
            self._check_power(wide, fitted.unexplained.numpy())
            for at, number in enumerate(numbers):
                rows = list(_rows(found, at, number, place.time(number)))
                if number == 0 or (rows and len(self.pictured) < PICTURED):
                    kept = [each for each in self.pictured if each[2]]
                    self.pictured = [*kept, (number, delay_profiles(cell, grid[at : at + 1])[0], rows)]
                yield rows

    def _check_power(self, wide: np.ndarray, unexplained: np.ndarray) -> None:
        """The noise is at most the power on either side of the band, and that in any Doppler bin of the repeats."""
        place, band = self.placement, wide[:, :, MARGIN:-MARGIN]
        by_doppler = np.mean(abs(np.fft.fft(band, axis=1, norm="ortho")) ** 2, (2, 3))
        bounds, reach = [by_doppler.min(1)], MARGIN * place.cell.spacing
        if place.frequency - reach >= -place.sample_rate / 2:
            bounds.append(TILT * np.mean(abs(wide[:, :, :MARGIN]) ** 2, (1, 2, 3)))
        if place.frequency + place.cell.bandwidth + reach <= place.sample_rate / 2:
            bounds.append(TILT * np.mean(abs(wide[:, :, -MARGIN:]) ** 2, (1, 2, 3)))
        total = by_doppler.mean(1)
        excess = unexplained * total / np.maximum(np.min(bounds, 0), 1e-12 * total + 1e-300)
        self.excess += excess[(excess > EXCESS) & (unexplained > SPURS)].tolist()

    def notice(self) -> None:
        if self.excess:
            log.warning(
                "in %d of %d occasions the band holds power that no preamble explains, at least %.0f dB above the "
                "noise: check format, root_index, zero_correlation_zone, frequency and start, or look for interference",
                *(len(self.excess), len(self), 10 * math.log10(np.median(self.excess))),
            )

    def figure(self) -> Figure:
        """The correlator's levels in the first occasions with a preamble, and marks at what was found."""
        cell, (figure, panels) = self.placement.cell, new_figure(1, len(self.pictured))
        figure.set_size_inches(10, 0.6 + 2.2 * len(panels))
        for axes, (number, levels, rows) in zip(panels, self.pictured, strict=True):
            decibels = 10 * levels.flatten().clamp_min(0.1).log10()
            axes.plot(
                np.linspace(0, PREAMBLES, len(decibels), endpoint=False), decibels, color=COLOURS[0], linewidth=0.6
            )
            for row in rows:
                place = row["preamble"] + (row["delay_us"] * 1e-6 * cell.bandwidth - EARLIEST) / cell.window
                top = 10 * math.log10(levels[row["preamble"]].max()) + 1.5
                axes.plot(place, top, "v", color=COLOURS[3])
                axes.annotate(row["preamble"], (place, top), (0, 6), textcoords="offset points", ha="center")
            axes.set(title=f"occasion {number}", ylabel="level (dB)", xlim=(0, PREAMBLES), xticks=range(0, 65, 4))
            axes.set_ylim(-5, max(float(decibels.max()), 12) + 7)
        panels[-1].set_xlabel(f"preamble, each with its {cell.window / cell.bandwidth * 1e6:.3g} µs of delay")
        return figure


def _rows(found: Preambles, at: int, occasion: int, time: float) -> Iterator[Row]:
    for preamble in found.active[at].nonzero()[:, 0].tolist():
        delay, offset, snr_db = (float(each[at, preamble]) for each in (found.delay, found.offset, found.snr_db))
        yield {
            "occasion": occasion,
            "time_s": round(time, 9),
            "preamble": preamble,
            "delay_us": round(1e6 * delay, 3) + 0.0,  # which turns −0 into 0
            "offset_hz": None if math.isnan(offset) else round(offset),
            "snr_db": round(snr_db, 1),
        }
