"""Join in-phase and quadrature parts that a file keeps as real numbers."""

from dataclasses import replace

import numpy as np

from unfold.errors import check_int, require
from unfold.io.variable import Key, Variable, joined

LAYOUTS = ("axis", "interleaved", "side_by_side", "real")
CURE = "iq=axis (an axis of two), iq=interleaved, iq=side_by_side, or names.Y_imag=NAME; iq=real if it truly is real"


def from_two(real: Variable, imaginary: Variable) -> Variable:
    require(
        real.real and imaginary.real and real.shape == imaginary.shape,
        f"{real.name} and {imaginary.name} must be real and of one shape, but have {real.shape} and {imaginary.shape}",
    )
    return replace(
        real,
        dtype=np.dtype(complex),
        fetch=lambda key: joined(real.fetch(key), imaginary.fetch(key)),
        streamed=real.streamed and imaginary.streamed,
    )


def from_one(variable: Variable, layout: str, axis: int | None, length: int | None) -> Variable:
    """The parts lie along `axis`. By default that is the axis of two, the one of 2·`length`, or the columns."""
    if layout == "real" or not variable.real:
        return variable
    shape = variable.shape
    if axis is None:
        axis = _likely_axis(variable, layout, length)
    check_int("iq_axis", axis, -len(shape))
    require(axis < len(shape), f"iq_axis={axis} is past the last axis of {variable.name}, whose shape is {shape}")
    axis %= len(shape)
    half = shape[axis] // 2
    require(
        shape[axis] == 2 * (1 if layout == "axis" else half),
        f"iq={layout} does not fit axis {axis} of {variable.name}, whose shape is {shape}: choose another with iq_axis",
    )

    def fetch(key: Key) -> np.ndarray:
        before, after = key[:axis], key[axis + (layout != "axis") :]
        values = variable.fetch((*before, slice(None), *after))
        halves = (
            (slice(half), slice(half, None)) if layout == "side_by_side" else (slice(0, None, 2), slice(1, None, 2))
        )
        whole = joined(*(values[(*[slice(None)] * axis, part)] for part in halves))
        return whole.squeeze(axis) if layout == "axis" else whole[(*[slice(None)] * axis, key[axis])]

    middle = () if layout == "axis" else (half,)
    return replace(variable, shape=(*shape[:axis], *middle, *shape[axis + 1 :]), dtype=np.dtype(complex), fetch=fetch)


def _likely_axis(variable: Variable, layout: str, length: int | None) -> int:
    shape = variable.shape
    if layout == "axis":
        pairs = [axis for axis, size in enumerate(shape) if size == 2 and (axis or not variable.stacked)]
        require(pairs, f"iq=axis needs an axis of two, but {variable.name} has shape {shape}")
        require(
            len(pairs) == 1,
            f"{variable.name} has shape {shape}, with several axes of two: choose one, as in iq_axis={pairs[-1]}",
        )
        return pairs[0]
    if length is not None and length not in shape[:2] and 2 * length in shape[:2]:
        return shape.index(2 * length)
    frames_last = len(shape) == 3 and shape[0] == length != shape[1]
    return 1 if frames_last else len(shape) - 1


def from_blocks(matrix: np.ndarray) -> np.ndarray | None:
    """The complex Φ of a real one of the form [Re −Im; Im Re], or None."""
    rows, columns = matrix.shape
    if rows % 2 or columns % 2 or np.iscomplexobj(matrix):
        return None
    (a, b), (c, d) = (np.hsplit(half, 2) for half in np.vsplit(matrix.astype(float), 2))
    rounding = 1e-5 * np.abs(matrix).max()
    return a + 1j * c if np.abs(a - d).max() <= rounding and np.abs(b + c).max() <= rounding else None


def has_one_phase(matrix: np.ndarray) -> bool:
    """Whether it is a real matrix times one complex number."""
    return bool(abs(np.square(matrix).sum()) >= (1 - 1e-9) * np.square(np.abs(matrix)).sum())
