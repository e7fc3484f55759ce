"""The kinds of codebook. Each is L×N complex128, with columns of unit norm."""

import math
from itertools import count

import numpy as np
import torch
from torch import Tensor

from unfold.errors import require
from unfold.frames import power
from unfold.link.paths import complex_normal
from unfold.link.shifts import phasor

DESIGN_STEPS, DESIGN_RATE = 600, 0.1
MOST_DESIGNED = 4096  # sequences: the design works on their N×N Gram matrix


def qpsk(length: int, rows: int, rng: np.random.Generator) -> Tensor:
    """Entries (±1±j)/√(2L)."""
    signs = rng.integers(0, 2, (length, rows, 2), dtype=np.int8) * 2 - 1
    return torch.view_as_complex(torch.from_numpy(signs / math.sqrt(2 * length)))


def gaussian(length: int, rows: int, rng: np.random.Generator) -> Tensor:
    entries = complex_normal(rng, (length, rows))
    return torch.from_numpy(entries / np.linalg.norm(entries, axis=0))


def zadoff_chu(length: int, rows: int, rng: np.random.Generator) -> Tensor:
    """Every cyclic shift of one root after another, at the least odd prime P ≥ L that has N, cut to length L."""
    primes = (p for p in count(max(length, 3)) if all(p % factor for factor in range(2, math.isqrt(p) + 1)))
    prime = next(p for p in primes if p * (p - 1) >= rows)
    root, time = torch.arange(rows) // prime + 1, (torch.arange(length)[:, None] + torch.arange(rows)) % prime
    return phasor(-(root * (time * (time + 1) // 2) % prime).double() / prime) / math.sqrt(length)


def dft(length: int, rows: int, rng: np.random.Generator) -> Tensor:
    """L random rows of the N-point DFT; if L > N, N columns of the L-point one."""
    size = max(length, rows)
    tones = torch.from_numpy(np.sort(rng.choice(size, length, replace=False)))
    return phasor(-(tones[:, None] * torch.arange(rows) % size).double() / size) / math.sqrt(length)


def designed(length: int, rows: int, rng: np.random.Generator) -> Tensor:
    """Entries of one modulus whose phases minimise Σ|φ_iᴴφ_j|⁴, by Adam from a random start."""
    require(rows <= MOST_DESIGNED, f"codebook=designed takes at most {MOST_DESIGNED} sequences in all, not {rows}")
    with torch.inference_mode(False), torch.no_grad():
        phase = torch.from_numpy(rng.uniform(0, 2 * math.pi, (length, rows))).float()
        optimizer = torch.optim.Adam([phase], DESIGN_RATE)
        for step in range(DESIGN_STEPS):
            matrix = torch.complex(phase.cos(), phase.sin())
            gram = (matrix.mH @ matrix).fill_diagonal_(0) / length
            phase.grad = (matrix @ (power(gram) * gram) * matrix.conj()).imag.contiguous()
            optimizer.param_groups[0]["lr"] = DESIGN_RATE * (1 + math.cos(math.pi * step / DESIGN_STEPS))
            optimizer.step()
    return phasor(phase.double() / (2 * math.pi)) / math.sqrt(length)


DRAWN = {"qpsk": qpsk, "gaussian": gaussian, "zadoff_chu": zadoff_chu, "dft": dft}
