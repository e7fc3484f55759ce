"""Simultaneous orthogonal matching pursuit."""

import torch

from unfold.detectors.base import Detector, strongest_index
from unfold.detectors.codebook import Codebook
from unfold.frames import Detection, Frames, power


class Somp(Detector):
    """Add the column with the largest Σ_m |φᴴR| and refit by least squares, until mean |R|² ≤ σ² or L columns."""

    def __init__(self, mode: str = "fast") -> None:
        super().__init__(mode, per_group=True)

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        y, (length, rows) = frames.y, codebook.matrix.shape
        estimate = y.new_zeros(len(y), rows, y.shape[2])
        used = torch.zeros(len(y), rows, dtype=torch.bool, device=y.device)
        live, residual = torch.arange(len(y), device=y.device), y
        chosen, basis = live.new_zeros(len(y), 0), y.new_zeros(len(y), 0, length)
        for size in range(1, min(length, rows) + 1):
            match = power(residual.mT.contiguous() @ codebook.adjoint.T).sqrt().sum(1).masked_fill(used[live], -1)
            best = match.argmax(1)
            used[live, best] = True
            chosen = torch.cat([chosen, best[:, None]], 1)
            # Gram-Schmidt, twice for accuracy, gives the least-squares residual without a refit at every size.
            direction = codebook.matrix.T[best][:, None]
            for _ in range(2):
                direction = direction - (direction @ basis.mH) @ basis
            direction = direction / power(direction).sum(2, keepdim=True).sqrt().clamp_min(1e-18)
            basis = torch.cat([basis, direction], 1)
            residual = residual - direction.mT * (direction.conj() @ residual)

            done = (power(residual).mean((1, 2)) <= frames.noise_var[live]) | (size == min(length, rows))
            projection = basis[done].conj()
            triangle = projection @ codebook.matrix.T[chosen[done]].mT
            fit = torch.linalg.solve_triangular(triangle, projection @ y[live[done]], upper=True)
            estimate[live[done, None], chosen[done]] = fit.nan_to_num(0, 0, 0)  # a repeated column has no solution
            live, residual, chosen, basis = live[~done], residual[~done], chosen[~done], basis[~done]
            if not len(live):
                break
        score = used.unflatten(1, (-1, frames.sequences)).any(2).to(frames.noise_var.dtype)
        index = strongest_index(power(estimate).sqrt(), frames.sequences, frames.antennas)
        return Detection.joint(score, 0.5, index, estimate, used.sum(1))
