"""What a receiver hears besides its devices and white noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_int, check_number
from unfold.link.hardware import check_antenna_count, some_antennas, static_stream
from unfold.link.parts import Impairment, Rng
from unfold.link.paths import complex_normal
from unfold.link.settings import Settings

Shape = tuple[int, int, int, int]  # F×L×G×M


@dataclass(frozen=True)
class Interferer(Impairment):
    """It adds to Y. Its power is `power_db` above P, the mean power of an entry of the clean Y."""

    power_db: float = 0

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        """Of unit power where the source is present. They broadcast to `shape`."""
        raise NotImplementedError

    def reference(self, scenario: Settings) -> float:
        return scenario.mean_active / scenario.length + scenario.nominal_noise_var

    def check(self, scenario: Settings) -> None:
        check_number(f"{type(self).__name__}'s power_db", self.power_db, -100, 100)

    def receive(self, y: Tensor, scenario: Settings, rng: Rng) -> Tensor:
        shape = (len(y), y.shape[1], scenario.groups, scenario.antennas)
        amplitude = math.sqrt(self.reference(scenario) * 10 ** (self.power_db / 10))
        return (y.reshape(shape) + torch.from_numpy(amplitude * self.samples(shape, scenario, rng))).flatten(2)


@dataclass(frozen=True)
class DcOffset(Interferer):
    """A fixed value for each antenna."""

    power_db: float = -3

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        values = complex_normal(static_stream(self, scenario), shape[3:])
        return values / np.sqrt(np.mean(np.abs(values) ** 2))


@dataclass(frozen=True)
class Tone(Interferer):
    """A tone at a new frequency in each frame, with Rayleigh fading on each column."""

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        cycles = rng.random((shape[0], 1, 1, 1)) * np.arange(shape[1])[:, None, None]
        return np.exp(2j * np.pi * cycles) * complex_normal(rng, (shape[0], 1, *shape[2:]))


@dataclass(frozen=True)
class Bursts(Interferer):
    """A `share` of each group's samples is hit by noise on all the antennas."""

    power_db: float = 12
    share: float = 0.05

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_number("Bursts' share", self.share, 0, 1)

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        return (rng.random((*shape[:3], 1)) < self.share) * complex_normal(rng, shape)


@dataclass(frozen=True)
class Jammer(Interferer):
    """White noise from one direction to a linear array, a new one in each frame."""

    power_db: float = 6

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        sine = np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (shape[0], 1, 1, 1)))
        return complex_normal(rng, (*shape[:3], 1)) * np.exp(1j * np.pi * sine * np.arange(shape[3]))


@dataclass(frozen=True)
class Neighbours(Interferer):
    """`count` devices of other cells share the power, with Rayleigh fading and QPSK sequences that are not in Φ."""

    power_db: float = -6
    count: int = 3

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_int("Neighbours' count", self.count)

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        sequences = 1j ** (rng.integers(0, 4, (*shape[:3], self.count)) + 0.5)
        return sequences @ complex_normal(rng, (shape[0], 1, self.count, shape[3])) / math.sqrt(self.count)


@dataclass(frozen=True)
class NoisyAntennas(Interferer):
    """`count` antennas have more white noise."""

    power_db: float = 9.5
    count: int = 1

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_antenna_count(self, self.count, scenario)

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        return complex_normal(rng, shape) * some_antennas(self, scenario, self.count).numpy()


@dataclass(frozen=True)
class ColouredNoise(Interferer):
    """More noise, a moving sum of `taps` samples. Here `power_db` is over σ²."""

    power_db: float = 4.8
    taps: int = 3

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_int("ColouredNoise's taps", self.taps)

    def reference(self, scenario: Settings) -> float:
        return scenario.nominal_noise_var

    def samples(self, shape: Shape, scenario: Settings, rng: Rng) -> np.ndarray:
        white = complex_normal(rng, (shape[0], shape[1] + self.taps - 1, *shape[2:]))
        return np.lib.stride_tricks.sliding_window_view(white, self.taps, 1).sum(-1) / math.sqrt(self.taps)
