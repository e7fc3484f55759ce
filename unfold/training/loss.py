"""The loss: log NMSE, the activity's errors or cross-entropy, and the index's cross-entropy, over the layers."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from unfold.errors import check_flag, check_number
from unfold.evaluation.metrics import squared_distance
from unfold.frames import Detection, Frames

REFERENCE_DEVICES = 100  # the activity term is per this many devices, so a large K does not dilute it
WRONG_MARGIN_WEIGHT = 0.02  # leaves a gradient on a decision that is so wrong that its sigmoid has saturated
ACTIVITY_FLOOR, INDEX_FLOOR = 0.004, 0.02  # the least entropies that `balance` divides by


@dataclass(frozen=True)
class Loss:
    """`conf/train.yaml` explains the fields."""

    nmse: float
    activity: float
    index: float
    earlier_layers: float
    balance: bool
    soft_errors: float = 0.0

    def __post_init__(self) -> None:
        for key in ("nmse", "activity", "index", "earlier_layers", "soft_errors"):
            check_number(f"loss.{key}", getattr(self, key), 0)
        check_flag("loss.balance", self.balance)

    def __call__(self, frames: Frames, trace: list[Detection]) -> dict[str, Tensor]:
        """The last layer's terms, and the `total` over all the layers of the trace."""
        trace = trace if self.earlier_layers else trace[-1:]
        distinct = {id(found): found for found in trace}  # one detection can stand in for several layers
        energy = None if frames.signal is None else squared_distance(frames, None, per_group=False)
        terms_of = {key: self._terms(frames, found, energy) for key, found in distinct.items()}
        layers = [terms_of[id(found)] for found in trace]
        sums = [sum(terms.values()) for terms in layers]
        total = sums[-1] + self.earlier_layers * sum(sums[:-1]) / max(len(sums) - 1, 1)
        return {**layers[-1], "total": torch.as_tensor(total)}

    def _terms(self, frames: Frames, found: Detection, energy: Tensor | None) -> dict[str, Tensor]:
        assert frames.active is not None
        log_odds = found.score.logit(1e-6) if found.log_odds is None else found.log_odds
        truth = (frames.active if log_odds.ndim == 2 else frames.active[..., None].expand_as(log_odds)).to(log_odds)
        share = frames.devices / REFERENCE_DEVICES
        activity = binary_cross_entropy_with_logits(log_odds, truth) * share
        # The detector's own uncertainty measures how hard a batch is without reading the labels. Dividing by it keeps
        # hard batches from drowning easy ones, and leaves the probabilities calibrated.
        if self.balance:
            own_entropy = binary_cross_entropy_with_logits(log_odds.detach(), log_odds.detach().sigmoid()) * share
            activity = activity / (own_entropy + ACTIVITY_FLOOR)
        terms = {"activity": self.activity * activity}
        if self.soft_errors:
            wrong_margin = (1 - 2 * truth) * log_odds
            error_count = (wrong_margin.sigmoid() + WRONG_MARGIN_WEIGHT * softplus(wrong_margin)).sum((0, 1)).mean()
            terms["soft_errors"] = self.soft_errors * error_count.log1p()
        if energy is not None:
            error = squared_distance(frames, found.estimate, per_group=False)
            floor = frames.noise_var[:, None] * frames.y.shape[2] / 10 + 1e-12  # keeps a silent frame's ratio finite
            terms["nmse"] = self.nmse * ((error + floor) / (energy + floor)).log().mean()
        if found.index_log_prob is not None and frames.index is not None and frames.active.any():
            log_prob = found.index_log_prob[frames.active]
            # asinh tames the rare index that is confidently wrong, as an early layer's can be.
            index = (-log_prob.gather(2, frames.index[frames.active][..., None]) / 10).asinh().mean() * 10
            if self.balance:
                index = index / (-(log_prob.exp() * log_prob).sum(2).mean().detach() + INDEX_FLOOR)
            terms["index"] = self.index * index
        return terms
