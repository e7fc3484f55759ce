"""`CovarianceMl`'s coordinate descent, one frame at a time in double precision. A step of zero updates nothing."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold._kernels.cache import cached

_compiled: Any = cached(fastmath={"reassoc", "contract"})


def descend(detector: Any, y: Tensor, matrix: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """γ, F×N, and Σ⁻¹, for unit noise. S is held as RᴴR, where R has min(L, C) rows."""
    (count, length, columns), rows = y.shape, matrix.shape[1]
    root = (y.mH if columns <= length else torch.linalg.qr(y.mH, mode="r").R) / columns**0.5
    powers = torch.zeros(count, rows, dtype=torch.float64)
    inverse = _planes(torch.eye(length, dtype=y.dtype).repeat(count, 1, 1))
    _descend(_planes(root), _planes(matrix.T), order.numpy(), powers.numpy(), inverse)
    return powers, torch.complex(*torch.from_numpy(inverse).unbind(2))


def _planes(rows: Tensor) -> np.ndarray:
    """…×L complex as …×2×L."""
    return torch.stack([rows.real, rows.imag], -2).numpy(force=True)


@_compiled
def _multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(matrix)):
        real = imaginary = 0.0
        for j in range(vector.shape[1]):
            real += matrix[i, 0, j] * vector[0, j] - matrix[i, 1, j] * vector[1, j]
            imaginary += matrix[i, 0, j] * vector[1, j] + matrix[i, 1, j] * vector[0, j]
        out[0, i], out[1, i] = real, imaginary


@_compiled
def _descend(
    roots: np.ndarray, sequences: np.ndarray, order: np.ndarray, powers: np.ndarray, inverses: np.ndarray
) -> None:
    length = sequences.shape[2]
    u, projected = np.empty((2, length)), np.empty((2, roots.shape[1]))
    for frame in range(len(roots)):
        inverse = inverses[frame]
        for row in order:
            _multiply(inverse, sequences[row], u)
            _multiply(roots[frame], u, projected)
            gain = energy = 0.0
            for plane in range(2):
                for i in range(length):
                    gain += u[plane, i] * sequences[row, plane, i]
                for i in range(projected.shape[1]):
                    energy += projected[plane, i] ** 2
            step = max((energy - gain) / gain**2, -powers[frame, row])
            if step == 0:
                continue
            powers[frame, row] += step
            scale = step / (1 + step * gain)
            for i in range(length):
                real, imaginary = scale * u[0, i], scale * u[1, i]
                for j in range(length):
                    inverse[i, 0, j] -= real * u[0, j] + imaginary * u[1, j]
                for j in range(length):
                    inverse[i, 1, j] -= imaginary * u[0, j] - real * u[1, j]
