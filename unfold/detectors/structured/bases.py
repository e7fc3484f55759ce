"""The unitary bases across the antennas in which a channel can be sparse, each named by a number.

0 is the antennas themselves, as for a distributed array. R ≥ 1 is the DFT of an array with R rows.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from unfold.errors import check_choice, check_int, require

ANTENNAS, LINEAR = 0, 1
ARRAYS = ("linear", "planar", "distributed")


def basis_of(array: str | None, rows: int | None) -> int | None:
    """The basis for the `array` setting, or None if each frame is to choose its own."""
    require((array == "planar") == (rows is not None), "array=planar and array_rows go together")
    if array is None:
        return None
    check_choice("array", array, ARRAYS)
    if rows is not None:
        check_int("array_rows", rows)
    return rows or (LINEAR if array == "linear" else ANTENNAS)


def candidates(antennas: int) -> list[int]:
    return [LINEAR, ANTENNAS, *(rows for rows in range(2, antennas // 2 + 1) if antennas % rows == 0)]


def to_bins(values: Tensor, basis: int) -> Tensor:
    """From the antennas, on the last axis."""
    if basis == ANTENNAS:
        return values
    if basis == LINEAR:
        return torch.fft.fft(values, norm="ortho") * _phase_ramp(values.shape[-1], values.dtype, values.device)
    return torch.fft.fft2(values.unflatten(-1, (basis, -1)), norm="ortho").flatten(-2)


def to_antennas(values: Tensor, basis: int) -> Tensor:
    if basis == ANTENNAS:
        return values
    if basis == LINEAR:
        return torch.fft.ifft(values * _phase_ramp(values.shape[-1], values.dtype, values.device).conj(), norm="ortho")
    return torch.fft.ifft2(values.unflatten(-1, (basis, -1)), norm="ortho").flatten(-2)


def turn_planes(planes: Tensor, antennas: int, old: int, new: int) -> Tensor:
    """F×2×(G·M)×I×K from one basis to another."""
    if old == new:
        return planes
    values = torch.complex(planes[:, 0], planes[:, 1]).unflatten(1, (-1, antennas)).movedim(2, -1)
    turned = to_bins(to_antennas(values, old), new).movedim(-1, 2).flatten(1, 2)
    return torch.stack([turned.real, turned.imag], 1)


@lru_cache(maxsize=16)
def _phase_ramp(bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The phases that make one path's leakage into all the bins a real pattern."""
    with torch.inference_mode(False):
        return torch.exp(-1j * math.pi / bins * torch.arange(bins, dtype=dtype.to_real(), device=device))
