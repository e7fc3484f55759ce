"""95% confidence intervals from independent clusters of frames, within which errors may bunch in any way."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

TAIL = 0.025
UNSEEN_BUNCH = 4  # a few lone errors cannot show that errors never bunch, so the upper end allows for one such bunch
# A few codebooks cannot show how much codebooks differ. They are taken to differ by this share, for error counts and
# for other means, with the weight of this many more codebooks.
COUNT_SPREAD, MEAN_SPREAD, PRIOR_CLUSTERS = 0.2, 0.03, 8
UNSEEN_DISAGREEMENTS = 1  # between two detectors, which keeps a ratio of equal counts from looking exact

Pair = tuple[int, int]  # the positions of a rate's numerator and denominator


@dataclass(frozen=True)
class Estimate:
    """`value` is None where no error was seen. A rate's `high` is then a bound, if its `decisions` are independent."""

    value: float | None
    low: float
    high: float
    decisions: int | None = None

    def __format__(self, spec: str) -> str:
        if self.value is not None:
            return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"
        if self.decisions is not None:
            return f"no errors in {self.decisions} decisions: below {self.high:{spec}} if errors are independent"
        if math.isfinite(self.high):
            return f"< {self.high:{spec}}"
        return f"> {self.low:{spec}}" if self.low else "undefined"


def no_errors(decisions: float) -> Estimate:
    """The rule of three. If errors came in bunches of b, the bound would be b times as high."""
    return Estimate(None, 0.0, -math.expm1(math.log(2 * TAIL) / max(decisions, 1)), round(decisions))


class Moments:
    """Running first and second moments of a vector per cluster. Ratios are of its sums at two positions.

    `by_frame` can hold the same sums with each frame as a cluster. They steady the variance of a short run.
    """

    def __init__(self, size: int) -> None:
        self.clusters = 0
        self.sums = np.zeros(size)
        self.products = np.zeros((size, size))
        self.by_frame: Moments | None = None

    def add(self, clusters: np.ndarray) -> None:
        for cluster in clusters:
            self.clusters += 1
            self.sums += cluster
            self.products += np.outer(cluster, cluster)

    def rate(self, top: int, bottom: int, most: float = 1.0, event: float = 0.0) -> Estimate:
        """A gamma interval on the effective error count: the number of independent errors with this relative variance.

        `event` is the least that one error adds to the top, and keeps the variance from falling below binomial. It is
        zero for a mean that counts nothing.
        """
        if self.sums[top] == 0:
            return no_errors(self.sums[bottom])
        value = float(self.sums[top] / self.sums[bottom])
        if not self._freedom() or not math.isfinite(value):
            return Estimate(value, 0.0, most)
        variance = self._variance((top, bottom), event) * (stdtrit(self._freedom(), TAIL) / ndtri(TAIL)) ** 2
        # The upper end is that of Fay and Feuer: as if one more bunch had been seen, and a large one.
        bunch = max(2 * variance, UNSEEN_BUNCH * event / self.sums[top]) if event else variance
        scale = (variance + bunch**2) / (1 + bunch)
        wary = variance * (1 + variance / 2)  # one or two bunches say little of their own size
        low, high = gammaincinv(1 / wary, TAIL) * wary, gammaincinv((1 + bunch) / scale, 1 - TAIL) * scale
        return Estimate(value, float(value * low), float(min(value * high, most)))

    def paired_ratio(self, first: Pair, second: Pair, event: float = 1.0) -> Estimate:
        """One rate over another on the same clusters, from their own intervals and their correlation (MOVER)."""
        above, below = (self.rate(*pair, math.inf, event) for pair in (first, second))
        if above.value is None or below.value is None:
            unseen = -math.log(TAIL) * UNSEEN_BUNCH * event / self.sums[first[1]]
            high = unseen / below.low if below.low else math.inf
            return Estimate(None, above.low / unseen if unseen else 0.0, high)
        value = above.value / below.value
        if not above.low or not below.low:
            return Estimate(value, 0.0, math.inf)
        variances = [self._variance(pair, event) for pair in (first, second)]
        correlation = np.clip(self._pooled(first, second) / math.sqrt(math.prod(variances)), -1, 1)
        bunch = min(max(variances), UNSEEN_BUNCH * event / min(self.sums[[first[0], second[0]]]) or math.inf)
        correlation /= 1 + UNSEEN_DISAGREEMENTS * bunch**2 / max(variances) if correlation > 0 else 1

        # What the two share cancels, but for the difference between their deviations.
        gap = (stdtrit(self._freedom(), TAIL) * (math.sqrt(variances[0]) - math.sqrt(variances[1]))) ** 2

        def reach(one: float, other: float) -> float:
            apart = math.log(one) ** 2 + math.log(other) ** 2
            return math.exp(min(math.sqrt(max((1 - correlation) * apart + correlation * gap, 1e-18)), 700))

        low = value / reach(above.value / above.low, below.high / below.value)
        return Estimate(value, low, value * reach(above.high / above.value, below.value / below.low))

    def _freedom(self) -> int:
        if self.by_frame is None:
            return self.clusters - 1
        return min(self.clusters - 1 + PRIOR_CLUSTERS, self.by_frame.clusters - 1)

    def _variance(self, pair: Pair, event: float) -> float:
        """Of the logarithm of a rate."""
        variance = self._pooled(pair, pair, COUNT_SPREAD if event else MEAN_SPREAD)
        within = self.by_frame._covariance(pair, pair) if self.by_frame else 0.0
        return max(variance, within, event * (1 / self.sums[pair[0]] - 1 / self.sums[pair[1]]), 1e-15)

    def _pooled(self, first: Pair, second: Pair, spread: float = 0.0) -> float:
        between = self._covariance(first, second)
        if self.by_frame is None:
            return between
        prior = self.by_frame._covariance(first, second) + spread**2 / self.clusters
        return (PRIOR_CLUSTERS * prior + (self.clusters - 1) * between) / (PRIOR_CLUSTERS + self.clusters - 1)

    def _covariance(self, first: Pair, second: Pair) -> float:
        """Of the logarithms of two rates, by the delta method."""
        left, right = (np.array([1, -1]) / self.sums[list(pair)] for pair in (first, second))
        scatter = float(left @ self.products[np.ix_(first, second)] @ right)
        return scatter * self.clusters / (self.clusters - 1) if self.clusters > 1 else 0.0
