"""The shared layer: expectation propagation (EP; Minka, UAI 2001) under a prior that EM fits to the frame's devices.

It has no trained weights in its loop, so it holds on any channel, and can repeat until the frame settles.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors.replaceable import replaceable
from unfold.detectors.structured.network import LEAST_PROBABILITY
from unfold.detectors.structured.profiles import KINDS, flat_evidence, shaped_evidence
from unfold.detectors.structured.state import CONTEXT, Belief, Extrinsic, Population, StructuredState

PRIOR_DEVICES = 1.0  # EM acts as if this many more devices had the limits' `spread_prior`
NOISE_TOLERANCE = 2.0  # standard deviations of the misfit that are put down to chance
LEAST_REJECTED = 1e-6  # of E[u], which bounds γ/φ
LEAST_EXCESS = -2.3  # ln σ² can fall this far below the stated level


class MixtureMemory(NamedTuple):
    """What the EM step and the calibration read of each device."""

    node: Tensor  # E[z] and E[z²]: F×2×K
    kinds: Tensor  # F×kinds×K
    level: Tensor  # the mean |r|²/φ of its likely sequences: F×1×K
    noise: Tensor  # their mean φ: F×1×K
    seen_mean: Tensor  # r: F×2A×Q×I×K
    seen_variance: Tensor  # φ: F×1×Q′×I×K


class MixtureDenoiser(nn.Module):
    """The exact posterior under the kinds of `profiles.py`, and the Gaussian message that matches its moments.

    With u = 1 wherever nothing was sent, the posterior mean is (1 − E[u])·r, and the variance is ρ·φ, with
    ρ = 1 − E[u] + Var[u]·|r|²/φ. Dividing out the step's own view leaves γ = φ·ρ/(1 − ρ) and
    m = −r·Var[u]·|r|²/φ/(1 − ρ).

    While the bins of a group share one covariance the profile is flat. Once each has its own, all the kinds compete.
    Takes a `StructuredState` and an `Extrinsic`, and gives a `Belief`.
    """

    @staticmethod
    def view(state: StructuredState, seen: Extrinsic) -> tuple[Tensor, Tensor, float]:
        """r and φ by group, and the damping.

        A residual too large for every sequence alike is noise, not more devices.
        """
        scale, limits = seen.misfit.exp().mean(1).clamp_min(1).view(-1, 1, 1, 1, 1), state.limits
        noise = by_group(seen.variance * scale, min(state.groups, seen.variance.shape[2]))
        damping = limits.damping if state.rounds >= limits.first_rounds else limits.first_damping
        return by_group(seen.mean, state.groups), noise, damping

    @replaceable
    def forward(self, state: StructuredState, seen: Extrinsic, depth: int) -> Belief:
        old, (r, noise, damping) = state.belief, self.view(state, seen)
        if noise.shape[3] == 1:
            entries = r.shape[1] * r.shape[3] // 2
            level = r.square().sum(1, keepdim=True).sum(3, keepdim=True) / (entries * noise)
            found = flat_evidence(state, level, noise, entries / 2 if state.real else entries)
        else:
            level = r.square().sum(1, keepdim=True) / noise
            found = shaped_evidence(state, level, noise)
        log_odds = state.population.activity + found.total
        sent = found.sent / found.sent.sum(4, keepdim=True)

        active = log_odds.sigmoid()[:, :, None, None, None]
        unsent = 1 - active * sent
        rejected = torch.addcmul(unsent, active, found.rejected).clamp(LEAST_REJECTED, 1)
        scatter = torch.addcmul(unsent, active, found.rejected_squared) - rejected.square()
        excess_var = (scatter.relu() * level).minimum(rejected / 2)  # more would make γ huge or negative
        pull = excess_var / (rejected - excess_var)
        variance = (noise * ((1 - rejected) / (rejected - excess_var) + pull)).flatten(2, 3)

        typical = ((sent * part.mean(3, keepdim=True)).sum((2, 3, 4)) / state.groups for part in (level, noise))
        return Belief(
            mean=torch.addcmul(by_group(old.mean, state.groups) * damping, r, pull, value=damping - 1).flatten(2, 3),
            variance=torch.lerp(variance, old.variance, damping),
            log_odds=log_odds,
            index_log_prob=(sent[:, 0, :, 0] + LEAST_PROBABILITY).log(),
            channel=(r * (1 - found.rejected / found.sent.clamp_min(LEAST_PROBABILITY))).flatten(2, 3),
            memory=MixtureMemory(found.node, found.kinds, next(typical), next(typical), seen.mean, seen.variance),
        )


class PopulationUpdate(nn.Module):
    """EM for the share of active devices, the mean μ and spread s of their log-power, their kinds, and σ².

    σ² moves only by the part of the misfit that chance cannot explain. Takes a `StructuredState`, the step's
    `Extrinsic` and the `MixtureDenoiser`'s `Belief`, and gives the next state.
    """

    def __init__(self, estimate_noise: bool = True) -> None:
        super().__init__()
        self.estimate_noise = estimate_noise

    def forward(self, state: StructuredState, seen: Extrinsic, belief: Belief, depth: int) -> StructuredState:
        old, memory = state.population, belief.memory
        assert isinstance(memory, MixtureMemory)
        active = belief.log_odds.sigmoid() if state.playing is None else belief.log_odds.sigmoid() * state.playing
        count, devices = active.sum(2, keepdim=True), state.codebook.unit_rows.shape[1]
        first, second = (memory.node @ active.mT).split(1, 1)
        shift = first / (count + PRIOR_DEVICES)
        scatter = old.spread.square() * (second - shift * first) + PRIOR_DEVICES * state.limits.spread_prior**2
        kinds = memory.kinds @ active.mT + PRIOR_DEVICES / len(KINDS)
        population = Population(
            activity=((count + 0.5) / (devices - count + 0.5)).log(),
            log_power=old.log_power + old.spread * shift,
            spread=(scatter / (count + PRIOR_DEVICES)).sqrt(),
            kinds=kinds / kinds.sum(1, keepdim=True),
            noise_rise=among_silent(state, belief.log_odds, memory.noise)[:, 0, 0] / state.given_noise[:, 0],
            context=seen.context[:, :CONTEXT],
        )
        noise = self.noise(state, seen) if self.estimate_noise else state.noise
        return replace(state, belief=belief, population=population, noise=noise)

    @staticmethod
    def noise(state: StructuredState, seen: Extrinsic) -> Tensor:
        excess = (state.noise / state.given_noise).log()
        chance = NOISE_TOLERANCE / state.y[0].numel() ** 0.5
        misfit = seen.misfit.exp().mean(1, keepdim=True).log()
        wanted = excess + misfit.clamp(-1, 1)
        return state.given_noise * torch.nn.functional.softshrink(wanted, chance).clamp_min(LEAST_EXCESS).exp()


def by_group(planes: Tensor, groups: int) -> Tensor:
    """F×n×Q×I×K as F×n×G×B×I×K."""
    return planes.unflatten(2, (groups, -1))


def among_silent(state: StructuredState, log_odds: Tensor, values: Tensor) -> Tensor:
    """The mean of F×1×K over the devices in play, weighted by their chance of being silent."""
    weight = (-log_odds).sigmoid() + 1e-3
    return state.device_mean(values * weight) / state.device_mean(weight)
