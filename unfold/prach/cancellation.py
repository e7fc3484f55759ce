"""Greedy cancellation: find a peak, fit that device's channel and carrier offset, subtract it, and look again.

A device is a *cluster* of taps around its peak. In the time domain, with t in symbols, it adds

    exp(j2π·εt)·Σ_i c_i·B·u_i(t),

where the rows of B span its preamble at those taps, and ε is its offset. The Legendre polynomials u₀ = 1, u₁ and u₂ let
its channel drift. Each cluster is fitted again to what the others leave, as in SAGE (Fessler and Hero, 1994).

One occasion is M×RL here: for each antenna, the R repeats one after another. It is in NumPy, since nothing here is
learned, and its many small operations cost less there.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import fft, ifft
from scipy.special import betainccinv, softmax

from unfold.prach.cell import Cell
from unfold.prach.dictionary import EARLIEST, dictionary_of

TAPS = np.arange(-2, 4.01, 0.125)  # of a cluster, in samples from its peak
TAP_POWERS = softmax(np.where(TAPS < 0, TAPS / 0.5, -TAPS))  # their prior: echoes come late
RANK = 10  # of B, which then spans every tap
DRIFTS = (1, 1e-2, 3e-4)  # the prior powers of the c_i: about those of 100 Hz of Doppler over 1 ms, in a fade
SLOPE = 2 * math.pi / 12**0.5  # c₁/(j·c₀), if ε is wrong by one cycle over an occasion
MAX_OFFSET = 0.5  # subcarriers. Beyond that, one preamble at an offset is another
OFFSET_STEP = 0.3  # cycles over an occasion, which lose at most 0.3 dB
OFFSET_SHARE = 0.15  # of the false alarms, that go to the search over offsets
RESOLUTION = 1e-6  # of an occasion's power: the least noise that is assumed
MOST_CLUSTERS, MOST_SWEEPS = 128, 12


def peak_threshold(cell: Cell, antennas: int, false_alarm: float) -> float:
    """The level that noise passes in some column with at most this probability, by the union bound.

    A column's level is |aᴴy|² over the mean power of y, averaged over the antennas. Over L, it has a beta distribution.
    """
    each = false_alarm / dictionary_of(cell).index.numel()
    return cell.length * float(betainccinv(antennas, antennas * (cell.length - 1), each))


def _energy(values: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return np.vecdot(values, values).real


class TapBasis(NamedTuple):
    """The Karhunen-Loève basis of the taps' prior."""

    responses: np.ndarray  # of each tap on the subcarriers: taps×L
    vectors: np.ndarray  # RANK×L, orthonormal
    variances: np.ndarray  # RANK
    taps: np.ndarray  # the likeliest that make each vector: RANK×taps


@cache
def tap_basis(length: int) -> TapBasis:
    responses = np.exp(-2j * np.pi * np.outer(TAPS, np.arange(length)) / length) / length**0.5
    left, values, right = np.linalg.svd(np.sqrt(TAP_POWERS)[:, None] * responses, full_matrices=False)
    taps = left[:, :RANK].conj().T / values[:RANK, None] * np.sqrt(TAP_POWERS)
    return TapBasis(responses, right[:RANK], values[:RANK] ** 2, taps)


@dataclass
class Cluster:
    preamble: int
    centre: float  # the delay of its peak, in samples
    offset: float  # ε, in subcarriers
    column: np.ndarray  # its preamble at that delay: L, of unit modulus
    basis: np.ndarray  # B·u_i(t): 3·RANK×RL
    gram: np.ndarray  # of that basis
    channel: np.ndarray  # c₀: M×RANK
    signal: np.ndarray | float = 0.0  # what it adds to the occasion
    power: float = 0.0  # mean ‖c₀‖², which is about that of its peak


