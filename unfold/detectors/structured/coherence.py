"""Predict each group's channel from the other groups of the frame."""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from unfold.detectors.structured.state import StructuredState

NOMINAL_DELAY_SPREAD = 1 / 16  # as a share of the OFDM symbol: the paper's 32 samples of 512


@dataclass(frozen=True)
class Prediction:
    mean: Tensor  # from the other groups alone: F×M×2G×K
    error: Tensor  # its variance: F×G×K
    device_power: Tensor  # τ: F×1×K
    evidence: Tensor  # for a smooth channel against noise alone: F×1×K
    alignment: Tensor  # the correlation of neighbouring antennas over the noise: F×1×K


@cache
@torch.inference_mode(False)
def channel_modes(subcarriers: int, subframes: int) -> tuple[Tensor, Tensor]:
    """The eigenvectors, G×G, and eigenvalues of a channel that is smooth over subcarriers and equal in sub-frames."""
    tone = torch.arange(subcarriers, dtype=torch.float64).repeat_interleave(subframes)
    slot = torch.arange(subframes, dtype=torch.float64).repeat(subcarriers)
    apart, later = (tone[:, None] - tone).abs(), (slot[:, None] - slot).abs()
    # The small rough part orders the modes that the smooth part leaves at zero, so they are the same everywhere.
    covariance = torch.sinc(NOMINAL_DELAY_SPREAD * apart) + 1e-3 * torch.exp(-apart / 2 - later / 7)
    values, vectors = torch.linalg.eigh(covariance)
    return vectors, values / values.mean()


def predict(seen: Tensor, noise: Tensor, activity: Tensor, state: StructuredState, nominal_share: Tensor) -> Prediction:
    """A leave-one-out Wiener filter over the groups, for each device.

    The phase slope across subcarriers and the power of each mode are measured on the frame's likely devices. So the
    filter follows the actual delays, and predicts little where the groups turn out unrelated.

    Args:
        seen: each group's channel in noise, F×M×2G×K (real parts, then imaginary parts).
        noise: its variance, F×1×K.
        activity: each device's probability, F×1×K.
        nominal_share: the weight of the nominal mode powers against the measured ones.
    """
    antennas, groups, subframes = seen.shape[1], seen.shape[2] // 2, state.subframes
    vectors, nominal = (part.to(seen) for part in channel_modes(groups // subframes, subframes))
    basis = _rotated_basis(vectors, seen.detach(), activity.detach(), subframes)[:, None]
    modes = (basis.mT @ seen).unflatten(2, (2, groups))
    mode_power = modes.square().sum((1, 2)) / antennas

    measured = ((mode_power - noise) * activity).sum(2, keepdim=True).relu()
    error_var = (noise * activity).sum(2, keepdim=True) + state.device_mean(noise)
    profile = measured + nominal[:, None] * (nominal_share * measured.mean(1, keepdim=True) + error_var)
    profile = profile / profile.mean(1, keepdim=True)
    device_power = (profile * mode_power).sum(1, keepdim=True) / profile.square().sum(1, keepdim=True) + 0.01 * noise

    rejected = noise / (device_power * profile + noise)
    unexplained = vectors.square() @ rejected
    residual = (basis @ (modes * rejected[:, None, None]).flatten(2, 3)).unflatten(2, (2, groups))
    kept = 1 - rejected
    return Prediction(
        mean=seen - (residual / unexplained[:, None, None]).flatten(2, 3),
        error=noise * (vectors.square() @ kept) / unexplained,
        device_power=device_power,
        evidence=antennas * (mode_power / noise * kept + rejected.log()).sum(1, keepdim=True),
        alignment=_alignment(modes, kept) / noise,
    )


def predict_turning(seen: Tensor, noise: Tensor, activity: Tensor, state: StructuredState, share: Tensor) -> Prediction:
    """The same under carrier offsets: each device's turn between sub-frames is measured, undone, and done again."""

    def as_complex(planes: Tensor) -> Tensor:
        return torch.complex(*planes.chunk(2, 2)).unflatten(2, (-1, state.subframes))  # F×M×Ñ×J×K

    def as_planes(values: Tensor) -> Tensor:
        return torch.cat([values.real, values.imag], 2).flatten(2, 3)

    h = as_complex(seen)
    angle = (h[:, :, :, 1:] * h[:, :, :, :-1].conj()).detach().sum((1, 2, 3), keepdim=True).angle()
    turn = torch.exp(1j * angle * torch.arange(state.subframes, device=h.device)[:, None])
    found = predict(as_planes(h * turn.conj()), noise, activity, state, share)
    return replace(found, mean=as_planes(as_complex(found.mean) * turn))


def _rotated_basis(vectors: Tensor, seen: Tensor, activity: Tensor, subframes: int) -> Tensor:
    """The modes turned by the frame's mean phase step between subcarriers, as a real matrix: F×2G×2G."""
    groups = len(vectors)
    gram = ((seen * activity[:, None]) @ seen.mT).sum(1).unflatten(1, (2, groups)).unflatten(3, (2, groups))
    lag = gram.diagonal(-subframes, 2, 4).sum(-1)
    slope = torch.atan2(lag[:, 1, 0] - lag[:, 0, 1], lag[:, 0, 0] + lag[:, 1, 1])
    phase = slope[:, None, None] * (torch.arange(groups, device=seen.device) // subframes)[:, None]
    real, imaginary = phase.cos() * vectors, phase.sin() * vectors
    return torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)


def _alignment(modes: Tensor, weight: Tensor) -> Tensor:
    """|Σ weight·h_m·conj(h_{m+1})| over modes and antennas. One device comes from one direction, and noise does not."""
    left, right = modes[:, :-1] * weight[:, None, None], modes[:, 1:]
    real = (left * right).sum((1, 2, 3))
    imaginary = (left[:, :, 0] * right[:, :, 1] - left[:, :, 1] * right[:, :, 0]).sum((1, 2))
    return (real.square() + imaginary.square() + 1e-24).sqrt()[:, None] / math.sqrt(modes.shape[1])
