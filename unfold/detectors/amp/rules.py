"""The activity rules: each turns the log-likelihood ratios 𝓛, F×N×C, into π and its own next belief."""

import math

import torch
from torch import Tensor, nn

from unfold.detectors.amp.settings import CONSTANT, Learning, Setting, Values
from unfold.detectors.amp.state import AmpState
from unfold.errors import check_choice

FLOOR = 1e-20


def safe_logit(probability: Tensor) -> Tensor:
    """ln(p/(1−p)), finite at 0 and 1."""
    tiny = torch.finfo(probability.dtype).tiny * 1e8
    return probability.clamp_min(tiny).log() - (1 - probability).clamp_min(tiny).log()


class DeviceRule(nn.Module):
    """STF-JABID: one activity λ per device for the whole frame, and one sequence per column.

    With S = Σ_i exp 𝓛:  π = λ·exp 𝓛 / (S·[λ + I^e (1−λ) Π_c 1/S]),  then λ = mean_c 1/(1 + 1/Σ_i π/(1−π)).

    Takes 𝓛, F×N×C, and an `AmpState`. Gives π, F×N×C, and the belief λ, F×K×1×1.

    λ is a posterior that serves as the next prior, so the same evidence counts in every layer, and a device that was
    missed early cannot return. A learned `activity_reset` w makes that prior λ·(ρ₀/λ)^w.
    """

    activity_reset: Setting | None

    def __init__(
        self,
        exponent: str = "columns",
        log_domain: bool = True,
        clip_support: bool = False,
        learning: Learning = CONSTANT,
    ) -> None:
        super().__init__()
        self.register_module("activity_reset", learning.extra("activity_reset"))
        check_choice("exponent", exponent, ("columns", "length"))
        self.exponent = exponent
        self.log_domain = log_domain
        self.clip_support = clip_support

    def index_count(self, y: Tensor) -> int:
        """The exponent e."""
        return y.shape[2 if self.exponent == "columns" else 1]

    def forward(self, ratio: Tensor, state: AmpState, depth: int) -> tuple[Tensor, Tensor]:
        ratio = ratio.unflatten(1, (-1, state.codebook.sequences))
        form = self._from_logs if self.log_domain or ratio.dtype != torch.float64 else self._as_written
        prior = state.belief
        if self.activity_reset is not None:
            distance = state.sparsity.log() - prior[..., 0].log()
            prior = prior * (self.activity_reset(depth, ratio, state.features) * distance).exp()[..., None]
        support = form(ratio, prior, self.index_count(state.y))
        if self.clip_support:
            support = support.clamp(FLOOR, 1)
        odds = (support / (1 - support).clamp_min(1e-18)).sum(2, keepdim=True)
        return support.flatten(1, 2), (odds / (1 + odds)).mean(3, keepdim=True).clamp(FLOOR, 1)

    @staticmethod
    def _from_logs(ratio: Tensor, activity: Tensor, exponent: int) -> Tensor:
        peak = ratio.detach().amax(2, keepdim=True)
        weight = (ratio - peak).exp()
        total = weight.sum(2, keepdim=True)
        evidence = (peak + total.log()).sum(3, keepdim=True) - exponent * math.log(ratio.shape[2])
        return weight * ((safe_logit(activity) + evidence).sigmoid() / total)

    @staticmethod
    def _as_written(ratio: Tensor, activity: Tensor, exponent: int) -> Tensor:
        """The authors' arithmetic, overflow included."""
        weight = ratio.exp()
        total = weight.sum(2, keepdim=True)
        choices = ratio.new_tensor(ratio.shape[2]) ** exponent
        silent = choices * (1 - activity) * (1 / (FLOOR + total)).prod(3, keepdim=True)
        return ((activity * weight + FLOOR) / (total * (activity + silent) + FLOOR)).nan_to_num(nan=1.0)


class NeighbourRule(nn.Module):
    """AE-JABID: π = ρ/(ρ + (1−ρ)·exp(−𝓛)), where ρ is a mean of the previous π along its row.

    The mean is ζ-weighted over the circular neighbours, or plain over the whole row if there are no weights.

    Takes 𝓛, F×N×C, and an `AmpState`. Gives π and, as the belief, its log-odds, both F×N×C.
    """

    def __init__(self, neighbour_weights: Values | None = (1.0, 0.8, 0.6, 0.4), learning: Learning = CONSTANT) -> None:
        super().__init__()
        self.neighbour_weights = None
        if neighbour_weights is not None:
            self.neighbour_weights = learning.setting("neighbour_weights", neighbour_weights)

    def forward(self, ratio: Tensor, state: AmpState, depth: int) -> tuple[Tensor, Tensor]:
        prior = self._smooth(state.belief.sigmoid(), depth, state.features) if depth else state.sparsity
        log_odds = safe_logit(prior) + ratio
        return log_odds.sigmoid(), log_odds

    def _smooth(self, support: Tensor, depth: int, features: Tensor) -> Tensor:
        if self.neighbour_weights is None:
            return support.mean(2, keepdim=True)
        weights = self.neighbour_weights(depth, support, features)
        total = sum(weight * (support.roll(q, 2) + support.roll(-q, 2)) for q, weight in enumerate(weights, 1))
        return total / (2 * weights.sum(0))
