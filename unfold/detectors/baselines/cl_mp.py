"""Covariance-learning matching pursuit (Marata, Ollila and Alves, arXiv:2405.02741)."""

import math

import torch
from torch import Tensor

from unfold.detectors.base import Detector, strongest_index
from unfold.detectors.codebook import Codebook
from unfold.errors import check_int, check_number, require
from unfold.frames import Detection, Frames, power

STOP_SHARE = 0.75  # of ln N, which is about what the best of N silent rows gains by chance
MOST_PICKS = 3  # for each entry of a sequence, without `top`
FLOAT32_NOISE = 1e-4  # the least σ², relative to the received power, at which float32 holds the updates


class ClMp(Detector):
    """From Σ = σ²I, with b = Σ⁻¹φ_n and the sample covariance S:  t_n = max(bᴴSb/(φ_nᴴb) − 1, 0).

    Choose the unchosen row with the largest t_n, and add γ_n·φ_nφ_nᴴ to Σ, with γ_n = t_n/(φ_nᴴb). Told `top`, repeat
    until that many devices are chosen, and declare those. Otherwise stop once the log-likelihood's gain,
    C·(t − ln(1+t)), is no more than chance gives, and fit each γ_n again given the others. A device's score is then
    p/(1+p), for its power over the noise p = Σ_i γ_i/σ², and half that if it was not chosen. The estimate is the
    LMMSE one.
    """

    one_copy = True
    chunk_entries = 2**18

    def __init__(self, threshold: float, top: int | None = None, mode: str = "fast") -> None:
        super().__init__(mode, per_group=False)
        check_number("threshold", threshold, 0, 1)
        if top is not None:
            check_int("top", top, 0)
        self.threshold, self.top, self.needs_validation = threshold, top, top is None

    def frame_entries(self, frames: Frames) -> int:
        return frames.codebook.shape[1] * (frames.length + frames.y.shape[2])

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        require((self.top or 0) <= frames.devices, f"top={self.top} exceeds the {frames.devices} devices")
        floor = FLOAT32_NOISE if frames.y.dtype == torch.complex64 else 1e-9
        deviation = frames.noise_var.maximum(floor * power(frames.y).mean((1, 2))).sqrt()[:, None, None]
        powers, chosen, refitted, matched = self.pursue(frames.y / deviation, codebook.matrix, frames.sequences)
        estimate = powers[..., None] * deviation * matched.mH.resolve_conj()
        total = refitted.unflatten(1, (-1, frames.sequences)).sum(2)
        score, picked = total / (1 + total), chosen.unflatten(1, (-1, frames.sequences)).any(2)
        score = torch.where(picked, score if self.top is None else (score + 3) / 4, score / 2)
        threshold = self.threshold if self.top is None else 0.5
        index = strongest_index(power(estimate), frames.sequences, frames.antennas)
        return Detection.joint(score, threshold, index, estimate, chosen.sum(1))

    def pursue(self, y: Tensor, matrix: Tensor, sequences: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At unit noise: γ, the chosen rows and the γ fitted again, each F×N, and YᴴΣ⁻¹Φ, F×C×N."""
        (count, length, columns), rows, each = y.shape, matrix.shape[1], torch.arange(len(y), device=y.device)
        both = torch.cat([matrix.expand(count, -1, -1), y.mH @ matrix], 1)  # Σ⁻¹Φ over YᴴΣ⁻¹Φ
        gain, matched = power(matrix).sum(0).repeat(count, 1), both[:, length:]
        powers, chosen = torch.zeros_like(gain), torch.zeros_like(gain, dtype=torch.bool)
        while True:
            energy = torch.view_as_real(matched).square().sum(1)
            excess = (energy[..., 0] + energy[..., 1]) / (columns * gain) - 1
            best, row = excess.masked_fill(chosen, -torch.inf).max(1)
            best, picks = best.relu(), chosen.sum(1)
            if self.top is None:
                going = columns * (best - best.log1p()) > STOP_SHARE * math.log(rows)
                going &= picks < min(rows, MOST_PICKS * length)
            else:
                going = chosen.view(count, -1, sequences).any(2).sum(1) < self.top
            if not going.any():
                return powers, chosen, (powers + excess / gain).relu(), matched
            best, own_gain, column = best * going, gain[each, row], both[each, :, row]
            powers[each, row] += best / own_gain
            chosen[each, row] |= going
            overlap, shrink = column[:, :length].conj() @ matrix, (best / (own_gain * (1 + best)))[:, None]
            both.baddbmm_((column * -shrink)[..., None], overlap[:, None])
            gain = (gain - shrink * power(overlap)).clamp_min(1e-30)
            gain[each, row] = own_gain / (1 + best)  # the same, without the cancellation
