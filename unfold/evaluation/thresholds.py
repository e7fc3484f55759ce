"""Activity thresholds from scores. Give these validation frames, and never the frames that will be scored."""

import math

import torch
from torch import Tensor

from unfold.errors import check_number, require
from unfold.frames import Detection, Frames


def decision_scores(frames: Frames, found: Detection) -> tuple[Tensor, Tensor]:
    """The score behind each decision, which for a per-group detector is each group's, and the matching truth."""
    assert frames.active is not None
    score = found.score[..., None] if found.group_score is None else found.group_score
    return score, frames.active[..., None].expand_as(score)


def threshold_for_false_alarms(score: Tensor, rate: float, active: Tensor | None = None) -> float:
    """The lowest threshold at which at most `rate` of the silent devices are declared active.

    With `active`, the truth of validation frames, false alarms are counted. Without it they are the expected ones,
    which is right only if `score` is a calibrated probability, as the structured detectors' is.
    """
    check_number("false_alarm", rate, 0, 1)
    scores, order = score.detach().flatten().double().sort(descending=True)
    silent = 1 - scores if active is None else (~active).flatten()[order].double()
    require(
        active is None or rate * silent.sum() >= 1,
        f"false_alarm={rate:g} is finer than {int(silent.sum())} silent devices can show: use more validation frames",
    )
    allowed = int((silent.cumsum(0) <= rate * silent.sum()).sum())
    return float(scores[allowed]) if allowed < len(scores) else 0.0


def best_threshold(score: Tensor, active: Tensor) -> float:
    """The threshold with the fewest misses plus false alarms, in the middle of its gap between two scores."""
    values, position = score.detach().flatten().double().unique(return_inverse=True)
    change = torch.zeros_like(values).index_add_(0, position, active.flatten().double() * 2 - 1)
    errors = torch.cat([change.new_zeros(1), change.cumsum(0)])  # less a constant, with the i lowest values rejected
    ties = (errors == errors.min()).nonzero()[:, 0]
    rejected = int(ties[len(ties) // 2])
    if rejected in (0, len(values)):
        return float(values[-1]) if rejected else float(values[0]) - 1
    below, above = float(values[rejected - 1]), float(values[rejected])
    middle = float(torch.tensor((below + above) / 2, dtype=score.dtype))  # as the comparison will round it
    return middle if middle < above and math.isfinite(middle) else below
