"""Paths from a device to the array, and the channels' common way of drawing them."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_flag, check_int, check_number, require
from unfold.link.budget import LIGHT_SPEED
from unfold.link.parts import Channel, Rng
from unfold.link.settings import Settings
from unfold.link.shifts import phasor

ELEVATION_DEG = 45  # devices lie within this of a planar array's horizon


@dataclass(frozen=True)
class Paths:
    """The paths of some devices. Every field is …×P; a device with fewer paths has zero gains."""

    gain: Tensor  # complex
    mean_power: Tensor  # E|gain|²
    delay: Tensor  # in samples
    direction: Tensor  # the sine of the angle of arrival
    doppler: Tensor  # in cycles per sample
    rise: Tensor | None = None  # for a planar array, the sine of the elevation
    rows: int = 1  # of the array

    def steering(self, antennas: int) -> Tensor:
        """The response of a half-wavelength array, row after row: …×P×M."""
        element, columns = torch.arange(antennas), antennas // self.rows
        cycles = self.direction[..., None] * (element % columns) / 2
        return phasor(cycles if self.rise is None else cycles + self.rise[..., None] * (element // columns) / 2)

    def delay_response(self, subcarriers: int, fft_size: int) -> Tensor:
        """exp(−j2πτf) on the first subcarriers, counted from the lower band edge: …×P×Ñ."""
        frequency = torch.arange(subcarriers, dtype=self.delay.dtype) / fft_size - 0.5
        return phasor(-self.delay[..., None] * frequency)

    def channel(self, scenario: Settings) -> Tensor:
        """The static channel: …×Ñ×M."""
        response = self.gain[..., None] * self.delay_response(scenario.subcarriers, scenario.fft_size)
        return response.mT @ self.steering(scenario.antennas)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * math.sqrt(0.5)


def draw_power(scenario: Settings, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Received powers, uniform in dB within ±`power_spread_db` and scaled to a mean of one."""
    reach = scenario.power_spread_db * math.log(10) / 10
    return np.exp(reach * rng.uniform(-1, 1, shape)) * (reach / math.sinh(reach) if reach else 1)


@dataclass(frozen=True)
class Scattering(Channel):
    """A channel of `paths_min` to `paths_max` paths. `conf/scenario/small.yaml` explains the settings."""

    paths_min: int = 8
    paths_max: int = 14
    angle_spread_deg: float = 10
    independent_subcarriers: bool = False

    takes_no: ClassVar[tuple[str, ...]] = ()  # of the settings that it inherits

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        self.check_paths(scenario)

    def check_paths(self, scenario: Settings) -> None:
        check_int("paths_min", self.paths_min)
        check_int("paths_max", self.paths_max, self.paths_min)
        check_number("paths_max", self.paths_max, most=1000)
        check_number("angle_spread_deg", self.angle_spread_deg, 0, 360)
        check_flag("independent_subcarriers", self.independent_subcarriers)
        for key in self.takes_no:
            require(getattr(self, key) is getattr(type(self), key), f"{key} has no meaning on {type(self).__name__}")
        if (factor := vars(self).get("rician_factor_db")) is not None:
            check_number("rician_factor_db", factor, -100, 100)
        check_int("array_rows", self.rows)
        require(
            scenario.antennas % self.rows == 0, f"array_rows={self.rows} does not divide antennas={scenario.antennas}"
        )

    @property
    def rows(self) -> int:
        return vars(self).get("array_rows", 1)

    @property
    def direct_share(self) -> float:
        """κ/(1+κ) for the Rician factor κ."""
        factor = vars(self).get("rician_factor_db")
        return 0.0 if factor is None else 1 / (1 + 10 ** (-factor / 10))

    def profile(self, scenario: Settings, rng: Rng, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The paths' delays, gains and mean powers."""
        delay, mean_power = rng.uniform(0, scenario.cyclic_prefix, used.shape), used / used.sum(-1, keepdims=True)
        return delay, complex_normal(rng, used.shape) * np.sqrt(mean_power), mean_power

    def draw_path_mask(self, rng: Rng, devices: tuple[int, ...]) -> np.ndarray:
        """Which of `paths_max` paths each device has."""
        return np.arange(self.paths_max) < rng.integers(self.paths_min, self.paths_max + 1, (*devices, 1))

    def compute_max_doppler(self, scenario: Settings) -> float:
        """In cycles per sample."""
        return vars(self).get("speed_kmh", 0) / 3.6 * scenario.carrier_hz / LIGHT_SPEED / scenario.bandwidth_hz

    def paths(self, scenario: Settings, rng: Rng, devices: tuple[int, ...], dtype: torch.dtype) -> Paths:
        used = self.draw_path_mask(rng, devices)
        delay, gain, mean_power = self.profile(scenario, rng, used)
        centre = rng.uniform(-90, 90, (*devices, 1))
        offset = self.angle_spread_deg * rng.uniform(-0.5, 0.5, used.shape)
        if direct := self.direct_share:  # the line of sight is one more path: first, central and unfaded
            sight = direct**0.5 * np.exp(2j * math.pi * rng.random(centre.shape))
            gain, mean_power = (
                prepend_path(sight, (1 - direct) ** 0.5 * gain),
                prepend_path(direct, (1 - direct) * mean_power),
            )
            delay, offset = prepend_path(0, delay), prepend_path(0, offset)
        top_doppler = self.compute_max_doppler(scenario)
        real = [mean_power, delay, np.sin(np.radians(centre + offset)), top_doppler * rng.uniform(-1, 1, gain.shape)]
        rise = None
        if self.rows > 1:
            elevation = rng.uniform(-ELEVATION_DEG, ELEVATION_DEG, centre.shape)
            elevation = np.radians(elevation + self.angle_spread_deg * rng.uniform(-0.5, 0.5, gain.shape))
            real[2], rise = real[2] * np.cos(elevation), torch.from_numpy(np.sin(elevation)).to(dtype.to_real())
        powers, delays, direction, doppler = (torch.from_numpy(part).to(dtype.to_real()) for part in real)
        return Paths(torch.from_numpy(gain).to(dtype), powers, delays, direction, doppler, rise, self.rows)


def prepend_path(first: float | np.ndarray, paths: np.ndarray) -> np.ndarray:
    return np.concatenate([np.broadcast_to(first, (*paths.shape[:-1], 1)), paths], -1)
