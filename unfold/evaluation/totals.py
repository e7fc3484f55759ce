"""What one point of a sweep has counted so far, in memory that does not grow with the frames."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_int
from unfold.evaluation.intervals import Estimate, Moments, no_errors
from unfold.evaluation.metrics import METRICS, UNBOUNDED
from unfold.frontend.failures import FAILURES

# Even in log-odds up to 1; then past it, for scores that are sums of probabilities.
ROC_THRESHOLDS = torch.cat(
    [torch.linspace(-15, 15, 121).double().sigmoid(), torch.tensor([1.001, 1.01, 1.1, 1.5, 1.9])]
)
ROC_BINS = len(ROC_THRESHOLDS) + 1


def score_histogram(score: Tensor, active: Tensor) -> list[list[int]]:
    """The occupied bins and their counts. Silent devices take the first ROC_BINS bins, and active ones the rest."""
    bins = torch.bucketize(score.double().cpu().contiguous(), ROC_THRESHOLDS) + ROC_BINS * active.cpu()
    return [part.tolist() for part in bins.unique(return_counts=True)]


@dataclass(frozen=True)
class StoppingRule:
    """Stop a point once every detector has made `errors` activity errors, but not before `min_frames`."""

    errors: int | None
    min_frames: int

    def __post_init__(self) -> None:
        check_int("min_frames", self.min_frames)
        if self.errors is not None:
            check_int("errors", self.errors)


class Totals:
    def __init__(self, detectors: int) -> None:
        self.moments = Moments(detectors * len(METRICS) * 2)
        self.moments.by_frame = Moments(len(self.moments.sums))
        self.blocks = self.frames = 0
        self.groups = 1
        self.seconds = np.zeros(detectors)
        self.failures = np.zeros((detectors, len(FAILURES)), np.int64)
        self.histograms = np.zeros((detectors, 2 * ROC_BINS), np.int64)
        self.thresholds: list[Any] | None = None  # for each detector: None, one, or one for each layer
        self.layers: list[list[Totals]] = []  # each detector's totals after each layer, if they are counted

    def add(self, record: Mapping[str, Any]) -> None:
        """Take one journal record: a point's thresholds, or a block's counts."""
        if "thresholds" in record:
            self.thresholds = record["thresholds"]
            return
        sizes, layers = (record["frames"], record["groups"]), record.get("layers", [])
        self.add_clusters(np.array(record["clusters"]), *sizes, record.get("by_frame"))
        self.layers = self.layers or [[Totals(1) for _ in own] for own in layers]
        for total, counts in zip(chain(*self.layers), chain(*layers), strict=True):
            total.add_clusters(np.array(counts["clusters"]), *sizes, counts.get("by_frame"))
        self.blocks += 1
        self.seconds += record["seconds"]
        self.failures += np.array(record.get("failures", 0))
        for histogram, (bins, counts) in zip(self.histograms, record["scores"], strict=True):
            histogram[bins] += counts

    def add_clusters(self, clusters: np.ndarray, frames: int, groups: int, by_frame: Any = None) -> None:
        """Take the tallies of some independent clusters, which hold so many frames of so many groups in all.

        Each frame's own tallies, `by_frame`, are used for as long as every cluster has come with them.
        """
        self.moments.add(self._widened(clusters))
        if by_frame is None:
            self.moments.by_frame = None
        elif self.moments.by_frame is not None:
            self.moments.by_frame.add(self._widened(np.array(by_frame)))
        self.frames += frames
        self.groups = groups

    def _widened(self, clusters: np.ndarray) -> np.ndarray:
        """An older journal lacks the last metrics, which then count nothing."""
        own = clusters.reshape(len(clusters), len(self.seconds), -1)
        return np.pad(own, ((0, 0), (0, 0), (0, 2 * len(METRICS) - own.shape[2]))).reshape(len(clusters), -1)

    def count(self, detector: int, metric: str) -> float:
        return float(self.moments.sums[_position(detector, metric)[0]])

    def enough(self, rule: StoppingRule) -> bool:
        fewest = min(self.count(detector, "ader") for detector in range(len(self.seconds)))
        return rule.errors is not None and fewest >= rule.errors and self.frames >= rule.min_frames

    def rate(self, detector: int, metric: str) -> Estimate | None:
        """None if the truth cannot give this metric."""
        top, bottom = _position(detector, metric)
        if self.moments.sums[bottom] == 0:
            return None
        if metric in UNBOUNDED[2:] and self.moments.sums[top] == 0:
            return Estimate(0.0, 0.0, 0.0)
        if metric == "ber" and self.moments.sums[top] == 0:
            return no_errors(self._sending())
        return self.moments.rate(top, bottom, math.inf if metric in UNBOUNDED else 1.0, self._event(metric))

    def ratio(self, detector: int, reference: int, metric: str) -> Estimate | None:
        if self.rate(detector, metric) is None:
            return None
        return self.moments.paired_ratio(_position(detector, metric), _position(reference, metric), self._event(metric))

    def _event(self, metric: str) -> float:
        """The least that one error adds. A wrong index spoils at least half of one device's bits, on average."""
        if metric in UNBOUNDED:
            return 0.0
        if metric in ("misfit_rate", "wrong_delay_rate"):
            return 1.0
        return 1 / self.groups / (2 * max(self._sending() / self.frames, 1) if metric == "ber" else 1)

    def _sending(self) -> float:
        return float(self.moments.sums[_position(0, "miss_rate")[1]])

    def roc(self, detector: int) -> tuple[np.ndarray, np.ndarray, int, int]:
        """False alarms and misses at each of ROC_THRESHOLDS, then the numbers of silent and active devices."""
        silent, active = self.histograms[detector].reshape(2, -1).cumsum(1)
        return silent[-1] - silent[:-1], active[:-1], int(silent[-1]), int(active[-1])


def _position(detector: int, metric: str) -> tuple[int, int]:
    top = 2 * (detector * len(METRICS) + METRICS.index(metric))
    return top, top + 1
