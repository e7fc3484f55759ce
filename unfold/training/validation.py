"""Score a detector on the fixed validation set, and fit its last threshold there."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from unfold.detectors.amp.settings import Setting
from unfold.evaluation.metrics import METRICS, tally
from unfold.evaluation.thresholds import best_threshold, decision_scores
from unfold.frames import Frames
from unfold.frontend.attached import unwrapped
from unfold.frontend.failures import count_failures
from unfold.frontend.scaling import Units

SHOWN = ("ader", "ber", "nmse")
FLOORS = (1e-3, 1e-2, 1e-3)  # keep a batch without errors from deciding the score
TOLERATED_DEVIATIONS = 2  # of the difference between two error counts


@dataclass(frozen=True)
class Validation:
    rates: dict[str, float]  # each of SHOWN that the truth allows, over all the frames
    frames: int
    score: float  # of `compute_score`
    decision_count: float  # frames times devices
    diverged_count: int  # of the frames
    threshold: float | None = None  # the last layer's, if these are the results at a fitted one

    @property
    def summary(self) -> dict[str, float]:
        return self.rates | {"score": self.score}

    def is_acceptable(self, start: Mapping[str, float]) -> bool:
        """Whether it diverges no more than the `start`, and its ADER is not significantly above the start's."""
        start_diverged = start.get("diverged", 0)
        nmse_limit = math.inf if start_diverged else max(1, start.get("nmse", 1))  # an estimate of zero has 1
        if self.diverged_count > start_diverged or not self.rates.get("nmse", 0) <= nmse_limit:
            return False
        deviation = math.sqrt((self.rates["ader"] + start["ader"]) / self.decision_count)
        return self.rates["ader"] <= start["ader"] + TOLERATED_DEVIATIONS * deviation


def format_rates(summary: Mapping[str, float]) -> str:
    return ", ".join(f"{key.upper()} {value:.3g}" for key, value in summary.items() if key in SHOWN)


def compute_score(sums: Tensor) -> float:
    """The mean over batches of ln ADER + ln BER + ln NMSE, so that easy and hard batches weigh alike.

    `sums` is batches×metrics×2, as `tally` gives for frames.
    """
    score = float((_compute_ratios(sums) + torch.tensor(FLOORS)).log().sum(1).mean())
    return score if math.isfinite(score) else math.inf


@torch.no_grad()
def validate(detector: nn.Module, batches: list[Frames]) -> Validation:
    """With any learned threshold fitted to the fewest errors, if that improves the score. No weight changes."""
    unfitted, scores, truth = _run_batches(detector, batches)
    if _get_learned_threshold(detector) is None or not unfitted.rates["ader"]:
        return unfitted
    threshold = best_threshold(scores, truth)
    with use_threshold(detector, threshold):
        fitted = replace(_run_batches(detector, batches)[0], threshold=threshold)
    return fitted if fitted.score < unfitted.score else unfitted


@contextmanager
def use_threshold(detector: nn.Module, threshold: float | None) -> Iterator[None]:
    """Within the block, the last layer decides at `threshold`. Training goes on from the weights as they were."""
    setting = _get_learned_threshold(detector)
    if setting is None or setting.raw is None or threshold is None:
        yield
        return
    learned = setting.raw.detach().clone()
    setting.assign_last(threshold)
    try:
        yield
    finally:
        setting.raw.data.copy_(learned)


@torch.no_grad()
def compute_layer_rates(detector: nn.Module, batches: list[Frames]) -> dict[str, list[float]]:
    """Each of SHOWN after each layer."""
    tallies = [
        torch.stack([tally(frames, detection).sum(0).cpu() for detection in Units().trace(detector, frames)])
        for frames in batches
    ]
    depth = max(map(len, tallies))  # the members of `auto` differ in depth
    sums = sum(torch.cat([layers[:1].expand(depth - len(layers), -1, -1), layers]) for layers in tallies)
    return dict(zip(SHOWN, _compute_ratios(torch.as_tensor(sums)).T.tolist(), strict=True))


def _run_batches(detector: nn.Module, batches: list[Frames]) -> tuple[Validation, Tensor, Tensor]:
    """The result, and then the score and the truth of every decision."""
    tallies, scores, truth, diverged_count = [], list[Tensor](), list[Tensor](), 0
    for frames in batches:
        detection = Units().run(detector, frames)
        tallies.append(tally(frames, detection).sum(0).cpu())
        diverged_count += count_failures(frames, detection)[0]
        for column, values in zip((scores, truth), decision_scores(frames, detection), strict=True):
            column.append(values.flatten())
    sums = torch.stack(tallies)
    rates = dict(zip(SHOWN, _compute_ratios(sums.sum(0)).tolist(), strict=True))
    if batches[0].signal is None:
        del rates["nmse"]
    if all(frames.index is None for frames in batches):
        del rates["ber"]
    decision_count = float(sum(len(frames) * frames.devices for frames in batches))
    validation = Validation(rates, sum(map(len, batches)), compute_score(sums), decision_count, diverged_count)
    return validation, torch.cat(scores), torch.cat(truth)


def _get_learned_threshold(detector: nn.Module) -> Setting | None:
    setting = getattr(unwrapped(detector), "threshold", None)
    return setting if isinstance(setting, Setting) and setting.raw is not None and setting.raw.requires_grad else None


def _compute_ratios(sums: Tensor) -> Tensor:
    shown = sums[..., [METRICS.index(name) for name in SHOWN], :]
    return shown[..., 0] / shown[..., 1].clamp_min(1e-30)
