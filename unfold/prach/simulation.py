"""Occasions of several devices, with fading, delays, carrier offsets and unequal powers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import fft, ifft, next_fast_len
from torch import Tensor

from unfold.errors import check_choice, check_int, check_number, require
from unfold.link.paths import complex_normal
from unfold.link.simulator import random_stream
from unfold.prach.cell import Cell
from unfold.prach.ofdm import Placement
from unfold.prach.standard import CHANNELS, PREAMBLES

Range = float | Sequence[float]  # one value, or the ends of a uniform distribution
LATEST = 8e-6  # seconds: the round trip of a cell of 1.2 km


@dataclass(frozen=True)
class Traffic:
    """Who sends in an occasion. Each device has a preamble of its own.

    Args:
        snr_db: the mean SNR of one subcarrier, antenna and repeat: one value, or [lowest, highest].
        channel: awgn, tdla30, tdlb100 or tdlc300, independent between the antennas.
        doppler: the largest Doppler shift of a fading channel, in Hz.
        offset: the carrier frequency offset in Hz, as a value or a range.
        delay: of the first path in seconds, likewise. By default up to 8 µs, or as far as the cell allows.
    """

    devices: int = 1
    snr_db: Range = 0.0
    antennas: int = 2
    channel: str = "tdlc300"
    doppler: float = 100.0
    offset: Range = (-400.0, 400.0)
    delay: Range | None = None

    def __post_init__(self) -> None:
        check_int("devices", self.devices, 0)
        require(self.devices <= PREAMBLES, f"devices must be at most the {PREAMBLES} preambles, not {self.devices}")
        check_int("antennas", self.antennas)
        check_choice("channel", self.channel, CHANNELS)
        check_number("doppler", self.doppler, 0, 1e4)
        for key, value in (("snr_db", self.snr_db), ("offset", self.offset), ("delay", self.delay or 0)):
            _ends(key, value)

    def longest_delay(self, cell: Cell) -> float:
        """That keeps every path within the cyclic prefix, and within its preamble's window."""
        return max(min(cell.prefix, (cell.window - 1) / cell.bandwidth) - 1e-9 * CHANNELS[self.channel][0][-1], 0)


def _ends(key: str, value: Range) -> tuple[float, float]:
    ends = tuple(value) if isinstance(value, Sequence) else (value, value)
    require(len(ends) == 2, f"{key} must be a number or [lowest, highest], not {value!r}")
    check_number(key, ends[0])
    check_number(key, ends[1], ends[0])
    return ends[0], ends[1]


class Devices(NamedTuple):
    """The K devices of one occasion. Each one's fading is a sum of Q static channels, each with its Doppler shift."""

    preamble: np.ndarray  # K
    delay: np.ndarray  # K, in seconds
    offset: np.ndarray  # K, in Hz
    shift: np.ndarray  # K×Q, in Hz: the offset plus the Doppler shift
    spectrum: np.ndarray  # K×Q×L×antennas, in units of the noise


def draw_devices(cell: Cell, traffic: Traffic, rng: np.random.Generator) -> Devices:
    """The Doppler shifts are the nodes of Gauss-Chebyshev quadrature, which gives Jakes' autocorrelation."""
    count, fading = traffic.devices, traffic.channel != "awgn"
    usual = (0, min(LATEST, traffic.longest_delay(cell)))
    delays = _ends("delay", usual if traffic.delay is None else traffic.delay)
    require(delays[0] >= 0 and delays[1] <= cell.prefix, f"delay must be within the prefix of {cell.prefix:.3g} s")
    preamble, delay = rng.choice(PREAMBLES, count, replace=False), rng.uniform(*delays, count)
    offset = rng.uniform(*_ends("offset", traffic.offset), count)
    amplitude = 10 ** (rng.uniform(*_ends("snr_db", traffic.snr_db), count) / 20)

    nanoseconds, decibels = map(np.array, CHANNELS[traffic.channel])
    nodes = 2 + math.ceil(2 * np.pi * traffic.doppler * cell.duration) if fading else 1
    doppler = traffic.doppler * np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)
    gains = complex_normal(rng, (count, nodes, len(decibels), traffic.antennas))
    powers = 10 ** (decibels / 10)
    gains = gains * np.sqrt(powers / powers.sum() / nodes)[:, None] if fading else gains / abs(gains)

    frequencies = cell.spacing * np.arange(cell.length)
    response = np.exp(-2j * np.pi * np.outer(frequencies, 1e-9 * nanoseconds)) @ gains
    sent = amplitude[:, None] * cell.preambles()[preamble] * np.exp(-2j * np.pi * np.outer(delay, frequencies))
    return Devices(preamble, delay, offset, offset[:, None] + doppler, sent[:, None, :, None] * response)


