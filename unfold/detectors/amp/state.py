"""What one AMP iteration hands to the next."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.detectors.codebook import Codebook


@dataclass(frozen=True)
class AmpState:
    """For F frames of length L, with N sequences in all and C columns."""

    codebook: Codebook
    antennas: int
    y: Tensor  # F×L×C
    noise_var: Tensor  # σ²: F×1×1
    estimate: Tensor  # x: F×N×C
    variance: Tensor  # v: F×N×C
    fit: Tensor  # Φx: F×L×C
    output_mean: Tensor  # Z: F×L×C
    output_var: Tensor  # V: broadcasts to F×L×C
    slab_mean: Tensor  # μ: F×1×1
    slab_var: Tensor  # τ: F×1×1
    belief: Tensor  # the activity rule's memory: λ, F×K×1×1, or the log-odds of π, F×N×C
    sparsity: Tensor  # ρ₀: F×1×1
    features: Tensor  # on which learned settings may depend: F×5


@dataclass(frozen=True)
class Observation:
    """The linear step's view of each entry of X: r = x + noise of variance φ."""

    mean: Tensor  # r: F×N×C
    variance: Tensor  # φ: broadcasts to F×N×C
    output_mean: Tensor  # Z⁺
    output_var: Tensor  # V⁺


@dataclass(frozen=True)
class Posterior:
    """Each entry is CN(mean, variance) with probability `support`, and zero otherwise."""

    support: Tensor  # π: F×N×C
    mean: Tensor  # μ̄: F×N×C
    variance: Tensor  # τ̄: broadcasts to F×N×C
    belief: Tensor  # the next `AmpState.belief`, from which the detector reads its score


def divergence_limit(dtype: torch.dtype) -> float:
    """The ‖Y−Φx‖²/‖Y‖² past which a frame is given up."""
    return torch.finfo(dtype).max ** (1 / 3)


def _compute_transition_terms() -> tuple[Tensor, Tensor]:
    """t(c) and 1 + c² − 2t(c), for every c at which the second is not zero."""
    c = torch.linspace(0, 10, 1024, dtype=torch.float64, device="cpu")
    tail = (1 + c**2) * torch.special.ndtr(-c) - c * torch.exp(-(c**2) / 2) / (2 * torch.pi) ** 0.5
    denominator = 1 + c**2 - 2 * tail
    return tail[denominator != 0], denominator[denominator != 0]


_TAIL, _DENOMINATOR = _compute_transition_terms()


def initial_sparsity(length: int, rows: int) -> Tensor:
    """ρ₀: the sparsity at the phase transition of an L×N problem, kept below one when L ≥ N. A float64 scalar."""
    ratio = ((1 - 2 * (rows / length) * _TAIL) / _DENOMINATOR).max()
    return (length / rows * ratio).clamp_max(0.99)
