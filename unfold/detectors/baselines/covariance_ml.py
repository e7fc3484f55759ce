"""Covariance-based maximum-likelihood activity detection."""

import torch
from torch import Tensor

from unfold.detectors.base import Detector, strongest_index
from unfold.detectors.codebook import Codebook
from unfold.detectors.replaceable import replaceable
from unfold.errors import check_int, check_number
from unfold.frames import Detection, Frames, power


class CovarianceMl(Detector):
    """Fit Σ = Φ·diag(γ)·Φᴴ + σ²I to the sample covariance S of all the columns, one γ_n ≥ 0 at a time.

    With u = Σ⁻¹φ_n, the best step is max((uᴴSu − φ_nᴴu)/(φ_nᴴu)², −γ_n). The score is t/(1+t) for a device's power
    over the noise, t = Σ_i γ_i/σ². The estimate is the LMMSE one, and the index is its strongest row in each group.
    The number of active devices is never used.
    """

    one_copy = needs_float64 = True
    chunk_entries = 2**20
    needs_validation = True

    def __init__(self, sweeps: int, threshold: float, mode: str = "fast") -> None:
        super().__init__(mode, per_group=False)
        check_int("sweeps", sweeps)
        check_number("threshold", threshold, 0, 1)
        self.sweeps, self.threshold = sweeps, threshold

    def frame_entries(self, frames: Frames) -> int:
        return super().frame_entries(frames) + 4 * frames.length**2

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        # Thousands of rank-one updates of an ill-conditioned inverse need double precision in either mode.
        noise = frames.noise_var.double().maximum(1e-9 * power(frames.y).mean((1, 2)))[:, None, None]
        y, matrix = frames.y.to(torch.complex128) / noise.sqrt(), codebook.matrix.to(torch.complex128)
        shuffle = torch.Generator().manual_seed(0)
        order = torch.cat(
            [torch.randperm(matrix.shape[1], generator=shuffle, device="cpu") for _ in range(self.sweeps)]
        )
        powers, inverse = self.descend(y, matrix, order)
        estimate = (powers[..., None] * noise.sqrt() * (matrix.mH @ (inverse @ y))).to(frames.y.dtype)
        total = powers.unflatten(1, (-1, frames.sequences)).sum(2)
        index = strongest_index(power(estimate), frames.sequences, frames.antennas)
        return Detection.joint(total / (1 + total), self.threshold, index, estimate, self.sweeps)

    @replaceable
    def descend(self, y: Tensor, matrix: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
        """γ, F×N, and Σ⁻¹, for unit noise."""
        sample = y @ y.mH / y.shape[2]
        inverse = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device).repeat(len(sample), 1, 1)
        powers = sample.real.new_zeros(matrix.shape[1], len(sample))
        sequences = matrix.T.contiguous()
        for row in order.tolist():
            whitened = inverse @ sequences[row]
            gain = (whitened @ sequences[row].conj()).real
            conjugate = whitened.conj().resolve_conj()[:, None]
            energy = ((conjugate @ sample)[:, 0] * whitened).sum(1).real
            step = ((energy - gain) / gain.square()).maximum(-powers[row])
            powers[row] += step
            inverse.addcmul_((whitened * (-step / (1 + step * gain))[:, None])[..., None], conjugate)
        return powers.T, inverse
