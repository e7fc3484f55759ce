"""A cell's random-access configuration, and its 64 preambles."""

from dataclasses import dataclass

import numpy as np

from unfold.errors import check_choice, check_int, require
from unfold.prach import standard
from unfold.prach.standard import PREAMBLES


@dataclass(frozen=True, init=False)
class Cell:
    """What a cell broadcasts of its PRACH.

    Args:
        format: 0, 1 or 2, which are LTE's too; A1 to A3; B1 to B4; C0 or C2.
        spacing: of the subcarriers, in Hz. Formats 0 to 2 have 1.25 kHz, and need not be told.
        root_index: the logical index of the first root, `prach-RootSequenceIndex`.
        zero_correlation_zone: `zeroCorrelationZoneConfig`, from 0 to 15.
        restricted_set: only "unrestricted" is supported.
    """

    format: str
    spacing: float
    root_index: int
    zero_correlation_zone: int

    def __init__(
        self,
        format: str | int,
        spacing: float | None = None,
        root_index: int = 0,
        zero_correlation_zone: int = 0,
        restricted_set: str = "unrestricted",
    ) -> None:
        name = str(format).upper()
        require(name != "3", "format 3, at 5 kHz, is not supported")
        check_choice("format", name, standard.FORMATS)
        require(
            restricted_set == "unrestricted", f"restricted_set={restricted_set} is not supported, only unrestricted"
        )
        length = standard.FORMATS[name][0]
        allowed = standard.SPACINGS[length]
        spacing = allowed[0] if spacing is None and len(allowed) == 1 else spacing
        listed = " or ".join(f"{each:g}" for each in allowed)
        require(spacing in allowed, f"format {name} is supported with a spacing of {listed} Hz, not {spacing!r}")
        numbers = {"root_index": (root_index, length - 2), "zero_correlation_zone": (zero_correlation_zone, 15)}
        for key, (value, most) in numbers.items():
            check_int(key, value, 0)
            require(value <= most, f"{key} must be at most {most} for format {name}, not {value}")
            vars(self)[key] = int(value)
        vars(self).update(format=name, spacing=allowed[allowed.index(spacing)])

    @property
    def length(self) -> int:
        """L: the subcarriers, and the samples of one sequence."""
        return standard.FORMATS[self.format][0]

    @property
    def repeats(self) -> int:
        return standard.FORMATS[self.format][1]

    @property
    def prefix(self) -> float:
        """The cyclic prefix, in seconds."""
        return standard.FORMATS[self.format][2] / standard.CLOCK * standard.SPACINGS[self.length][0] / self.spacing

    @property
    def duration(self) -> float:
        """Of one occasion, with its prefix, in seconds."""
        return self.prefix + self.repeats / self.spacing

    @property
    def bandwidth(self) -> float:
        """In Hz. Its inverse is one sample of delay."""
        return self.length * self.spacing

    @property
    def window(self) -> int:
        """The samples of delay that each preamble owns: N_CS, or all L if that is 0."""
        return standard.CYCLIC_SHIFTS[self.length][self.zero_correlation_zone] or self.length

    @property
    def shifts(self) -> int:
        """The preambles of one root."""
        return self.length // self.window

    @property
    def roots(self) -> list[int]:
        order = standard.ROOTS[self.length]
        return [order[(self.root_index + number) % len(order)] for number in range(-(-PREAMBLES // self.shifts))]

    def preambles(self) -> np.ndarray:
        """What each preamble sends on the subcarriers, the DFT of x_u((n + v·N_CS) mod L): 64×L, of unit modulus."""
        root, shift = np.divmod(np.arange(PREAMBLES), self.shifts)
        n = (np.arange(self.length) + self.window * shift[:, None]) % self.length
        turns = np.array(self.roots)[root, None] * n * (n + 1) // 2 % self.length / self.length
        return np.fft.fft(np.exp(-2j * np.pi * turns), norm="ortho")
