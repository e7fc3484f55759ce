"""Channels whose fading is drawn antenna by antenna."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_int, check_number, require
from unfold.link.parts import Rng
from unfold.link.paths import Scattering, complex_normal
from unfold.link.settings import Settings

PATH_LOSS_EXPONENT, SHADOWING_DB = 3.7, 4.0
SITE_HEIGHT = 0.02  # in units of the area's side


def fades(channel: Scattering, scenario: Settings, rng: Rng, count: int) -> Tensor:
    """count×Ñ×M. The antennas share the paths' delays, but not their gains."""
    if channel.independent_subcarriers or scenario.subcarriers == 1:
        return torch.from_numpy(complex_normal(rng, (count, scenario.subcarriers, scenario.antennas)))
    paths = Scattering(channel.paths_min, channel.paths_max).paths(scenario, rng, (count,), torch.complex128)
    gains = torch.from_numpy(complex_normal(rng, (count, channel.paths_max, scenario.antennas)))
    return (
        paths.mean_power.sqrt()[..., None] * paths.delay_response(scenario.subcarriers, scenario.fft_size)
    ).mT @ gains


@dataclass(frozen=True)
class Rayleigh(Scattering):
    """`channel=rayleigh`, with any correlation of neighbouring antennas, and any line of sight."""

    antenna_correlation: float = 0
    rician_factor_db: float | None = None
    array_rows: int = 1

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_number("antenna_correlation", self.antenna_correlation, 0, 1)
        require(
            self.rows == 1 or self.direct_share, "array_rows has no meaning on channel=rayleigh without a line of sight"
        )

    def __call__(self, scenario: Settings, rng: Rng, count: int) -> Tensor:
        channel = fades(self, scenario, rng, count)
        for antenna in range(1, scenario.antennas if self.antenna_correlation else 0):
            channel[..., antenna] *= math.sqrt(1 - self.antenna_correlation**2)
            channel[..., antenna] += self.antenna_correlation * channel[..., antenna - 1]
        if not self.direct_share:
            return channel
        paths = self.paths(scenario, rng, (count,), torch.complex128)
        sight = paths.gain[:, :1, None] * paths.steering(scenario.antennas)[:, :1]
        return sight + math.sqrt(1 - self.direct_share) * channel


@dataclass(frozen=True)
class DftBins(Scattering):
    """`channel=dft_bins`: one path in each of some neighbouring DFT bins."""

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        require(
            self.paths_max <= scenario.antennas,
            f"channel=dft_bins fills up to paths_max={self.paths_max} bins, but there are {scenario.antennas} antennas",
        )

    def __call__(self, scenario: Settings, rng: Rng, count: int) -> Tensor:
        channel, bins = fades(self, scenario, rng, count), scenario.antennas
        width = rng.integers(self.paths_min, self.paths_max + 1, (count, 1, 1))
        used = (np.arange(bins) - rng.integers(0, bins, width.shape)) % bins < width
        return torch.fft.ifft(channel * torch.from_numpy(used * np.sqrt(bins / width)), norm="ortho")


@dataclass(frozen=True)
class CellFree(Scattering):
    """`channel=cell_free`: `sites` share the antennas equally. They and the devices are uniform on a square."""

    sites: int = 16

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_int("sites", self.sites)
        require(scenario.antennas % self.sites == 0, f"sites={self.sites} does not divide antennas={scenario.antennas}")

    def __call__(self, scenario: Settings, rng: Rng, count: int) -> Tensor:
        channel, gains = fades(self, scenario, rng, count), torch.from_numpy(self.site_gains(scenario, rng, count))
        return channel * gains.sqrt().repeat_interleave(scenario.antennas // self.sites, 1)[:, None]

    def site_gains(self, scenario: Settings, rng: Rng, count: int) -> np.ndarray:
        """Path loss and shadowing: count×sites, each row of mean one."""
        sites = np.random.default_rng(scenario.layout_seed).random((self.sites, 2))
        squared_distance = np.square(rng.random((count, 1, 2)) - sites).sum(2) + SITE_HEIGHT**2
        shadowing = 10 ** (SHADOWING_DB / 10 * rng.standard_normal(squared_distance.shape))
        gains = squared_distance ** (-PATH_LOSS_EXPONENT / 2) * shadowing
        return gains / gains.mean(1, keepdims=True)
