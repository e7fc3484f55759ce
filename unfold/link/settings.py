"""The settings of a link, which its channel and its impairments read. `conf/scenario/small.yaml` explains each one."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfold.errors import check_choice, check_flag, check_int, check_number, check_positive, check_power_of_two, require
from unfold.frames import MAX_FRAME_ENTRIES, Array, as_tensor
from unfold.link.budget import LinkBudget, Placement

CODEBOOKS = ("qpsk", "gaussian", "zadoff_chu", "dft", "designed", "file")


def check_frame_size(length: int, rows: int, columns: int) -> None:
    entries = max(length * rows, rows * columns, length * columns)
    require(
        entries <= MAX_FRAME_ENTRIES,
        f"length {length}, {rows} sequences in all and {columns} columns need an array of {entries} entries; "
        f"the limit is {MAX_FRAME_ENTRIES}",
    )


class Held:
    """An array from Python, which stands where a file's path would. It is named by its contents."""

    def __init__(self, name: str, values: Array) -> None:
        self.values = as_tensor(name, values).detach().cpu().to(torch.complex128, copy=True).resolve_conj()
        contents = str(tuple(self.values.shape)).encode() + self.values.numpy().tobytes()
        self.digest = hashlib.sha256(contents).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"array {self.digest}"


@dataclass(frozen=True)
class Settings:
    name: str
    devices: int
    active: int
    active_min: int | None
    sequences: int
    length: int
    antennas: int
    subframes: int
    subcarriers: int
    snr_db: float
    noise_var: float | None
    link: LinkBudget | None
    noise_error_db: float
    power_spread_db: float
    channel: Any
    channel_file: str | Held | None
    paths_min: int
    paths_max: int
    angle_spread_deg: float
    delay_spread_s: float
    fft_size: int
    cyclic_prefix: int
    bandwidth_hz: float
    carrier_hz: float
    spread: int
    speed_kmh: float
    codebook: str = "qpsk"
    codebook_file: str | Held | None = None
    known_gains: bool = False
    independent_subcarriers: bool = False
    rician_factor_db: float | None = None
    antenna_correlation: float = 0
    array_rows: int = 1
    phase_error_deg: float = 0
    sites: int = 16
    layout_seed: int = 0
    carrier_offset: float = 0
    adc_bits: int | None = None
    guard: int = 0
    fractional_delays: bool = False
    impairments: Sequence[Any] = ()
    real: bool = False
    independent_activity: bool = False
    channel_variable: str | Sequence[str] | None = None
    channel_axes: str | Sequence[str] | None = None
    power_control: bool = False

    def __post_init__(self) -> None:
        for key in ("devices", "length", "antennas", "subframes", "subcarriers", "fft_size", "spread"):
            check_int(key, getattr(self, key))
        for key in ("active", "cyclic_prefix", "layout_seed", "guard"):
            check_int(key, getattr(self, key), 0)
        for key in ("bandwidth_hz", "carrier_hz"):
            check_positive(key, getattr(self, key))
        for key in ("known_gains", "real", "independent_activity", "power_control"):
            check_flag(key, getattr(self, key))
        check_power_of_two("sequences", self.sequences)
        check_number("snr_db", self.snr_db, -100, 200)
        check_number("noise_error_db", self.noise_error_db, -100, 100)
        check_number("power_spread_db", self.power_spread_db, 0, 100)
        require(self.active <= self.devices, f"active={self.active} exceeds devices={self.devices}")
        if self.active_min is not None:
            check_int("active_min", self.active_min, 0)
            require(self.active_min <= self.active, f"active_min={self.active_min} exceeds active={self.active}")
            require(not self.independent_activity, "active_min and independent_activity both vary K_a: give one")
        if self.noise_var is not None:
            check_number("noise_var", self.noise_var, 0)
            require(self.link is None, "noise_var and link both set the noise: give one of them")
        for key in ("length", "guard"):
            require(
                getattr(self, key) % self.spread == 0,
                f"spread={self.spread} does not divide {key}={getattr(self, key)}",
            )
        require(
            self.subcarriers * self.spread <= self.fft_size,
            f"subcarriers={self.subcarriers} times spread={self.spread} exceeds fft_size={self.fft_size}",
        )
        check_choice("codebook", self.codebook, CODEBOOKS)
        for key in ("channel", "codebook"):
            named = getattr(self, key) == "file"
            require(named == bool(getattr(self, f"{key}_file")), f"{key}=file and {key}_file go together")
        check_frame_size(self.length + self.guard, self.rows, self.columns)

    @property
    def rows(self) -> int:
        return self.devices * self.sequences

    @property
    def groups(self) -> int:
        return self.subcarriers * self.subframes

    @property
    def columns(self) -> int:
        return self.groups * self.antennas

    @property
    def mean_active(self) -> float:
        return self.active if self.active_min is None else (self.active + self.active_min) / 2

    @property
    def has_cell(self) -> bool:
        """Whether each device has a position, and so a received power of its own."""
        return self.link is not None and self.link.radius_m is not None

    def draw_placement(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Placement:
        assert self.link is not None
        return self.link.draw_placement(rng, shape, self.carrier_hz, self.bandwidth_hz)

    @property
    def snr(self) -> float:
        """The SNR as a ratio: of all devices together from `snr_db`, or of each one from a link budget."""
        decibels = self.snr_db if self.link is None else self.link.snr_db(self.carrier_hz, self.bandwidth_hz)
        return 10 ** (decibels / 10)

    @property
    def nominal_noise_var(self) -> float:
        """σ² = K_a/(L·snr) at the mean K_a, or 1/(L·snr) under a link budget or with no active device."""
        if self.noise_var is not None:
            return self.noise_var
        return (max(self.mean_active, 1) if self.link is None else 1) / (self.length * self.snr)
