"""Calibrate the last layer's log-odds, for what its prior leaves out."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfold.detectors.structured.mixture import MixtureMemory, among_silent, by_group
from unfold.detectors.structured.network import Pointwise, compress
from unfold.detectors.structured.state import CONTEXT, FRAME_HINTS, Belief, StructuredState
from unfold.frames import power

FEATURES, HIDDEN = 16, 48
KNEE = 8.0  # log-odds grow only logarithmically past this
LEAKS = (0.003, 0.05)  # the shares of each device's power that may leak into another's sequence


class Inputs(NamedTuple):
    features: Tensor  # F×FEATURES×K
    context: Tensor  # F×(CONTEXT + FRAME_HINTS)
    log_odds: Tensor  # F×1×K


class View(NamedTuple):
    """What the last LMMSE step saw of each device."""

    mean: Tensor  # r: F×2A×Q×I×K
    variance: Tensor  # φ: F×1×Q′×I×K
    level: Tensor  # the mean |r|²/φ of its likely sequences: F×1×K
    noise: Tensor  # their mean φ: F×1×K
    context: Tensor  # F×CONTEXT


def last_view(state: StructuredState) -> View:
    seen, memory = state.seen, state.belief.memory
    if seen is None:
        assert isinstance(memory, MixtureMemory)
        return View(memory.seen_mean, memory.seen_variance, memory.level, memory.noise, state.population.context)
    noise, sent = by_group(seen.variance, state.groups), state.belief.index_log_prob.exp()[:, None]
    level = 2 * by_group(seen.mean, state.groups).square().mean(1, keepdim=True) / noise
    level, noise = ((sent * each.mean(3)).sum((2, 3)) / state.groups for each in (level, noise))
    return View(seen.mean, seen.variance, level, noise, seen.context[:, :CONTEXT])


class Calibration(nn.Module):
    """A network on each device, pooled over the likely ones, that shifts and scales its log-odds.

    It mends two things. EM's family of powers has long tails, so it suspects weak devices where all are equally strong.
    And any fault that distorts a strong device's sequence, such as a carrier offset, leaks into the sequences
    nearby. Those false alarms give themselves away by having that device's channel.

    Train it on many numbers of active devices. Otherwise it learns to count to the one that it was shown.
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = Pointwise(FEATURES, HIDDEN, 2, pooled=True, hints=(FRAME_HINTS, 0))

    def forward(self, state: StructuredState) -> Belief:
        return replace(state.belief, log_odds=self.correct(self.inputs(state), state.limits.most_raise))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights that were trained without this network get one that changes no decision."""
        if not any(key.startswith(prefix) for key in state_dict):
            state_dict |= self.state_dict(prefix=prefix)
            for name in ("last", "context", "bias", "frame_hints"):
                state_dict[f"{prefix}network.{name}"] = torch.zeros_like(self.network.get_parameter(name))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def correct(self, inputs: Inputs, most_raise: float) -> Tensor:
        """With `most_raise`, no link that it was never fitted on can make it declare many silent devices."""
        shift, slope = self.network(inputs.features, inputs.context, inputs.log_odds.sigmoid()).split(1, 1)
        tamed = KNEE * (inputs.log_odds / KNEE).asinh()
        corrected = tamed * slope.tanh().exp() + 4 * shift
        if not most_raise:
            return corrected
        ceiling = tamed + tamed.relu() + most_raise
        return ceiling - softplus(ceiling - corrected, beta=3)

    @staticmethod
    def inputs(state: StructuredState) -> Inputs:
        belief, view = state.belief, last_view(state)
        assert state.frame_hints is not None
        active, entries = belief.log_odds.sigmoid(), state.y[0, ..., 0].numel()

        def mean(values: Tensor, weight: Tensor) -> Tensor:
            return state.device_mean(values * weight) / state.device_mean(weight).clamp_min(1e-30)

        def surprise(level: Tensor) -> Tensor:
            """Of unit variance for a silent device, if the model holds."""
            return (level - 1) * entries**0.5

        strength = ((view.level - 1).relu() + entries**-0.5) * view.noise
        log_power = strength.log() - state.log_gains
        typical, strong = mean(log_power, active + 1e-6), mean(log_power, (active + 1e-6) * strength)
        scatter = among_silent(state, belief.log_odds, surprise(view.level).clamp(-6, 6).square())
        slight, heavy = levels_apart(state, view)
        features = {
            "log-odds": compress(belief.log_odds) / 2,
            "log-odds near the threshold": belief.log_odds.clamp(-8, 8) / 4,
            "surprise": compress(surprise(view.level)) / 2,
            "power over the typical": (log_power - typical).clamp(-12, 12) / 1.5,
            "its square": ((log_power - typical).square() + 0.1).log() / 2,
            "power over the strong": (log_power - strong).clamp(-12, 12) / 1.5,
            "SNR of the strong": (strong + state.log_gains - view.noise.log()).clamp(-12, 12) / 3,
            "surprise, given a slight leak": compress(surprise(slight)) / 2,
            "surprise, given a heavy leak": compress(surprise(heavy)) / 2,
            "share that a slight leak explains": ((view.level + 0.1) / (slight + 0.1)).log(),
            "share that a heavy leak explains": ((view.level + 0.1) / (heavy + 0.1)).log(),
            "silent devices' scatter": (scatter + 0.1).log(),
            "uncertain devices": (4 * active * (1 - active)).sum(2, keepdim=True).log1p() - 1,
            "prior": state.population.activity / 2 + 1,
            "gains known": state.log_gains.ne(0).any(2, keepdim=True).to(active),
            "a covariance for each bin": active.new_tensor(view.variance.shape[2] > state.groups),
        }
        stacked = torch.cat([feature.expand_as(active) for feature in features.values()], 1)
        return Inputs(stacked, torch.cat([view.context, state.frame_hints], 1), belief.log_odds)


def levels_apart(state: StructuredState, view: View) -> list[Tensor]:
    """Each device's level if a share ε of every other's channel leaked into it, for each of LEAKS: F×1×K.

    That is rᴴ(φI + ε·Σ_j π_j·r_j·r_jᴴ)⁻¹r / M over a group's antennas, with its own term taken out by Sherman-Morrison.
    """
    belief = state.belief
    planes = by_group(view.mean, state.groups).unflatten(1, (-1, 2))  # F×A×2×G×B×I×K
    r = torch.complex(planes[:, :, 0], planes[:, :, 1]).transpose(1, 2).flatten(2, 3).flatten(3)  # F×G×M×I·K
    r = r / among_silent(state, belief.log_odds, view.noise).sqrt()[..., None]
    sent = belief.index_log_prob.exp()
    weight = (sent * belief.log_odds.sigmoid()[:, None]).flatten(2)
    scatter = ((r * weight[:, :, None]) @ r.mH).to(torch.complex128)
    identity, levels = torch.eye(r.shape[2]).to(scatter), []
    for leak in LEAKS:
        root = torch.linalg.cholesky_ex(identity + leak * scatter).L
        with_own = power(torch.linalg.solve_triangular(root, r.to(root.dtype), upper=False)).sum(2).to(weight.dtype)
        level = with_own / (1 - leak * weight * with_own).clamp_min(1e-3) / r.shape[2]
        levels.append((level.view_as(sent) * sent).sum((1, 2))[:, None] / state.groups)
    return levels