def received_grid(cell: Cell, devices: Devices, rng: np.random.Generator) -> np.ndarray:
    """With noise of unit power: repeats×L×antennas. An oversampled symbol gives the leakage between subcarriers."""
    size, shift = next_fast_len(3 * cell.length), devices.shift.reshape(-1, 1) / cell.spacing
    symbols = ifft(devices.spectrum.reshape(-1, *devices.spectrum.shape[2:]), size, axis=1)
    symbols *= np.exp(2j * np.pi * shift * np.arange(size) / size)[..., None]
    repeats = np.tensordot(np.exp(2j * np.pi * shift * np.arange(cell.repeats)).T, symbols, 1)
    signal = fft(repeats, axis=1)[:, : cell.length]
    return signal + complex_normal(rng, signal.shape)


def received_samples(
    placement: Placement, traffic: Traffic, occasions: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Devices | None]]:
    """A recording in pieces, time×antennas: any noise before the start, and then each period with its devices."""
    cell, rate = placement.cell, placement.sample_rate
    period, noise = placement.period or cell.duration + cell.prefix, (rate / cell.spacing) ** 0.5
    edges = [math.floor((placement.start + number * period) * rate) for number in range(occasions + 1)]
    yield noise * complex_normal(rng, (edges[0], traffic.antennas)), None
    tail = np.zeros((math.ceil(cell.prefix * rate) + 2, traffic.antennas), complex)  # of late devices
    for number in range(occasions):
        size, devices = edges[number + 1] - edges[number], draw_devices(cell, traffic, rng)
        piece = np.pad(tail, ((0, size), (0, 0)))
        here = replace(placement, start=max(placement.start + number * period - edges[number] / rate, 0))
        for delay, shifts, spectra in zip(devices.delay, devices.shift, devices.spectrum, strict=True):
            for shift, spectrum in zip(shifts, spectra, strict=True):
                first, signal = here.samples(spectrum, delay, shift)
                piece[first : first + len(signal)] += signal
        tail = piece[size:]
        yield piece[:size] + noise * complex_normal(rng, (size, traffic.antennas)), devices


class Occasions(NamedTuple):
    """Simulated occasions, and their truth."""

    grid: Tensor  # occasions×repeats×L×antennas, with noise of unit power
    active: Tensor  # occasions×64 bool
    delay: Tensor  # occasions×64: of the first path, in seconds
    offset: Tensor  # occasions×64, in Hz


def draw_occasions(cell: Cell, traffic: Traffic, count: int, rng: np.random.Generator) -> Occasions:
    active, (delay, offset), grids = np.zeros((count, PREAMBLES), bool), np.zeros((2, count, PREAMBLES)), []
    for number in range(count):
        devices = draw_devices(cell, traffic, rng)
        at = number, devices.preamble
        active[at], delay[at], offset[at] = True, devices.delay, devices.offset
        grids.append(received_grid(cell, devices, rng).astype(np.complex64))
    return Occasions(*map(torch.from_numpy, (np.stack(grids), active, delay, offset)))


def simulate(cell: Cell, traffic: Traffic, occasions: int, seed: int = 0, split: str = "test") -> Occasions:
    """`split` is train, validation or test. No seed makes two of them share their draws."""
    check_int("occasions", occasions)
    return draw_occasions(cell, traffic, occasions, random_stream(seed, split))
