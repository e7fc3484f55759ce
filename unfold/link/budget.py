"""The air-to-ground link budget: of one distance, or of a cell of devices under power control."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit, ndtr

from unfold.errors import check_choice, check_number, check_positive, require

# Excess loss in dB with and without line of sight, then the constants a and b of the line-of-sight probability.
ENVIRONMENTS = {
    "paper": (2.3, 34.0, 5.0188, 0.3511),
    "suburban": (0.1, 21.0, 4.88, 0.43),
    "urban": (1.0, 20.0, 9.61, 0.16),
    "dense_urban": (1.6, 23.0, 12.08, 0.11),
    "high_rise": (2.3, 34.0, 27.23, 0.08),
}
THERMAL_NOISE_DBM_PER_HZ = -174.0
LIGHT_SPEED = 3e8
RING_COUNT = 4096  # rings of equal area, over which the cell's mean SNR is integrated


@dataclass(frozen=True)
class Placement:
    """Where some devices are, as the UAV sees them. All fields have one shape."""

    along: np.ndarray  # the direction cosine along the array's rows, which point in the direction of flight
    across: np.ndarray  # and at right angles to them, in the horizontal plane
    line_of_sight: np.ndarray  # bool
    gain: np.ndarray  # the received power, over its mean in the cell


@dataclass(frozen=True)
class LinkBudget:
    """`conf/scenario/uav.yaml` explains the fields. Without `radius_m`, every device is `distance_m` away."""

    height_m: float = 100.0
    distance_m: float = 500.0  # along the ground
    power_dbm: float = 14.0
    environment: str | Sequence[float] = "paper"
    radius_m: float | None = None
    target_snr_db: float | None = None
    control_error_db: float = 0.0

    def __post_init__(self) -> None:
        check_positive("link.height_m", self.height_m)
        check_number("link.distance_m", self.distance_m, 0)
        check_number("link.power_dbm", self.power_dbm, -100, 100)
        check_number("link.control_error_db", self.control_error_db, 0, 30)
        if self.target_snr_db is not None:
            check_number("link.target_snr_db", self.target_snr_db, -100, 200)
        if self.radius_m is None:
            is_controlled = self.target_snr_db is not None or self.control_error_db
            require(not is_controlled, "link.target_snr_db and link.control_error_db need link.radius_m")
        else:
            check_number("link.radius_m", self.radius_m, 0)
            require(self.distance_m == LinkBudget.distance_m, "link.distance_m has no effect beside link.radius_m")
        if isinstance(self.environment, str):
            check_choice("link.environment", self.environment, ENVIRONMENTS)
            return
        require(
            isinstance(self.environment, list | tuple) and len(self.environment) == 4,
            f"link.environment must be a name, or [LoS loss in dB, NLoS loss in dB, a, b], not {self.environment!r}",
        )
        for value in self.environment:
            check_number("each constant of link.environment", value, 0, 200)
        object.__setattr__(self, "environment", tuple(self.environment))

    def snr_db(self, carrier_hz: float, bandwidth_hz: float) -> float:
        """One device's SNR: at the mean loss in dB at `distance_m`, or the mean of the linear SNR over the cell."""
        if self.radius_m is not None:
            return _compute_mean_snr_db(self, carrier_hz, bandwidth_hz)
        probability, clear, blocked = self.compute_states(np.array(self.distance_m), carrier_hz, bandwidth_hz)
        return float(blocked + (clear - blocked) * probability)

    def compute_states(self, distance: np.ndarray, carrier_hz: float, bandwidth_hz: float) -> tuple[np.ndarray, ...]:
        """At each ground distance: P(line of sight), and the SNR in dB at full power with and without it."""
        constants = ENVIRONMENTS[self.environment] if isinstance(self.environment, str) else self.environment
        clear_loss, blocked_loss, a, b = constants
        elevation = np.degrees(np.arctan2(self.height_m, distance))
        probability = expit(b * (elevation - a) - (math.log(a) if a else -math.inf))  # 1/(1 + a·exp(−b(θ−a)))
        free_space_loss = 20 * np.log10(4 * math.pi * np.hypot(self.height_m, distance) * carrier_hz / LIGHT_SPEED)
        snr_db = self.power_dbm - free_space_loss - THERMAL_NOISE_DBM_PER_HZ - 10 * math.log10(bandwidth_hz)
        return probability, snr_db - clear_loss, snr_db - blocked_loss

    def draw_placement(
        self, rng: np.random.Generator, shape: tuple[int, ...], carrier_hz: float, bandwidth_hz: float
    ) -> Placement:
        """Devices uniformly in the disc. Each aims at the target with a log-normal error, up to its full power."""
        assert self.radius_m is not None
        distance, azimuth = self.radius_m * np.sqrt(rng.random(shape)), rng.uniform(0, 2 * math.pi, shape)
        probability, clear, blocked = self.compute_states(distance, carrier_hz, bandwidth_hz)
        line_of_sight, error_db = rng.random(shape) < probability, self.control_error_db * rng.standard_normal(shape)
        snr_db = np.where(line_of_sight, clear, blocked)
        if self.target_snr_db is not None:
            snr_db = np.minimum(snr_db, self.target_snr_db + error_db)
        horizontal = distance / np.hypot(self.height_m, distance)
        gain = 10 ** ((snr_db - self.snr_db(carrier_hz, bandwidth_hz)) / 10)
        return Placement(horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), line_of_sight, gain)


@lru_cache(maxsize=64)
def _compute_mean_snr_db(budget: LinkBudget, carrier_hz: float, bandwidth_hz: float) -> float:
    assert budget.radius_m is not None
    distance = budget.radius_m * np.sqrt((np.arange(RING_COUNT) + 0.5) / RING_COUNT)
    probability, *states = budget.compute_states(distance, carrier_hz, bandwidth_hz)
    snr = 10 ** (np.stack(states) / 10)
    if budget.target_snr_db is not None:  # E[min(snr, target·exp(deviation·z))] for a standard normal z
        target, deviation = 10 ** (budget.target_snr_db / 10), max(budget.control_error_db * math.log(10) / 10, 1e-9)
        headroom = np.log(snr / target) / deviation
        snr = target * math.exp(deviation**2 / 2) * ndtr(headroom - deviation) + snr * ndtr(-headroom)
    return 10 * math.log10(np.mean(probability * snr[0] + (1 - probability) * snr[1]))
