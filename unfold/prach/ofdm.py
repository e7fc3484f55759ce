"""Between subcarriers and samples, at any sample rate.

An occasion that starts at t₀ sends s(t) = Σ_k X_k·exp(j2π·(f + kΔf)·(t − t₀ − T_CP)), where f is the lowest frequency.
The chirp z-transform evaluates that sum and its inverse, so no symbol need hold a whole number of samples.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.signal import CZT, czt
from torch import Tensor

from unfold.errors import check_int, check_number, check_positive, require
from unfold.frames import as_tensor
from unfold.prach.cell import Cell
from unfold.prach.standard import PREAMBLES

ROUNDING = 1e-6  # of a sample


@dataclass(frozen=True)
class Placement:
    """Where a cell's occasions lie in a recording. `demodulate` explains the fields."""

    cell: Cell
    sample_rate: float
    frequency: float
    start: float = 0.0
    period: float | None = None

    def __post_init__(self) -> None:
        check_positive("sample_rate", self.sample_rate)
        check_number("frequency", self.frequency)
        check_number("start", self.start, 0)
        if self.period is not None:
            check_number("period", self.period, self.cell.duration * (1 - ROUNDING))
        highest, edge = self.frequency + self.cell.bandwidth - self.cell.spacing, self.sample_rate / 2
        require(
            -edge <= self.frequency and highest < edge,
            f"the band from {self.frequency / 1e6:g} to {highest / 1e6:g} MHz is outside the recording's "
            f"±{edge / 1e6:g} MHz: `frequency` is the lowest subcarrier's, in Hz from the centre",
        )

    def time(self, occasion: int) -> float:
        """When an occasion's prefix starts, in seconds."""
        return self.start + occasion * (self.period or 0)

    def occasions(self, samples: int) -> int:
        """How many whole ones a recording holds. The last sample's own interval may be cut short."""
        spare = (samples + 1 - ROUNDING) / self.sample_rate - self.start - self.cell.duration
        require(
            spare >= 0,
            f"the recording is too short: it has {samples} samples, and the first occasion ends at sample "
            f"{math.ceil((self.start + self.cell.duration) * self.sample_rate - ROUNDING)}",
        )
        return 1 if self.period is None else 1 + int(spare / self.period)

    @cached_property
    def _transforms(self) -> dict[int, CZT]:
        return {}

    def subcarriers(self, samples: Any, occasion: int, margin: int = 0) -> np.ndarray:
        """One occasion of `samples`, time×antennas, with `margin` more subcarriers on each side: repeats×L×antennas."""
        cell, rate = self.cell, self.sample_rate
        symbol = rate / cell.spacing
        edges = (self.time(occasion) + cell.prefix) * rate + symbol * np.arange(cell.repeats + 1)
        first = np.floor(edges[:-1] + ROUNDING).astype(int)
        at = first[:, None] + np.arange(math.ceil(symbol) + 1)
        # Each sample stands for the interval until the next, and weighs as much as lies within the symbol.
        weights = (np.minimum(at + 1, edges[1:, None]) - np.maximum(at, edges[:-1, None])).clip(0) / symbol
        held = np.asarray(samples[first[0] : at[-1, -1] + 1])
        require(np.isfinite(held).all(), f"the samples of occasion {occasion} (counting from 0) hold NaN or Inf")
        lowest, count = self.frequency - margin * cell.spacing, cell.length + 2 * margin
        if margin not in self._transforms:
            turn, first_point = np.exp(-2j * np.pi / symbol), np.exp(2j * np.pi * lowest / rate)
            self._transforms[margin] = CZT(at.shape[1], count, turn, first_point)
        spectrum = self._transforms[margin](held[(at - first[0]).clip(max=len(held) - 1)] * weights[..., None], axis=1)
        phase = np.outer(first - edges[0], lowest + cell.spacing * np.arange(count)) / rate
        return spectrum * np.exp(-2j * np.pi * phase)[..., None]

    def samples(self, spectrum: np.ndarray, delay: float = 0, offset: float = 0) -> tuple[int, np.ndarray]:
        """The first sample of the first occasion, and the signal from there on, for X = `spectrum`, L×antennas.

        `spectrum` already has the phases of the delay. `offset` is in Hz.
        """
        cell, rate = self.cell, self.sample_rate
        first, stop = (math.ceil((self.start + delay + each) * rate - ROUNDING) for each in (0, cell.duration))
        time = np.arange(first, stop) / rate - self.start - cell.prefix
        turn, first_point = np.exp(2j * np.pi * cell.spacing / rate), np.exp(-2j * np.pi * cell.spacing * time[0])
        baseband = czt(spectrum, len(time), turn, first_point, axis=0)
        return first, baseband * np.exp(2j * np.pi * (self.frequency + offset) * time)[:, None]


def waveform(cell: Cell, preamble: int, sample_rate: float, frequency: float, start: float = 0.0) -> Tensor:
    """One preamble's samples, of unit power, from time 0 to its end. The arguments are those of `demodulate`."""
    check_int("preamble", preamble, 0)
    require(preamble < PREAMBLES, f"preamble must be below {PREAMBLES}, not {preamble}")
    spectrum = cell.preambles()[preamble, :, None] / cell.length**0.5
    first, signal = Placement(cell, sample_rate, frequency, start).samples(spectrum)
    return torch.from_numpy(np.pad(signal[:, 0], (first, 0)))


def demodulate(
    cell: Cell, samples: Any, sample_rate: float, frequency: float, start: float = 0.0, period: float | None = None
) -> Tensor:
    """The subcarriers of every occasion: occasions×repeats×L×antennas.

    Args:
        samples: complex, time×antennas, or a vector for one antenna.
        sample_rate: in Hz; any that holds the band.
        frequency: of the lowest subcarrier, in Hz from the recording's centre.
        start: of the first occasion's cyclic prefix, in seconds.
        period: between occasions, in seconds. Without it there is one.
    """
    samples = as_tensor("samples", samples).numpy(force=True)
    require(samples.ndim in (1, 2) and samples.size, f"samples must be time × antennas, not {samples.shape}")
    require(np.iscomplexobj(samples), "samples must be complex: join I and Q")
    samples, placement = samples.reshape(len(samples), -1), Placement(cell, sample_rate, frequency, start, period)
    require(len(samples) >= samples.shape[1], f"samples must be time × antennas, but has shape {samples.shape}")
    occasions = range(placement.occasions(len(samples)))
    return torch.from_numpy(np.stack([placement.subcarriers(samples, number) for number in occasions]))
