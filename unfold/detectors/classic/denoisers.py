"""η. Each takes a `NetworkState` and a `RowObservation`, and gives a `RowPosterior`."""

import math
from dataclasses import replace

import torch
from scipy.special import chdtri
from torch import nn

from unfold.detectors.amp.mmv import RowDenoiser, RowObservation, RowPosterior
from unfold.detectors.classic.state import Factor, NetworkState
from unfold.frames import power, summed

PASSING = 0.5  # rows of pure noise that pass an untrained threshold, for each sample of a sequence
DEVICE_LEVEL = 0.1  # the untrained threshold of a device, over τ
TINY = 1e-20


class SoftThreshold(nn.Module):
    """x_n = β·u_n·(1 − θ/ρ_n)₊, for the RMS ρ_n of a row.  η′ = β·(1 − θ/ρ_n·(1 − 1/d)) there, for d real numbers.

    θ starts at the multiple of τ that noise exceeds in L/2 rows. With several blocks, all of a device's rows are then
    shrunk once more, together. It learns β and the thresholds of each layer.
    """

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.level = Factor("threshold_factor", layers)
        self.device_level = Factor("device_threshold_factor", layers)
        self.gain = Factor("gain", layers, pace=0.3)

    def forward(self, state: NetworkState, seen: RowObservation, depth: int) -> RowPosterior:
        u, (length, rows), sequences = seen.mean, state.matrix.shape, state.codebook.sequences
        freedom = u.shape[3] * (2 if u.is_complex() else 1)
        usual = math.sqrt(chdtri(freedom, PASSING * min(length / rows, 1)) / freedom)
        threshold = usual * self.level(depth) * seen.variance.sqrt()
        ratio = (threshold * math.sqrt(u.shape[3])) * (summed(power(u), 3) + TINY * u.shape[3]).rsqrt()  # θ/ρ
        kept = (1 - ratio).relu()
        support = kept.detach().sign()
        slope = support if freedom == 1 else torch.lerp(kept, support, 1 / freedom)
        strongest = ratio.squeeze(3) if sequences == 1 else ratio.squeeze(3).unflatten(2, (-1, sequences)).amin(3)
        if u.shape[1] == 1:
            log_odds = -4 * strongest.squeeze(1).log()
        else:
            log_odds = 2 * strongest.pow(-2).mean(1).log()
            by_device = (kept * threshold / ratio).square().mean(1, keepdim=True).unflatten(2, (-1, sequences)).mean(3)
            bar = DEVICE_LEVEL * self.device_level(depth) * seen.variance.sqrt()
            together = 1 - bar / by_device.maximum(bar.square()).sqrt()
            kept, slope = (each * together.repeat_interleave(sequences, 2) for each in (kept, slope))
            support = kept.detach().sign()
        jacobian = self.gain(depth) * slope.mean(2, keepdim=True) * torch.eye(u.shape[3]).to(kept)
        return RowPosterior(support, self.gain(depth) * kept * u, jacobian, log_odds)


class BernoulliGaussian(RowDenoiser):
    """`RowDenoiser`, times a gain. Each layer learns that, the prior odds and variance, and a factor on τ²."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.odds = Factor("prior_odds_factor", layers)
        self.spread = Factor("prior_variance_factor", layers)
        self.noise = Factor("variance_factor", layers)
        self.gain = Factor("gain", layers, pace=0.3)

    def forward(self, state: NetworkState, seen: RowObservation, depth: int) -> RowPosterior:  # type: ignore[override]
        odds = state.activity / (1 - state.activity) * self.odds(depth)
        prior = replace(state, activity=odds / (1 + odds), gains=state.gains * self.spread(depth))
        found, gain = (
            super().forward(prior, replace(seen, variance=seen.variance * self.noise(depth)), depth),
            self.gain(depth),
        )
        return RowPosterior(found.support, gain * found.estimate, gain * found.jacobian, found.log_odds.asinh())
