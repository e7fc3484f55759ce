"""Section-wise AMP, which knows that a device uses at most one of its sequences."""

import math

import torch

from unfold.detectors.base import Detector, strongest_index
from unfold.detectors.codebook import Codebook
from unfold.errors import check_int, check_number, check_positive
from unfold.frames import Detection, Frames, power


class SectionAmp(Detector):
    """With activity rate a and channel power g, from X = 0 and R = Y:

    U = ΦᴴR + X,  t = mean |R|²,  s = clip((1/t − 1/(t+g))·mean_m |U|² − ln(1 + g/t), ±30),
    w = g/(g+t)·exp(Ms)/(I(1−a)/a + Σ_i exp(Ms)),  X = wU,  R = Y − ΦX + (N/L)·mean(w)·R.
    A device is active when any of its rows has s > 0, so its score is the sigmoid of its largest s.
    """

    def __init__(self, layers: int, activity_rate: float, channel_power: float, mode: str = "fast") -> None:
        super().__init__(mode, per_group=True)
        check_int("layers", layers)
        check_number("activity_rate", activity_rate, 1e-9, 1 - 1e-9)
        check_positive("channel_power", channel_power)
        self.layers, self.activity_rate, self.channel_power = layers, activity_rate, channel_power

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        y, (length, rows), gain = frames.y.mT.contiguous(), codebook.matrix.shape, self.channel_power
        silence = frames.noise_var.new_tensor(
            math.log(frames.sequences * (1 - self.activity_rate) / self.activity_rate)
        )
        estimate, residual = y.new_zeros(len(y), frames.antennas, rows), y
        for _ in range(self.layers):
            seen = residual @ codebook.adjoint.T + estimate
            noise = power(residual).mean((1, 2))[:, None].clamp_min(1e-30)
            statistic = (1 / noise - 1 / (noise + gain)) * power(seen).mean(1) - (gain / noise).log1p()
            statistic = statistic.clamp(-30, 30).unflatten(1, (-1, frames.sequences))
            log_odds = frames.antennas * statistic
            share = (log_odds - log_odds.logsumexp(2, keepdim=True).logaddexp(silence)).exp().flatten(1)
            weight = (gain / (gain + noise) * share)[:, None]
            estimate = weight * seen
            residual = y - estimate @ codebook.matrix.T + rows / length * weight.mean(2, keepdim=True) * residual
        index = strongest_index(power(estimate.mT).sqrt(), frames.sequences, frames.antennas)
        return Detection.joint(torch.sigmoid(statistic.amax(2)), 0.5, index, estimate.mT, self.layers)
