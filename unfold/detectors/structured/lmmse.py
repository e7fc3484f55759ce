"""The LMMSE step of vector AMP (Rangan, Schniter and Fletcher, 2019), with a variance for each entry as in EP.

It holds at sequence lengths where AMP's central limit does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors.replaceable import replaceable
from unfold.detectors.structured.state import Extrinsic, StructuredState
from unfold.frames import power

LOADING = 2e-5  # of Σ's mean diagonal, added to σ² so that float32 can factor Σ at any SNR
ROUNDING = 1e-9  # of L·tr Σ: the error of a Cholesky factor grows with L, and needs more than that from L = 141 on
GUARDED_LOADING, GUARD = 2e-4, 4e-7  # with `guarded`, which also adds GUARD·γ²/σ² to φ
MOST_ENTRIES = 2**22  # of the whitened codebooks that are held at once


class Look(NamedTuple):
    mean: Tensor  # r, in the order of m
    variance: Tensor  # φ: F×Q′×N
    energy: Tensor  # the mean ‖Σ⁻¹e‖² of a covariance's columns: F×Q′
    trace: Tensor  # tr Σ⁻¹: F×Q′


class Solution(NamedTuple):
    whitened: Tensor  # Σ⁻¹e: F×Q′×columns×L complex
    gain: Tensor  # s_n: F×Q′×N
    trace: Tensor  # tr Σ⁻¹: F×Q′


class LmmseStep(nn.Module):
    """With prior mean m and variance γ:  Σ = Φ·diag(γ)·Φᴴ + σ²I,  s_n = φ_nᴴΣ⁻¹φ_n,

    r_n = m_n + φ_nᴴΣ⁻¹(y − Φm)/s_n,  with variance φ_n = 1/s_n − γ_n.

    That difference cancels for a strong device, so s_n must be right to the last bits. Through Σ⁻¹ it is not. As
    ‖T⁻¹φ_n‖², with Σ = TTᴴ, it is. `guarded` overstates the noise, as version 1 checkpoints were trained to expect.

    Takes a `StructuredState`, and gives an `Extrinsic`.
    """

    def __init__(self, guarded: bool = False) -> None:
        super().__init__()
        self.guarded = guarded

    def forward(self, state: StructuredState, depth: int) -> Extrinsic:
        mean, variance, rows = state.belief.mean, state.belief.variance, state.rows
        count, covariances, length = len(mean), variance.shape[2], rows.shape[2]
        loading = max((GUARDED_LOADING if self.guarded else LOADING) / length, ROUNDING * length)
        prior = variance.reshape(count, covariances, -1)
        noise = state.noise.view(count, covariances, -1).mean(2) + loading * prior.sum(2)

        found = self.look(rows, state.y, mean, prior, noise, loading)
        extrinsic_var = found.variance.view_as(variance)
        if self.guarded:
            extrinsic_var = torch.addcmul(extrinsic_var, variance.square(), GUARD / noise[:, None, :, None, None])
        misfit, freedom = (found.energy / found.trace + 1e-3).log(), noise * found.trace / length
        return Extrinsic(found.mean.view_as(mean), extrinsic_var, misfit, freedom, context(state, misfit, freedom))

    @replaceable
    def look(self, rows: Tensor, y: Tensor, mean: Tensor, prior: Tensor, noise: Tensor, loading: float) -> Look:
        """r and φ, from sequences (F or 1)×N×L, y, m, γ F×Q′×N and σ² F×Q′."""
        (count, covariances), floor = noise.shape, noise[..., None]
        residual = (y - synthesise(mean, rows)).transpose(1, 2)  # F×Q×A×L
        solution = self.solve(rows, prior, noise, residual.reshape(count, covariances, -1, rows.shape[2]))
        matched = correlate(solution.whitened.reshape(residual.shape).transpose(1, 2), rows)
        spread = solution.gain.maximum(loading / floor).reciprocal()
        by_covariance = (count, mean.shape[1], covariances, -1, rows.shape[1])
        return Look(
            mean=torch.addcmul(mean.reshape(by_covariance), matched.view(by_covariance), spread[:, None, :, None]),
            variance=(spread - prior).maximum(floor),
            energy=power(solution.whitened).sum(3).mean(2),
            trace=solution.trace,
        )

    def solve(self, rows: Tensor, prior: Tensor, noise: Tensor, residual: Tensor) -> Solution:
        """For residuals F×Q′×columns×L."""
        size = max(1, MOST_ENTRIES // (len(prior) * rows[0].numel()))
        blocks = zip(prior.split(size, 1), noise.split(size, 1), residual.split(size, 1), strict=True)
        parts = [_solve(rows[:, None], *block) for block in blocks]
        return parts[0] if len(parts) == 1 else Solution(*(torch.cat(part, 1) for part in zip(*parts, strict=True)))


def _solve(rows: Tensor, prior: Tensor, noise: Tensor, residual: Tensor) -> Solution:
    identity = torch.eye(rows.shape[-1], dtype=noise.dtype, device=noise.device)
    covariance = (rows * prior[..., None]).mT @ rows.conj() + noise[..., None, None] * identity
    root = torch.linalg.cholesky_ex(covariance).L
    inverse_root = torch.linalg.solve_triangular(root, identity.to(root.dtype), upper=False)
    whitened_rows = torch.linalg.solve_triangular(root, rows.mT, upper=False).mT
    return Solution(
        whitened=residual @ inverse_root.mT @ inverse_root.conj(),
        gain=torch.view_as_real(whitened_rows).square().sum((3, 4)),
        trace=power(inverse_root).sum((2, 3)),
    )


def synthesise(planes: Tensor, rows: Tensor) -> Tensor:
    """Φx, F×A×Q×L complex, from the planes of x, as one real product."""
    count, _, slots = planes.shape[:3]
    parts = planes.reshape(count, -1, rows.shape[1]) @ torch.view_as_real(rows).flatten(2).squeeze(0)
    real, imaginary = torch.view_as_complex(parts.view(count, -1, 2, slots, rows.shape[2], 2)).unbind(2)
    return real + 1j * imaginary


def correlate(columns: Tensor, rows: Tensor) -> Tensor:
    """The planes of Φᴴw, F×2A·Q×N, from w, F×A×Q×L complex."""
    turned = torch.view_as_real(torch.stack([columns, -1j * columns], 2))
    return turned.reshape(len(columns), -1, 2 * rows.shape[2]) @ torch.view_as_real(rows).flatten(2).squeeze(0).mT


def context(state: StructuredState, misfit: Tensor, freedom: Tensor) -> Tensor:
    """The frame-wide features, each scaled to about ±1."""
    features = {
        "misfit": misfit.mean(1),
        "freedom": freedom.mean(1),
        "noise over the stated": (state.noise / state.given_noise).log().mean(1),
        "stated noise": (state.given_noise[:, 0] * state.y.shape[3]).log() / 3 + 1,
        "likely devices": state.belief.log_odds.sigmoid().sum((1, 2)).log1p() - 2,
    }
    hints = [] if state.frame_hints is None else [state.frame_hints]
    return torch.cat([state.sizes, torch.stack(list(features.values()), 1), *hints], 1)
