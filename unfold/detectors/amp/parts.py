"""The three parts of an AMP layer: linear step, denoiser and EM update."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from unfold.detectors.amp.settings import CONSTANT, Learning, Setting, Values
from unfold.detectors.amp.state import AmpState, Observation, Posterior
from unfold.frames import power

SMALLEST_SLAB_VAR = 1e-18
MIN_RELATIVE_POWER = 1e-12


class AmpStep(nn.Module):
    """The damped linear step.

    V' = |Φ|²v,  V⁺ = κV + (1−κ)V',  Z⁺ = κZ + (1−κ)(Φx − V*(Y−Z)/(σ²+V)),
    φ = 1/(|Φ|²ᵀ(1/(σ²+V⁺))),  r = x + φΦᴴ((Y−Z⁺)/(σ²+V⁺)),  where V* is V⁺ if `damped_onsager`, and V' otherwise.

    If the residual's level ℓ = mean |Y−Z⁺|²/(σ²+V⁺) is above one, the model's variance is too low: motion adds noise,
    or V has fallen before any device was found, which is how AMP diverges on short sequences. A `residual_weight` w
    then multiplies σ²+V⁺, and so φ, by ℓ^w.

    Takes an `AmpState`, and gives an `Observation`, F×N×C. It can learn `damping`, `onsager_scale`, `variance_scale`
    and `residual_weight`.
    """

    residual_weight: Setting | None

    def __init__(self, damping: Values = 0.3, damped_onsager: bool = False, learning: Learning = CONSTANT) -> None:
        super().__init__()
        self.register_module("residual_weight", learning.extra("residual_weight"))
        self.damping = learning.setting("damping", damping)
        self.onsager_scale = learning.setting("onsager_scale", 1.0)
        self.variance_scale = learning.setting("variance_scale", 1.0)
        self.damped_onsager = damped_onsager

    def forward(self, state: AmpState, depth: int) -> Observation:
        y, codebook, features = state.y, state.codebook, state.features
        damping = self.damping(depth, y, features)
        fresh_var = codebook.forward_variance(state.variance)
        output_var = damping * state.output_var + (1 - damping) * fresh_var
        onsager = self.onsager_scale(depth, y, features) * (output_var if self.damped_onsager else fresh_var)
        correction = onsager / (state.noise_var + state.output_var) * (y - state.output_mean)
        output_mean = damping * state.output_mean + (1 - damping) * (state.fit - correction)
        precision = 1 / (state.noise_var + output_var)
        variance = 1 / codebook.backward_precision(precision)
        mean = state.estimate + variance * (codebook.adjoint @ ((y - output_mean) * precision))
        if self.residual_weight is not None:
            level = (power(y - output_mean) * precision).mean((1, 2), keepdim=True)
            inflation = level.clamp_min(1) ** self.residual_weight(depth, y, features)
            variance, output_var = variance * inflation, output_var + (inflation - 1) / precision
        return Observation(mean, self.variance_scale(depth, y, features) * variance, output_mean, output_var)


class SpikeAndSlab(nn.Module):
    """The Bernoulli-Gaussian denoiser, with a `rule` that turns the log-likelihood ratios 𝓛 into π.

    𝓛 = ln(φ/(φ+τ)) + |r|²/φ − |r−μ|²/(φ+τ),  μ̄ = (φμ + τr)/(φ+τ),  τ̄ = τφ/(φ+τ).

    Takes an `AmpState` and an `Observation`, and gives a `Posterior`, F×N×C. The rule gets β𝓛 + b, where it can learn
    β, `log_odds_scale`, and b, `log_odds_offset`.

    One τ for all devices takes a device in a fade for a silent one. Three learned weights let its own power count:

    - `device_power_weight` w gives each device the slab variance τ·p^w, with p its mean of |r|²/(φ + τ/I).
    - `window_weight` and `row_weight` multiply ln((1 + p)/2), which is added to β𝓛 + b. Here p is the mean of |r|²/φ
      over the entry and its two circular neighbours, weighted 2:1:1, or over its whole row.
    """

    log_odds_offset: Setting | None
    device_power_weight: Setting | None
    window_weight: Setting | None
    row_weight: Setting | None

    def __init__(self, rule: nn.Module, log_odds_scale: Values = 1.0, learning: Learning = CONSTANT) -> None:
        super().__init__()
        self.rule = rule
        self.log_odds_scale = learning.setting("log_odds_scale", log_odds_scale)
        for name in ("log_odds_offset", "device_power_weight", "window_weight", "row_weight"):
            self.register_module(name, learning.extra(name))

    def forward(self, state: AmpState, seen: Observation, depth: int) -> Posterior:
        energy, features = power(seen.mean), state.features
        slab_var, entry_snr = self._compute_slab_var(state, energy, seen.variance, depth), energy / seen.variance
        total = seen.variance + slab_var
        shrink, gain = seen.variance / total, slab_var / total
        ratio = shrink.log() + entry_snr - power(seen.mean - state.slab_mean) / total
        ratio = self.log_odds_scale(depth, ratio, features) * ratio
        if self.log_odds_offset is not None:
            ratio = ratio + self.log_odds_offset(depth, ratio, features)
        if self.window_weight is not None:
            window = (2 * entry_snr + entry_snr.roll(1, 2) + entry_snr.roll(-1, 2)) / 4
            ratio = ratio + self.window_weight(depth, ratio, features) * ((1 + window) / 2).log()
        if self.row_weight is not None:
            ratio = ratio + self.row_weight(depth, ratio, features) * ((1 + entry_snr.mean(2, keepdim=True)) / 2).log()
        support, belief = self.rule(ratio, state, depth)
        return Posterior(support, shrink * state.slab_mean + gain * seen.mean, gain * seen.variance, belief)

    def _compute_slab_var(self, state: AmpState, energy: Tensor, variance: Tensor, depth: int) -> Tensor:
        """τ, F×1×1, or each device's own, F×N×1."""
        if self.device_power_weight is None:
            return state.slab_var
        sequences = state.codebook.sequences
        by_row = (energy / (variance + state.slab_var / sequences)).mean(2, keepdim=True)
        by_device = by_row.unflatten(1, (-1, sequences)).mean(2).clamp_min(MIN_RELATIVE_POWER)
        exponent = self.device_power_weight(depth, energy, state.features)
        return state.slab_var * (exponent * by_device.log()).exp().repeat_interleave(sequences, 1)