class Cancellation:
    """One occasion, as its clusters and a residual. `grid` is R×L×M, in complex64 and of unit power."""

    def __init__(self, cell: Cell, grid: np.ndarray) -> None:
        self.cell, self.dictionary, self.clusters = cell, dictionary_of(cell), list[Cluster]()
        self.residual = ifft(grid.transpose(2, 0, 1), norm="ortho").reshape(grid.shape[2], -1)
        self.floor = RESOLUTION * _energy(self.residual) / cell.length + 1e-30
        self.time = np.arange(cell.repeats * cell.length, dtype=np.float32) / cell.length
        line = (self.time - self.time.mean()) / self.time.std()
        self.polynomials = np.stack([line**0, line, (line**2 - 1) * 1.25**0.5]) * cell.repeats**-0.5
        self.taps = tap_basis(cell.length)
        self.prior = np.outer(DRIFTS, self.taps.variances).flatten()

    def turn(self, offset: float) -> np.ndarray:
        phase = 2 * math.pi * offset * self.time
        return np.cos(phase) + 1j * np.sin(phase)

    def summed(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the repeats over √R, …×M×L, and its power on each antenna, …×M."""
        total = signal.reshape(*signal.shape[:-1], self.cell.repeats, -1).sum(-2) * self.cell.repeats**-0.5
        return total, np.maximum(_energy(total) / self.cell.length, self.floor)

    def search(self, false_alarm: float, least_share: float) -> None:
        """Add clusters until no peak is significant, and has `least_share` of the strongest cluster's power."""
        shares = (1 - OFFSET_SHARE, OFFSET_SHARE / 2, OFFSET_SHARE / 2)
        thresholds = np.array([peak_threshold(self.cell, len(self.residual), each * false_alarm) for each in shares])
        while len(self.clusters) < MOST_CLUSTERS:
            least = least_share * max((each.power for each in self.clusters), default=0)
            if not (peaks := self._peaks(thresholds, least)):
                return
            for peak in peaks:
                self.add(*peak)
            for _ in range(MOST_SWEEPS):  # until no fit changes by half of what would make a peak
                if max(map(self.fit, self.clusters)) < thresholds[0] / 2:
                    break

    def _peaks(self, thresholds: np.ndarray, least: float) -> list[tuple[int, float, float]]:
        """A preamble, delay and offset for each root at most, since a device leaks into its root's other windows."""
        dictionary, offsets = self.dictionary, self._likely_offsets()
        y, noise = self.summed(self.residual * np.stack([self.turn(-each) for each in offsets])[:, None])
        levels = dictionary.levels(torch.from_numpy(fft(y, norm="ortho") / np.sqrt(noise)[..., None])).numpy()
        highest = levels.max(2)  # offsets×64
        margins = (highest - thresholds[:, None]) * (highest * noise.mean(1, keepdims=True) > least)
        of_root: dict[int, tuple[int, float, float]] = {}
        for tried, preamble in np.argwhere(margins > 0)[np.argsort(-margins[margins > 0])].tolist():
            delay = float(dictionary.delays[preamble, levels[tried, preamble].argmax()])
            of_root.setdefault(preamble // self.cell.shifts, (preamble, delay, offsets[tried]))
        return list(of_root.values())

    def _likely_offsets(self) -> list[float]:
        """Zero, and the two others at which the residual's repeats add up to the most power."""
        count = self.cell.repeats
        steps = np.arange(OFFSET_STEP / count, MAX_OFFSET, OFFSET_STEP / count)
        offsets = np.concatenate([steps, -steps])
        phases = np.exp(-2j * np.pi * np.outer(offsets, np.arange(count)))
        repeats = self.residual.reshape(len(self.residual), count, -1)
        powers = np.vecdot(phases, phases @ (repeats @ repeats.conj().mT).sum(0)).real
        return [0.0, *offsets[powers.argsort()[-2:]].tolist()]

    def add(self, preamble: int, delay: float, offset: float = 0.0) -> None:
        length, count = self.cell.length, self.cell.repeats
        delayed = np.exp(-2j * np.pi * delay * np.arange(length) / length)
        column = self.dictionary.preambles[preamble].numpy() * delayed * length**0.5
        static = np.tile(ifft((self.taps.vectors * column).astype(np.complex64), norm="ortho"), count)
        basis = (self.polynomials[:, None] * static).reshape(-1, count * length)
        channel = np.zeros((len(self.residual), RANK), complex)
        self.clusters.append(Cluster(preamble, delay, offset, column, basis, basis @ basis.conj().T, channel))
        self.fit(self.clusters[-1])

    def keep(self, delays: Mapping[int, float]) -> None:
        """Hold just these preambles. One that has no cluster gets one at its delay."""
        for cluster in self.clusters:
            if cluster.preamble not in delays:
                self.residual = self.residual + cluster.signal
        self.clusters = [each for each in self.clusters if each.preamble in delays]
        for preamble in sorted(delays.keys() - {each.preamble for each in self.clusters}):
            self.add(preamble, delays[preamble])

    def fit(self, cluster: Cluster) -> float:
        """The LMMSE estimate of the c_i, and a step for ε. It returns the energy of its change, over the noise."""
        turn, variances, antennas = self.turn(cluster.offset), self.taps.variances, len(self.residual)
        own, noise = self.residual + cluster.signal, self.summed(self.residual * turn.conj())[1].sum()
        seen = (cluster.basis @ (own.conj() * turn).T).conj()  # 3·RANK×M
        snr = max((_energy(seen[:RANK]) / noise - 1) @ variances / (variances @ variances), 1)
        fitted = np.linalg.solve(cluster.gram.T + np.diag(1 / (snr * self.prior)), seen).T
        signal = turn * (fitted.astype(np.complex64) @ cluster.basis)
        change, self.residual = _energy(signal - cluster.signal).sum() / noise, own - signal
        cluster.signal, cluster.channel, drift = signal, fitted[:, :RANK], fitted[:, RANK : 2 * RANK]
        cluster.power = float(_energy(cluster.channel).sum()) / antennas

        cycles = float(np.vdot(cluster.channel, drift).imag) / (SLOPE * antennas * cluster.power + 1e-30)
        cluster.offset = min(max(cluster.offset + cycles / self.cell.repeats, -MAX_OFFSET), MAX_OFFSET)
        return float(change)

    def delay(self, cluster: Cluster) -> float:
        """Of its strongest tap, in samples."""
        correlation = self.taps.responses.conj() @ (cluster.channel @ self.taps.vectors).T
        return cluster.centre + float(TAPS[_energy(correlation).argmax()])

    def least_noise(self) -> float:
        """In the units of `aligned`: the median Doppler bin's power, which few devices reach. Zero for one repeat."""
        repeats = self.residual.reshape(len(self.residual), self.cell.repeats, -1)
        by_doppler = _energy(fft(repeats, axis=1, norm="ortho")) / self.summed(self.residual)[1][:, None]
        return float(np.median(by_doppler.mean(0)[1:])) / self.cell.length if self.cell.repeats > 1 else 0.0

    def aligned(self, most_snr: float) -> np.ndarray:
        """The sum of the repeats, had no cluster an offset, more than `most_snr`, or a tap outside its window.

        It is M×L, on the subcarriers, in units of each antenna's residual.
        """
        y, noise = self.summed(self.residual)
        scale = noise[:, None] ** -0.5
        y = fft(y, norm="ortho") * scale
        for cluster in self.clusters:
            delays, channel = cluster.centre + TAPS, cluster.channel * scale
            inside = (delays >= EARLIEST) & (delays < self.cell.window + EARLIEST)
            gain = (most_snr / max(_energy(channel).mean(), most_snr)) ** 0.5
            y += (gain * channel @ self.taps.taps * inside) @ self.taps.responses * cluster.column
        return y
