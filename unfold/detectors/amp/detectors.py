"""The AMP detectors. Their profiles are sets of options in `conf/detector/`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.detectors.amp.features import compute_features
from unfold.detectors.amp.parts import SMALLEST_SLAB_VAR, AmpStep, EmUpdate, SpikeAndSlab
from unfold.detectors.amp.rules import DeviceRule, NeighbourRule, safe_logit
from unfold.detectors.amp.settings import RANGES, SLOPES, Learning, Setting, Values
from unfold.detectors.amp.state import AmpState, divergence_limit, initial_sparsity
from unfold.detectors.base import strongest_index
from unfold.detectors.codebook import Codebook
from unfold.detectors.loop import Layer, Unrolled, iterate
from unfold.detectors.replaceable import replaceable
from unfold.errors import check_choice, check_number
from unfold.frames import Detection, Frames, power

MARGIN_SLOPE = 3.0  # of the training margin against asinh(log-odds), which tames saturated scores
STF_SETTINGS = ("activity_reset", "device_power_weight")  # those that the other detector lacks
AE_SETTINGS = ("neighbour_weights", "window_weight", "row_weight")


class Jabid(Unrolled[AmpState]):
    """The iteration that STF-JABID and AE-JABID share. They differ in their activity rule and their decision."""

    prior_weight: Setting | None
    activity_cap: Setting | None
    profile: str | None = None  # of an unfolded detector: the original whose options it has

    def __init__(
        self,
        learning: Learning,
        rule: DeviceRule | NeighbourRule,
        per_group: bool,
        *,
        mode: str = "fast",
        profile: str | None = None,
        damping: Values,
        threshold: Values,
        log_odds_scale: Values,
        damped_onsager: bool,
        change_tolerance: float,
        residual_tolerance: float,
        initial_mean: float,
        start_from_prior: bool,
        em_per_column: bool,
        em_old_mean: bool,
    ) -> None:
        layer = Layer[AmpState](
            AmpStep(damping, damped_onsager, learning),
            SpikeAndSlab(rule, log_odds_scale, learning),
            EmUpdate(em_per_column, em_old_mean, learning),
        )
        super().__init__(layer, learning.layers, mode, per_group)
        check_number("change_tolerance", change_tolerance, 0)
        check_number("residual_tolerance", residual_tolerance, 0)
        check_number("initial_mean", initial_mean)
        self.threshold = learning.setting("threshold", threshold)
        self.register_module("prior_weight", learning.extra("prior_weight"))
        self.register_module("activity_cap", learning.extra("activity_cap", 1.0))
        if profile is not None:
            self.profile = profile
        self.change_tolerance = change_tolerance
        self.residual_tolerance = residual_tolerance
        self.initial_mean = initial_mean
        self.start_from_prior = start_from_prior

    def read(self, state: AmpState) -> tuple[Tensor, Tensor, Tensor]:
        """The score, the index and the antenna-domain estimate."""
        raise NotImplementedError

    def start(self, frames: Frames, codebook: Codebook) -> AmpState:
        """τ = (‖Y‖²/C − Lσ²)/(‖Φ‖²ρ₀), V = 1 and Z = Y; x, v = μ, τ if `start_from_prior`, and 0, 1 otherwise.

        From so large a v the first layers find nothing. A learned `prior_weight` w makes it v·(ρ₀τ/v)^w. ρ₀ nears one
        as L nears N, however few devices send. A learned `activity_cap` c makes it ρ₀c/(c + ρ₀(1−c)), which is below c.
        """
        y, noise_var = frames.y, frames.noise_var[:, None, None]
        (count, length, columns), rows = y.shape, codebook.matrix.shape[1]
        features = compute_features(frames)
        sparsity = torch.zeros_like(noise_var) + initial_sparsity(length, rows).to(noise_var.dtype)
        if self.activity_cap is not None:
            cap = self.activity_cap(0, y, features)
            sparsity = sparsity * cap / (cap + sparsity * (1 - cap))
        excess = power(y).sum((1, 2), keepdim=True) / columns - length * noise_var
        slab_var = (excess / (codebook.squared.sum() * sparsity)).clamp_min(SMALLEST_SLAB_VAR)
        slab_mean, one = y.new_full((count, 1, 1), self.initial_mean), torch.ones_like(slab_var)
        x, v = (slab_mean, slab_var) if self.start_from_prior else (torch.zeros_like(slab_mean), one)
        if self.prior_weight is not None:
            v = v * (sparsity * slab_var / v) ** self.prior_weight(0, v, features)
        return AmpState(
            codebook=codebook,
            antennas=frames.antennas,
            y=y,
            noise_var=noise_var,
            estimate=x.expand(count, rows, columns),
            variance=v.expand(count, rows, columns),
            fit=(codebook.matrix.sum(1, keepdim=True) * x).expand_as(y),
            output_mean=y,
            output_var=one,
            slab_mean=slab_mean,
            slab_var=slab_var,
            belief=sparsity[..., None].repeat(1, frames.devices, 1, 1),
            sparsity=sparsity,
            features=features,
        )

    def finished(self, old: AmpState, new: AmpState) -> Tensor:
        """‖Δx‖²/‖x_old‖² < `change_tolerance`, or ‖Y−Φx‖²/‖Y‖² < `residual_tolerance`.

        AMP can diverge at a very high SNR. Such a frame is stopped too, while its numbers are still finite.
        """
        change = power(new.estimate - old.estimate).sum((1, 2)) / power(old.estimate).sum((1, 2))
        residual = power(new.y - new.fit).sum((1, 2)) / power(new.y).sum((1, 2))
        diverged = (residual > divergence_limit(residual.dtype)) & residual.isfinite()  # Y = 0 is no divergence
        return (change < self.change_tolerance) | (residual < self.residual_tolerance) | diverged

    def decide(self, state: AmpState, depth: int) -> Detection:
        score, index, estimate = self.read(state)
        threshold = self.threshold(depth, score)
        found = Detection.joint(score, threshold, index, estimate, depth + 1)
        margin = safe_logit(score.clamp(1e-20, 1 - 1e-6)).asinh() - safe_logit(threshold).asinh()
        return replace(found, log_odds=MARGIN_SLOPE * margin)

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        return self.iterate(self.start(frames, codebook), self.layers)

    @replaceable
    def iterate(self, start: AmpState, layers: int) -> Detection:
        def decide_as_last(state: AmpState, depth: int) -> Detection:
            """A frame that stops early takes the last layer's threshold, which is the fitted one."""
            detection = self.decide(state, layers - 1)
            return replace(detection, iterations=torch.full_like(detection.iterations, depth + 1))

        return iterate(start, range(layers), self.advance, self.finished, decide_as_last)