class EmUpdate(nn.Module):
    """The posterior moments, and the EM step for the slab.

    x = πμ̄,  v = π(|μ̄|² + τ̄) − |x|²,  μ = Σπμ̄/Σπ,  τ = Σπ(|μ−μ̄|² + τ̄)/Σπ.

    Takes an `AmpState`, an `Observation` and a `Posterior`, and gives the next state: x and v, F×N×C; μ and τ, F×1×1.

    It can learn two settings. In a frame of noise alone τ falls to zero, and every device is then as likely active as
    not, so a `slab_offset` c adds cσ² to τ. An `estimate_damping` d keeps that share of the last layer's x.
    """

    slab_offset: Setting | None
    estimate_damping: Setting | None

    def __init__(self, em_per_column: bool = False, em_old_mean: bool = False, learning: Learning = CONSTANT) -> None:
        super().__init__()
        self.register_module("slab_offset", learning.extra("slab_offset"))
        self.register_module("estimate_damping", learning.extra("estimate_damping"))
        self.per_column = em_per_column
        self.old_mean = em_old_mean

    def forward(self, state: AmpState, seen: Observation, posterior: Posterior, depth: int) -> AmpState:
        support = posterior.support
        estimate = support * posterior.mean
        weight = self._total(support).clamp_min(torch.finfo(support.dtype).tiny ** 0.5)
        slab_mean = (self._total(estimate) / weight).mean(2, keepdim=True)
        centre = state.slab_mean if self.old_mean else slab_mean
        scatter = support * (power(centre - posterior.mean) + posterior.variance)
        slab_var = (self._total(scatter) / weight).mean(2, keepdim=True).clamp_min(SMALLEST_SLAB_VAR)
        if self.slab_offset is not None:
            slab_var = slab_var + self.slab_offset(depth, slab_var, state.features) * state.noise_var
        if self.estimate_damping is not None and depth > 0:
            estimate = estimate + self.estimate_damping(depth, estimate, state.features) * (state.estimate - estimate)
        return replace(
            state,
            estimate=estimate,
            variance=support * ((1 - support) * power(posterior.mean) + posterior.variance),  # cannot round below 0
            fit=state.codebook.matrix @ estimate,
            output_mean=seen.output_mean,
            output_var=seen.output_var,
            slab_mean=slab_mean,
            slab_var=slab_var,
            belief=posterior.belief,
        )

    def _total(self, values: Tensor) -> Tensor:
        return values.sum(1 if self.per_column else (1, 2), keepdim=True)
