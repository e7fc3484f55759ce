"""A sequence as it arrives from an asynchronous device. The simulator and the detectors share this."""

import math

import torch
from torch import Tensor


def phasor(cycles: Tensor) -> Tensor:
    """exp(j·2π·cycles). Separate cosines and sines are vectorised, and `torch.polar` is not."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def delayed(samples: Tensor, delay: Tensor, rows: int) -> Tensor:
    """a[n] = Σ_l s[l]·sinc(n − l − τ) for n < `rows`: …×I×L and τ, …, give …×I×rows. A whole τ is a plain shift."""
    length = samples.shape[-1]
    lag = torch.arange(1 - length, rows, device=delay.device) - delay[..., None]
    taps = torch.sinc(lag).where(lag != lag.round(), lag == 0).to(samples.real.dtype)
    matrix = taps.unfold(-1, rows, 1).flip(-2)  # …×L×rows
    return torch.complex(samples.real @ matrix, samples.imag @ matrix)


def sample_times(length: int, rows: int) -> Tensor:
    """The time of each sample in units of L, from the middle of a sequence that is not late."""
    return (torch.arange(rows, dtype=torch.float64) - (length - 1) / 2) / length


def turned(samples: Tensor, offset: Tensor, length: int) -> Tensor:
    """Turn by ε cycles over L samples: …×I×rows and ε, …"""
    times = sample_times(length, samples.shape[-1]).to(offset)
    return samples * phasor(offset[..., None, None] * times).to(samples.dtype)