class StfJabid(Jabid):
    """STF-JABID, on the whole frame. A device is active when λ exceeds the threshold."""

    reference = "stf_released"

    def __init__(
        self,
        *,
        layers: int,
        exponent: str,
        log_domain: bool,
        clip_support: bool,
        index_by: str,
        learn: Sequence[str] = (),
        tied: bool | Sequence[str] = False,
        least_damping: float = 0.0,
        **options: Any,
    ) -> None:
        learning = Learning(learn, tied, layers, least_damping)
        learning.check([name for name in (*RANGES, SLOPES) if name not in AE_SETTINGS])
        check_choice("index_by", index_by, ("power", "magnitude"))
        super().__init__(learning, DeviceRule(exponent, log_domain, clip_support, learning), False, **options)
        self.index_by = index_by

    def read(self, state: AmpState) -> tuple[Tensor, Tensor, Tensor]:
        strength = power(state.estimate.detach())
        strength = strength if self.index_by == "power" else strength.sqrt()
        index = strongest_index(strength, state.codebook.sequences, state.antennas)
        return state.belief[:, :, 0, 0], index, state.estimate


class AeJabid(Jabid):
    """AE-JABID, on each group alone; with no neighbour weights, benchmark 1; with no DFT either, GMMV-AMP.

    With p_i = max_m π, the score is max_i p_i (`peak`) or Σ_i p_i (`peak_sum`), and the index has the largest p_i.
    For `row_mean` the score is max_i mean_m π, and the index has the largest Σ_m |x|.
    """

    reference = "ae_released"
    needs_float64 = True

    def __init__(
        self,
        *,
        layers: int,
        neighbour_weights: Values | None,
        angular: bool,
        decision: str,
        learn: Sequence[str] = (),
        tied: bool | Sequence[str] = False,
        least_damping: float = 0.0,
        **options: Any,
    ) -> None:
        learning = Learning(learn, tied, layers, least_damping)
        absent = STF_SETTINGS if neighbour_weights else (*STF_SETTINGS, "neighbour_weights")
        learning.check([name for name in (*RANGES, SLOPES) if name not in absent])
        check_choice("decision", decision, ("peak", "peak_sum", "row_mean"))
        super().__init__(learning, NeighbourRule(neighbour_weights, learning), True, **options)
        self.angular = angular
        self.decision = decision

    def start(self, frames: Frames, codebook: Codebook) -> AmpState:
        if self.angular:
            frames = frames.but(y=torch.fft.fft(frames.y, norm="ortho"))
        return super().start(frames, codebook)

    def read(self, state: AmpState) -> tuple[Tensor, Tensor, Tensor]:
        sequences = state.codebook.sequences
        estimate = torch.fft.ifft(state.estimate, norm="ortho") if self.angular else state.estimate
        log_odds = state.belief.unflatten(1, (-1, sequences))
        if self.decision == "row_mean":
            index = strongest_index(power(state.estimate.detach()).sqrt(), sequences, state.antennas)
            return log_odds.sigmoid().mean(3).amax(2), index, estimate
        peak = log_odds.amax(3)
        # A sigmoid's last bit depends on its place in the array, so float64 takes it where the original does.
        chance = log_odds.sigmoid().amax(3) if peak.dtype == torch.float64 else peak.sigmoid()
        score = chance.amax(2) if self.decision == "peak" else chance.sum(2)
        # In float32, p_i would round to 1 and tie far sooner than in the original.
        return score, peak.detach().double().sigmoid().max(2, keepdim=True).indices, estimate
