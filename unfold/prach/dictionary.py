"""A column for each preamble and delay, and the products with them that FFTs give.

Every column is a root's spectrum X_u at a place τ, in samples: a[k] = X_u[k]·exp(−j2πkτ/L)/√L. The places of a root are
about half a sample apart, and each preamble owns a window of W of them. There are U roots.
"""

import math
from functools import cached_property, lru_cache

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfold.frames import power
from unfold.prach.cell import Cell
from unfold.prach.standard import PREAMBLES

EARLIEST = -0.5  # samples: a window opens early, so that a device with no delay is not taken for its neighbour


class Dictionary:
    def __init__(self, cell: Cell) -> None:
        self.length, self.places = cell.length, next_fast_len(2 * cell.length, real=True)
        self.preambles = torch.from_numpy(cell.preambles() / cell.length**0.5).to(torch.complex64)  # 64×L
        self.roots = self.preambles[:: cell.shifts]  # U×L
        self.root_of, shift = torch.arange(PREAMBLES) // cell.shifts, torch.arange(PREAMBLES) % cell.shifts
        step, shift = self.length / self.places, cell.window * shift[:, None].double()
        place = ((EARLIEST - shift) / step).ceil().long() + torch.arange(math.floor(cell.window / step))
        self.delays = place * step + shift  # 64×W, in samples
        self.index = self.root_of[:, None] * self.places + place % self.places  # 64×W, among all the roots' places

    def windows(self, by_root: Tensor) -> Tensor:
        """…×U×places as …×64×W."""
        return by_root.flatten(-2).index_select(-1, self.index.flatten()).unflatten(-1, self.index.shape)

    def columns(self, preamble: Tensor, delay: Tensor) -> Tensor:
        """Of these preambles, at any delays in samples: …×L."""
        phase = (delay.double()[..., None] * torch.arange(self.length) / self.length).frac().float()
        return self.preambles[preamble] * torch.polar(torch.ones(()), -2 * math.pi * phase)

    def correlate(self, y: Tensor) -> Tensor:
        """aᴴy at every place of every root: …×L in, …×U×places out."""
        return torch.fft.ifft(y[..., None, :] * self.roots.conj(), self.places, norm="forward")

    def levels(self, y: Tensor) -> Tensor:
        """The mean of |aᴴy|² over M vectors: …×M×L in, …×64×W out."""
        return self.windows(power(self.correlate(y)).mean(-3))

    @cached_property
    def _lag_products(self) -> Tensor:
        """X_u[k + d]·X_u*[k]/L, and zero past the band's end: d×U×k."""
        later = pad(self.roots, (0, self.length - 1)).unfold(1, self.length, 1)
        return (later * self.roots.conj()[:, None]).transpose(0, 1).contiguous()

    def covariance(self, powers: Tensor) -> Tensor:
        """Σγ·aaᴴ: F×64×W in, F×L×L out. A root's part is a Toeplitz matrix between two diagonal ones."""
        size, by_root = self.length, powers.new_zeros(len(powers), len(self.roots) * self.places)
        by_root = by_root.index_add(1, self.index.flatten(), powers.flatten(1)).unflatten(1, (-1, self.places))
        lags = torch.fft.rfft(by_root)[..., :size] * pad(powers.new_ones(size - 1), (1, 0), value=0.5)
        diagonals = (lags.permute(2, 0, 1).contiguous() @ self._lag_products).permute(1, 2, 0)  # F×k×d
        half = pad(diagonals, (0, 1)).flatten(1)[:, : size**2].unflatten(1, (size, size))  # row k moves right by k
        return half.mT + half.conj()

    def quadratic(self, matrix: Tensor) -> Tensor:
        """aᴴ·matrix·a, for a Hermitian matrix: F×L×L in, F×64×W out. It is the adjoint of `covariance`."""
        size = self.length
        diagonals = pad(matrix.flatten(1), (0, size)).unflatten(1, (size, size + 1))[..., :size]  # F×k×d, conjugated
        lags = (diagonals.permute(2, 0, 1).contiguous() @ self._lag_products.mT).permute(1, 2, 0)
        return self.windows(torch.fft.hfft(lags, self.places))


@lru_cache(maxsize=8)
def dictionary_of(cell: Cell) -> Dictionary:
    with torch.inference_mode(False):  # training may use it later
        return Dictionary(cell)
