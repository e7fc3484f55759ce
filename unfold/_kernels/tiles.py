"""What the structured detectors' kernels share. Most of them work on a *tile* of devices, one in each lane."""

from typing import Any

import numpy as np
from torch import Tensor

from unfold._kernels.simd import LANES, exp, helper, lanes, log, maximum, stage
from unfold.detectors.structured.network import LEAST_EXPONENT

LaneArray = Any  # from `simd.scratch`


def arrays(*values: Any) -> list[Any]:
    """Tensors, and named tuples of them, as contiguous arrays. A tensor that is contiguous shares its memory.

    Kernels check no bounds. So first expand whatever a user's part made to its full shape, which checks it.
    """
    return list(map(_array, values))


def _array(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (value.detach() if value.requires_grad else value).contiguous().numpy()
    return value._make(map(_array, value)) if hasattr(value, "_make") else value


@helper
def tile_start(start: int, devices: int) -> int:
    """The last tile overlaps the one before it, so that it is full. Hence the kernels need LANES devices or more."""
    return min(start, devices - LANES)


@stage
def affine(matrix: np.ndarray, source: LaneArray, target: LaneArray, bias: np.ndarray, floor: float) -> None:
    """target = max(floor, matrix·source + bias), for a plain matrix, which may have columns to spare.

    4×2 sums at a time stay in registers.
    """
    rows, (inner, columns) = len(matrix), source.shape
    for a in range(0, rows, 4):
        b, c, d = _within(a + 1, rows), _within(a + 2, rows), _within(a + 3, rows)
        for left in range(0, columns, 2):
            right = _within(left + 1, columns)
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = lanes(0)
            if len(bias):
                a0 = a1 = lanes(bias[a])
                b0 = b1 = lanes(bias[b])
                c0 = c1 = lanes(bias[c])
                d0 = d1 = lanes(bias[d])
            for k in range(inner):
                x0, x1 = source[k, np.uint64(left)], source[k, right]
                a0, a1 = a0 + matrix[np.uint64(a), k] * x0, a1 + matrix[np.uint64(a), k] * x1
                b0, b1 = b0 + matrix[b, k] * x0, b1 + matrix[b, k] * x1
                c0, c1 = c0 + matrix[c, k] * x0, c1 + matrix[c, k] * x1
                d0, d1 = d0 + matrix[d, k] * x0, d1 + matrix[d, k] * x1
            target[a, left], target[a, right] = maximum(floor, a0), maximum(floor, a1)
            target[b, left], target[b, right] = maximum(floor, b0), maximum(floor, b1)
            target[c, left], target[c, right] = maximum(floor, c0), maximum(floor, c1)
            target[d, left], target[d, right] = maximum(floor, d0), maximum(floor, d1)


@helper
def _within(index: int, size: int) -> Any:
    """Past the edge, the last row or column is done again. Unsigned, an index needs no test for being negative."""
    return np.uint64(min(index, size - 1))


@stage
def multiply(matrix: np.ndarray, source: LaneArray, target: LaneArray) -> None:
    affine(matrix, source, target, matrix[0][:0], -np.inf)


@stage
def softmax(values: LaneArray) -> Any:
    """Replace log-likelihoods with their posterior, and return the log of their mean likelihood."""
    peak = values[0]
    if len(values) == 1:
        values[0] = lanes(1)
        return peak
    for at in range(1, len(values)):
        peak = maximum(peak, values[at])
    total = lanes(0)
    for at in range(len(values)):
        values[at] = exp(maximum(values[at] - peak, LEAST_EXPONENT))
        total += values[at]
    share = 1.0 / total
    for at in range(len(values)):
        values[at] *= share
    return peak + log(total * (1 / len(values)))


@stage
def softmax_columns(values: LaneArray, evidence: LaneArray, peak: LaneArray, total: LaneArray) -> None:
    """`softmax` down each column, side by side, which adds its result to `evidence`. The last two are work space."""
    rows, columns = values.shape
    if rows == 1:
        for at in range(columns):
            evidence[at], values[0, at] = evidence[at] + values[0, at], lanes(1)
        return
    for at in range(columns):
        peak[at], total[at] = values[0, at], lanes(0)
    for row in range(1, rows):
        for at in range(columns):
            peak[at] = maximum(peak[at], values[row, at])
    for row in range(rows):
        for at in range(columns):
            weight = values[row, at] = exp(maximum(values[row, at] - peak[at], LEAST_EXPONENT))
            total[at] += weight
    for at in range(columns):
        evidence[at] += peak[at] + log(total[at] * (1 / rows))
        share = 1.0 / total[at]
        for row in range(rows):
            values[row, at] *= share
