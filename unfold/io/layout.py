"""Work out which axis of a user's arrays counts the frames."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from unfold.errors import InputError, require
from unfold.frames import guard_hint
from unfold.io.variable import Variable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """F frames of C columns, with the frame axis first or last. Axes of size one may be missing, as in MATLAB."""

    frames: int
    columns: int
    last: bool

    def holds(self, variable: Variable, each: tuple[int, ...], last: bool) -> bool:
        """Whether the variable is one array of shape `each` per frame."""
        expected = (*each, self.frames) if last else (self.frames, *each)
        return _squeezed(variable.shape) == _squeezed(expected)

    def check(self, variable: Variable, each: tuple[int, ...]) -> None:
        if not variable.numeric:
            variable.read()  # says what it is
        require(
            self.holds(variable, each, False) or self.holds(variable, each, True),
            f"{variable.name} has shape {variable.shape}, but Y and Phi need {self.frames} frames of shape {each}",
        )

    def read(self, variable: Variable, each: tuple[int, ...], part: slice) -> np.ndarray:
        """Some frames of a checked variable, frame axis first."""
        if self.frames == 1:
            return variable.read().reshape(1, *each)
        last = self.last and not variable.stacked
        last = last if self.holds(variable, each, last) else not last
        axis = [axis for axis, size in enumerate(variable.shape) if size != 1][-1 if last else 0]
        return np.moveaxis(variable.read(axis, part), axis, 0).reshape(-1, *each)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def frame_shapes(length: int, rows: int, columns: int, sequences: int, antennas: int) -> dict[str, tuple[int, ...]]:
    """One frame's shape, for each variable that has a frame axis."""
    devices = rows // sequences
    truth = {"active": (devices,), "index": (devices, columns // antennas), "X": (rows, columns)}
    return {"Y": (length, columns), **truth, **dict.fromkeys(("gains", "delay", "offset"), (devices,))}


def choose_layout(
    found: Mapping[str, Variable], sequences: int, antennas: int, subframes: int, axis: str, guard: int
) -> Layout:
    """The one reading of Y that agrees with Φ, the scalars and the truth. `axis` is first, last or auto."""
    shape, (length, rows) = found["Y"].shape, found["Phi"].shape
    stated, length = length, length + guard
    require(1 <= len(shape) <= 3 and all(shape), f"Y has shape {shape}, but must be frames × length × columns")
    a, b, c = (*shape, 1, 1)[:3]
    options = [Layout(a, c, False)] if b == length and axis != "last" else []
    by_column = len(shape) == 2 and a == length and antennas * subframes == 1 < b  # each column may be a frame
    if by_column and axis != "first":
        options.append(Layout(b, 1, True))
    if a == length and (axis != "first" or (c == 1 and not options)) and not (by_column and axis == "last"):
        options.append(Layout(c, b, True))
    hint = guard_hint(a if axis == "last" or len(shape) < 3 else b, stated)
    fitting = f"Phi's length {stated}{f' and guard={guard}' if guard else ''} with frame_axis={axis}"
    require(options, f"Y has shape {shape}, which does not fit {fitting}{hint}")
    options, unfit = [each for each in options if each.columns % (antennas * subframes) == 0], options[0]
    require(options, f"antennas={antennas} times subframes={subframes} does not divide Y's {unfit.columns} columns")

    def agreement(layout: Layout) -> int:
        shapes = frame_shapes(length, rows, layout.columns, sequences, antennas)
        noise_fits = "noise_var" in found and _squeezed(found["noise_var"].shape) == (layout.frames,)
        return noise_fits + sum(
            layout.holds(found[name], shapes[name], layout.last) for name in shapes if name in found
        )

    options = [each for each in options if agreement(each) == max(map(agreement, options))]
    if axis == "auto" and options == [Layout(b, 1, True), Layout(1, b, True)]:
        log.warning("read Y's %d columns as the groups of one frame; if each is a frame, set frame_axis=last", b)
        return options[1]
    if len(options) > 1:
        raise InputError(
            f"Y's shape {shape} fits frames first and frames last: set frame_axis=first or frame_axis=last"
        )
    return options[0]
