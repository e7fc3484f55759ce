"""The channel from devices on the ground to a UAV's array."""

import copy
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from unfold.errors import require
from unfold.link.budget import Placement
from unfold.link.multipath import Multipath
from unfold.link.parts import Rng
from unfold.link.paths import Paths, prepend_path
from unfold.link.settings import Settings


@dataclass(frozen=True)
class Uav(Multipath):
    """`channel=uav`: each device's paths arrive around the direction in which the UAV sees it.

    The array is horizontal, and its rows point in the direction of flight. So a path's Doppler shift is that of
    `speed_kmh` times its direction cosine. A device with a line of sight has Rician fading of `rician_factor_db`, and
    any other has Rayleigh fading.
    """

    def check(self, scenario: Settings) -> None:
        super().check(scenario)
        require(scenario.has_cell, "channel=uav needs link.radius_m, as scenario=uav has")

    def with_placement(self, placement: Placement) -> Self:
        placed = copy.copy(self)
        vars(placed)["_placement"] = placement
        return placed

    def paths(self, scenario: Settings, rng: Rng, devices: tuple[int, ...], dtype: torch.dtype) -> Paths:
        placement = vars(self).get("_placement") or scenario.draw_placement(rng, devices)
        delay, gain, mean_power = self.profile(scenario, rng, self.draw_path_mask(rng, devices))
        direct = self.direct_share * placement.line_of_sight.reshape(*devices, 1)
        direct_gain = np.sqrt(direct) * np.exp(2j * math.pi * rng.random(direct.shape))

        def draw_directions(cosine: np.ndarray) -> np.ndarray:
            offset = np.radians(self.angle_spread_deg) * rng.uniform(-0.5, 0.5, delay.shape)
            return np.sin(np.arcsin(cosine.reshape(*devices, 1)) + prepend_path(0, offset))

        along, across = draw_directions(placement.along), draw_directions(placement.across)
        real_fields = {
            "mean_power": prepend_path(direct, (1 - direct) * mean_power),
            "delay": prepend_path(0, delay),
            "direction": along,
            "doppler": self.compute_max_doppler(scenario) * along,
            "rise": across,
        }
        return Paths(
            gain=torch.from_numpy(prepend_path(direct_gain, np.sqrt(1 - direct) * gain)).to(dtype),
            rows=self.rows,
            **{name: torch.from_numpy(values).to(dtype.to_real()) for name, values in real_fields.items()},
        )
