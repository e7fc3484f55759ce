"""3GPP TR 38.901 uplink channels, from Sionna."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, check_choice, check_positive, require
from unfold.link.parts import Channel, Rng
from unfold.link.settings import Settings
from unfold.link.shifts import phasor

MODELS = ("cdl_a", "cdl_b", "cdl_c", "cdl_d", "cdl_e", "uma", "rma")
LINK_ANTENNAS_PER_CALL = 4096  # Sionna holds every ray of every antenna at once
SPEC_VERSION = "19.2"  # of TR 38.901; the draws depend on it, so it does not follow Sionna's default


@dataclass(frozen=True)
class ThreeGpp(Channel):
    """From single-antenna devices to a horizontal half-wavelength array of omnidirectional elements.

    Path loss and shadowing are off, as under power control.
    """

    model: str = "cdl_c"
    delay_spread_s: float = 3e-7

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        check_choice("3GPP model", self.model, MODELS)
        check_positive("delay_spread_s", self.delay_spread_s)

    def __call__(self, scenario: Settings, rng: Rng, count: int) -> Tensor:
        size, parts = max(1, LINK_ANTENNAS_PER_CALL // scenario.antennas), []
        tones = torch.arange(scenario.subcarriers, dtype=torch.float32)
        frequency = (tones / scenario.fft_size - 0.5) * scenario.bandwidth_hz
        with _seeded_sionna(self.model, int(rng.integers(2**62))) as phy:
            for first in range(0, count, size):
                links = min(size, count - first)
                gain, delay = _impulse_responses(phy, self, scenario, rng, links)
                response = phasor(-delay.reshape(links, 1, -1) * frequency[:, None])
                parts.append(response @ gain.reshape(links, scenario.antennas, -1).mT)
        return torch.cat(parts)


@contextmanager
def _seeded_sionna(channel: str, seed: int) -> Iterator[Any]:
    """Importing and seeding Sionna both reseed the global generators. They and its own are put back afterwards."""
    default_dtype = torch.get_default_dtype()
    with torch.random.fork_rng(range(torch.cuda.device_count())), torch.no_grad(), torch.autocast("cpu", enabled=False):
        try:
            from sionna import __version__, phy
        except ImportError as error:
            raise InputError(f'channel={channel} needs Sionna: in a clone, pip install ".[sionna]"') from error
        recent = tuple(map(int, __version__.split(".")[:2])) >= (2, 2)
        require(recent, f"channel={channel} needs Sionna 2.2 or later, not {__version__}")
        settings = dict(vars(phy.config))  # seeding makes new generators, and leaves these as they are
        try:
            torch.set_default_dtype(torch.float32)
            phy.config.seed, phy.config.precision, phy.config.device = seed, "single", "cpu"
            yield phy
        finally:
            vars(phy.config).update(settings)
            torch.set_default_dtype(default_dtype)


def _impulse_responses(phy: Any, channel: ThreeGpp, scenario: Settings, rng: Rng, links: int) -> tuple[Tensor, Tensor]:
    models, carrier, where = phy.channel.tr38901, scenario.carrier_hz, {"precision": "single", "device": "cpu"}
    device, station = (
        models.AntennaArray(1, size, "single", "V", "omni", carrier, **where) for size in (1, scenario.antennas)
    )
    model_options = {"spec_version": SPEC_VERSION, **where}
    if channel.model.startswith("cdl_"):
        # A CDL model has one set of angles, so the array is turned at random for each device.
        turn = torch.zeros(links, 3)
        turn[:, 0] = torch.from_numpy(rng.uniform(-math.pi, math.pi, links))
        letter = channel.model[-1].upper()
        model = models.CDL(
            letter, channel.delay_spread_s, carrier, device, station, "uplink", bs_orientation=turn, **model_options
        )
        return model(links, 1, scenario.bandwidth_hz)
    options = {"direction": "uplink", "enable_pathloss": False, "enable_shadow_fading": False, **model_options}
    if channel.model == "uma":
        model = models.UMa(carrier, "low", device, station, **options)
    else:
        model = models.RMa(carrier, device, station, **options)
    places, mast, tilts, *rest = phy.channel.gen_single_sector_topology(links, 1, channel.model, **where)
    model.set_topology(places, mast, 0 * tilts, *rest)  # a tilted device would lose power to the other polarisation
    return model(1, scenario.bandwidth_hz)
