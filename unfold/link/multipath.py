"""The paper's channels, at rest or in motion."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_number, require
from unfold.link.parts import Rng, through
from unfold.link.paths import Paths, Scattering, complex_normal
from unfold.link.settings import Settings
from unfold.link.shifts import phasor

STEEP_LOSSES_DB = 30


@dataclass(frozen=True)
class Multipath(Scattering):
    """`channel=uniform`: Rayleigh paths of equal power from one cluster of angles, each with its Doppler shift."""

    rician_factor_db: float | None = None
    array_rows: int = 1
    speed_kmh: float = 0

    def check(self, scenario: Settings) -> None:
        self.check_paths(scenario)
        check_number("speed_kmh", self.speed_kmh, 0)
        require(
            self.static(scenario) or not self.independent_subcarriers,
            "independent_subcarriers needs a static link, with speed_kmh=0 and spread=1",
        )

    def static(self, scenario: Settings) -> bool:
        return self.speed_kmh == 0 and scenario.spread == 1

    def __call__(self, scenario: Settings, rng: Rng, count: int) -> Tensor:
        paths = self.paths(scenario, rng, (count,), torch.complex128)
        if not self.independent_subcarriers:
            return paths.channel(scenario)
        fades = torch.from_numpy(complex_normal(rng, (count, scenario.subcarriers, paths.gain.shape[1])))
        gain = fades * paths.mean_power.sqrt()[:, None]
        if self.direct_share:
            gain[..., 0] = paths.gain[:, :1]
        return gain @ paths.steering(scenario.antennas)

    def carry(self, scenario: Settings, rng: Rng, sent: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        if self.independent_subcarriers or type(self).__call__ is not Multipath.__call__:
            return super().carry(scenario, rng, sent, amplitude)
        paths = self.paths(scenario, rng, tuple(amplitude.shape), sent.dtype)
        paths = replace(paths, gain=paths.gain * amplitude[..., None])
        if self.static(scenario):
            return through(scenario, sent, paths.channel(scenario))
        return spread_reception(scenario, paths, sent)


@dataclass(frozen=True)
class Steep(Multipath):
    """`channel=steep`: the authors' unfaded paths, whose delays and losses rise. σ² follows each frame's power."""

    takes_no = ("independent_subcarriers", "rician_factor_db")

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        require(
            self.paths_max <= min(scenario.cyclic_prefix, STEEP_LOSSES_DB + 1),
            f"channel=steep needs paths_max of at most cyclic_prefix and {STEEP_LOSSES_DB + 1}, not {self.paths_max}",
        )

    def profile(self, scenario: Settings, rng: Rng, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        delay = _sorted_distinct(rng, used, scenario.cyclic_prefix - 1)
        share = used * 10 ** (-_sorted_distinct(rng, used, STEEP_LOSSES_DB) / 10)
        gain = share / share.sum(-1, keepdims=True)  # the authors' script uses these powers as amplitudes
        return delay, gain, gain**2


def _sorted_distinct(rng: Rng, used: np.ndarray, top: int) -> np.ndarray:
    """0 for the first path, then rising distinct integers from 1..top for the other paths in use."""
    picks = rng.random((*used.shape[:-1], top)).argsort(-1)[..., : used.shape[-1] - 1] + 1
    rising = np.sort(np.where(used[..., 1:], picks, top + 1), -1)
    return np.concatenate([np.zeros((*used.shape[:-1], 1)), rising], -1)


def spread_reception(scenario: Settings, paths: Paths, sent: Tensor) -> tuple[Tensor, Tensor]:
    """Send each sequence over L_F subcarriers × L/L_F OFDM symbols.

    Entry l_f·L_T + l_t of a sequence goes on its subcarrier l_f in its symbol l_t. A path with Doppler shift ν
    carries subcarrier f' into f with the weight (1/N)·Σ_n exp(j2πn(ν + (f'−f)/N)), a Dirichlet kernel, so only the
    subcarriers in use are ever formed. The others are empty.

    Args:
        paths: F×A×P, for A transmitting devices.
        sent: F×A×G×L complex, the sequence of each device in each group.

    Returns:
        The noiseless Y, F×L×C, and each device's channel averaged over each sequence, F×A×G×M.
    """
    blocks, subframes, spread, size = scenario.subcarriers, scenario.subframes, scenario.spread, scenario.fft_size
    symbols, tones = sent.shape[3] // spread, blocks * spread
    grid = sent.unflatten(3, (spread, symbols)).unflatten(2, (blocks, subframes)).transpose(3, 4)
    grid = grid.flatten(4, 5).flatten(2, 3)  # F×A×tones×time

    start = torch.arange(subframes * symbols) * (size + scenario.cyclic_prefix) + scenario.cyclic_prefix
    rotation = phasor(paths.doppler[..., None] * start)  # F×A×P×time
    response = paths.gain[..., None] * paths.delay_response(tones, size)  # F×A×P×tones
    offset = paths.doppler[..., None] + torch.arange(1 - tones, tones, dtype=paths.doppler.dtype) / size
    kernel = phasor(offset * (size - 1) / 2) * (torch.sinc(offset * size) / torch.sinc(offset))
    leakage = kernel[..., torch.arange(tones) - torch.arange(tones)[:, None] + tones - 1]  # F×A×P×to×from

    arriving = torch.einsum("faprs,fast->faprt", leakage * response[..., None, :], grid) * rotation[..., None, :]
    steering = paths.steering(scenario.antennas)
    y = torch.einsum("faprt,fapm->frtm", arriving, steering)
    y = y.reshape(len(y), blocks, spread, subframes, symbols, -1).permute(0, 2, 4, 1, 3, 5)

    over_tones = response.unflatten(-1, (blocks, spread)).mean(-1) * kernel[..., tones - 1, None]
    over_time = rotation.unflatten(-1, (subframes, symbols)).mean(-1)
    channel = (over_tones[..., None] * over_time[..., None, :]).flatten(-2).mT @ steering
    return y.reshape(len(y), sent.shape[3], -1), channel
