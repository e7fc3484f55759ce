"""Factor and solve small Hermitian systems, one in each SIMD lane. A complex number is a last axis of two."""

from typing import Any

import numpy as np

from unfold._kernels.simd import helper, lanes, maximum, sqrt, stage
from unfold._kernels.tiles import LaneArray

VECTORS = 4  # sums that run side by side, to keep the multipliers busy
LEAST_PIVOT = 1e-7  # of its diagonal entry


@helper
def _get(array: LaneArray, row: int, column: int) -> tuple[Any, Any]:
    return array[np.uint64(row), np.uint64(column), 0], array[np.uint64(row), np.uint64(column), 1]


@helper
def _put(array: LaneArray, row: int, column: int, value: Any, scale: Any) -> Any:
    """Store value·scale, and return its squared modulus."""
    real, imaginary = value[0] * scale, value[1] * scale
    array[np.uint64(row), np.uint64(column), 0], array[np.uint64(row), np.uint64(column), 1] = real, imaginary
    return real * real + imaginary * imaginary


@helper
def _less(total: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """total − left·right."""
    return total[0] - left[0] * right[0] + left[1] * right[1], total[1] - left[0] * right[1] - left[1] * right[0]


@helper
def _conj(value: Any) -> tuple[Any, Any]:
    return value[0], 0.0 - value[1]


@stage
def factor(matrix: LaneArray, pivots: LaneArray) -> None:
    """Replace the lower triangle of Σ = TTᴴ with T, and write the reciprocals of T's diagonal.

    Σ has VECTORS rows to spare.
    """
    for j in range(len(pivots)):
        diagonal = matrix[j, j, 0]
        for i in range(j, len(pivots), VECTORS):
            a, b, c, d = _get(matrix, i, j), _get(matrix, i + 1, j), _get(matrix, i + 2, j), _get(matrix, i + 3, j)
            for k in range(j):
                right = _conj(_get(matrix, j, k))
                a, b = _less(a, _get(matrix, i, k), right), _less(b, _get(matrix, i + 1, k), right)
                c, d = _less(c, _get(matrix, i + 2, k), right), _less(d, _get(matrix, i + 3, k), right)
            if i == j:
                pivots[j] = 1.0 / sqrt(maximum(a[0], diagonal * LEAST_PIVOT))
            _put(matrix, i, j, a, pivots[j])
            _put(matrix, i + 1, j, b, pivots[j])
            _put(matrix, i + 2, j, c, pivots[j])
            _put(matrix, i + 3, j, d, pivots[j])


@stage
def substitute(matrix: LaneArray, pivots: LaneArray, vectors: LaneArray, norms: LaneArray, first: int) -> None:
    """Replace L×VECTORS vectors v, which are zero before entry `first`, with T⁻¹v, and write their squared norms."""
    norm_a = norm_b = norm_c = norm_d = lanes(0)
    for i in range(first, len(pivots)):
        a, b, c, d = _get(vectors, i, 0), _get(vectors, i, 1), _get(vectors, i, 2), _get(vectors, i, 3)
        for j in range(first, i):
            left = _get(matrix, i, j)
            a, b = _less(a, left, _get(vectors, j, 0)), _less(b, left, _get(vectors, j, 1))
            c, d = _less(c, left, _get(vectors, j, 2)), _less(d, left, _get(vectors, j, 3))
        norm_a, norm_b = norm_a + _put(vectors, i, 0, a, pivots[i]), norm_b + _put(vectors, i, 1, b, pivots[i])
        norm_c, norm_d = norm_c + _put(vectors, i, 2, c, pivots[i]), norm_d + _put(vectors, i, 3, d, pivots[i])
    norms[0], norms[1], norms[2], norms[3] = norm_a, norm_b, norm_c, norm_d


@stage
def substitute_back(matrix: LaneArray, pivots: LaneArray, vectors: LaneArray, column: int) -> Any:
    """Replace one of the vectors v with T⁻ᴴv, and return its squared norm."""
    norm = lanes(0)
    for i in range(len(pivots) - 1, -1, -1):
        norm += _put(vectors, i, column, _get(vectors, i, column), pivots[i])
        known = _get(vectors, i, column)
        for j in range(i):
            _put(vectors, j, column, _less(_get(vectors, j, column), _conj(_get(matrix, i, j)), known), 1.0)
    return norm


@stage
def inverse_trace(matrix: LaneArray, pivots: LaneArray, vectors: LaneArray, norms: LaneArray) -> Any:
    """tr Σ⁻¹ = ‖T⁻¹‖². The last two arguments are work space."""
    trace = lanes(0)
    for first in range(0, len(pivots), VECTORS):
        for i in range(first, len(pivots)):
            for column in range(VECTORS):
                vectors[i, column, 0], vectors[i, column, 1] = lanes(i == first + column), lanes(0)
        substitute(matrix, pivots, vectors, norms, first)
        trace += norms[0] + norms[1] + norms[2] + norms[3]
    return trace
