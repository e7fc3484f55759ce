"""The codebook with a copy of each sequence for every delay τ and carrier frequency offset ε on a grid.

A copy is a[r] = exp(j2πε·t_r)·Σ_l φ[l]·sinc(r − l − τ), with t_r the time from the middle of a sequence in units of L.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfold.errors import require
from unfold.frames import MAX_FRAME_ENTRIES, Detection, Frames, power
from unfold.link.shifts import delayed, turned

# At most. On a finer grid, nearly parallel copies split a device's evidence. Stored networks belong to these steps.
OFFSET_STEP, DELAY_STEP = 0.25, 0.4


class Whitened(Frames):
    """Frames whose Y has been through a matrix T. Φ has not, since T comes after each device's delay and offset."""

    whitening: Tensor  # T: R×R


class Widened(Frames):
    """Frames on a dictionary, whose devices can have any number of sequences."""

    searched = True

    def _check_sequences(self) -> None:
        pass


class Turning(Widened):
    turning = True


def arriving(frames: Frames, sequences: Tensor, shift: Tensor | None) -> Tensor:
    """Sequences, …×n×L, as they reach the detector at a delay and an offset, …×2: …×n×R."""
    if shift is not None and frames.guard:
        sequences = delayed(sequences, shift[..., 0], frames.length + frames.guard)
    if shift is not None:
        sequences = turned(sequences, shift[..., 1], frames.length)
    return sequences @ frames.whitening.T.to(sequences) if isinstance(frames, Whitened) else sequences


def shift_of(found: Detection, devices: Tensor | None = None) -> Tensor | None:
    """The delay and the offset of all the devices or of some, F×n×2, if the detector searched."""
    if found.delay is None or found.offset is None:
        return None
    shift = torch.stack([found.delay, found.offset], 2).detach()
    return shift if devices is None else shift.gather(1, devices[..., None].expand(-1, -1, 2))


def with_shift(found: Detection, shift: Tensor) -> Detection:
    delay, offset = shift.to(found.score).unbind(2)
    return replace(found, delay=delay, offset=offset)


class Axis(NamedTuple):
    """`size` points, each in the middle of its share of the range; or, if `whole`, the whole numbers in it."""

    low: float
    high: float
    size: int
    whole: bool = False

    @property
    def step(self) -> float:
        """The width of the values that a point stands for."""
        return 0.0 if self.whole else (self.high - self.low) / self.size

    def points(self) -> Tensor:
        steps = torch.arange(self.size, dtype=torch.float64)
        return steps if self.whole else self.low + (steps + 0.5) * self.step


@dataclass(frozen=True)
class Dictionary:
    """Q copies of each sequence of some frames, of which a device sends one.

    With one group, a detector sees them as Q·I sequences of one device, so it takes one. With several, it sees Q
    devices of I sequences, so all the groups take the same.
    """

    frames: Frames
    delays: Axis
    offsets: Axis

    @classmethod
    def of(cls, frames: Frames, max_offset: float | None = None, fractional_delays: bool = False) -> Self:
        guard, reach = frames.guard, max_offset or 0.0
        require(guard or not fractional_delays, "fractional_delays needs frames with a guard")
        delays = Axis(0, guard, math.ceil(guard / DELAY_STEP)) if fractional_delays else Axis(0, guard, guard + 1, True)
        offsets = Axis(-reach, reach, max(1, math.ceil(2 * reach / OFFSET_STEP - 1e-9)))
        entries = delays.size * offsets.size * frames.codebook.shape[1] * max(frames.y.shape[1:])
        require(
            entries <= MAX_FRAME_ENTRIES or not (guard or reach),
            f"a grid of {delays.size} delays and {offsets.size} offsets needs an array of {entries} entries, "
            f"and the limit is {MAX_FRAME_ENTRIES}: lower max_offset or the guard",
        )
        return cls(frames, delays, offsets)

    @property
    def copies(self) -> int:
        return self.delays.size * self.offsets.size

    @property
    def synchronous(self) -> bool:
        return not (self.delays.high or self.offsets.high)

    @property
    def mismatch(self) -> float:
        """The mean share of a device's power that its nearest copy misses."""
        return math.pi**2 / 36 * (self.delays.step**2 + self.offsets.step**2)

    @cached_property
    def grid(self) -> Tensor:
        """The delay and the offset of each copy: Q×2."""
        return torch.cartesian_prod(self.delays.points(), self.offsets.points()).to(self.frames.y.device)

    @cached_property
    def matrix(self) -> Tensor:
        """R×(K·Q·I)."""
        if self.synchronous:
            return arriving(self.frames, self.frames.codebook.T, None).T
        copies = arriving(self.frames, self.frames.codebook.T, self.grid).unflatten(1, (-1, self.frames.sequences))
        return copies.transpose(0, 1).flatten(0, 2).T

    def posed(self, frames: Frames, matrix: Tensor, **changes: Any) -> Frames:
        """The problem that a detector solves, on some copies of the sequences."""
        real = frames.real and not self.offsets.high
        kind = Turning if self.offsets.high else Widened
        return frames.but(kind, codebook=matrix, guard=0, real=real, **changes)

    def widen(self, frames: Frames) -> Frames:
        if frames.groups == 1:
            return self.posed(frames, self.matrix, sequences=self.copies * frames.sequences)
        gains = None if frames.gains is None else frames.gains.repeat_interleave(self.copies, 1)
        return self.posed(frames, self.matrix, gains=gains)

    def fold(self, wide: Detection) -> Detection:
        """The detection of the devices themselves, each with the delay and the offset of its strongest copy."""
        estimate = wide.estimate.unflatten(1, (-1, self.copies, self.frames.sequences))
        strength = power(estimate.detach()).sum((3, 4))
        found, copy = (self._fold_sequences if self.frames.groups == 1 else self._fold_devices)(wide, strength)
        return with_shift(replace(found, estimate=estimate.sum(2).flatten(1, 2)), self.grid[copy])

    def _fold_sequences(self, wide: Detection, strength: Tensor) -> tuple[Detection, Tensor]:
        if wide.index_log_prob is None:
            return replace(wide, index=wide.index % self.frames.sequences), strength.argmax(2)
        by_copy = wide.index_log_prob.unflatten(3, (self.copies, -1))
        log_prob = by_copy.logsumexp(3)
        return replace(wide, index=log_prob.argmax(3), index_log_prob=log_prob), by_copy[:, :, 0].logsumexp(3).argmax(2)

    def _fold_devices(self, wide: Detection, strength: Tensor) -> tuple[Detection, Tensor]:
        rank = wide.score if wide.log_odds is None or wide.log_odds.ndim > 2 else wide.log_odds
        by_copy = rank.detach().view_as(strength)
        copy = strength.where(by_copy >= by_copy.amax(2, keepdim=True), -1).argmax(2)
        each, devices = (torch.arange(size, device=copy.device) for size in copy.shape)
        by_device = ("active", "score", "group_active", "index", "group_score", "log_odds", "index_log_prob")
        held = {name: values for name in by_device if (values := getattr(wide, name)) is not None}
        rows = each[:, None], devices * self.copies + copy
        return replace(wide, **{name: values[rows] for name, values in held.items()}), copy
