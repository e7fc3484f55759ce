"""What is compared: the points of a sweep, and the detectors."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from unfold.adaptation import learn_calibration
from unfold.errors import require
from unfold.evaluation.candidates import Candidate
from unfold.evaluation.sources import FrameSource, Simulated, block_count
from unfold.evaluation.totals import StoppingRule
from unfold.frontend.attached import search_of, with_front_end
from unfold.frontend.calibration import ReceiverCalibration
from unfold.reuse.identity import canonical


@dataclass(frozen=True)
class Point:
    settings: Mapping[str, Any]  # what sets it apart in the sweep
    test: FrameSource
    validation: FrameSource | None


@dataclass(frozen=True)
class Study:
    points: Sequence[Point]
    candidates: Sequence[Candidate]
    rule: StoppingRule
    mode: str
    device: torch.device
    by_layer: bool = False
    _calibrations: dict[Any, ReceiverCalibration] = field(default_factory=dict, compare=False)
    _adapted_candidates: dict[Any, Candidate] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for known_gains in {point.test.known_gains for point in self.points}:
            titles = [candidate.title(known_gains) for candidate in self.candidates]
            for title in titles:
                require(titles.count(title) == 1, f"detectors lists {title} twice: give one of them a label")
        for candidate in self.candidates:
            require(
                not candidate.needs_validation or all(point.validation for point in self.points),
                f"{candidate.label} sets its threshold on validation frames: give validation_input=FILE or a threshold",
            )
            require(
                not candidate.adapt or all(point.validation for point in self.points),
                f"{candidate.label} adapts on validation frames: give validation_input=FILE",
            )
            sources = [source for point in self.points for source in (point.test, point.validation) if source]
            require(
                not candidate.gains or all(isinstance(each, Simulated) or each.known_gains for each in sources),
                f"{candidate.label} is to be told the gains, but the frames have none: name them with names.gains=NAME",
            )

    def candidates_at(self, point: int) -> list[Candidate]:
        """Those that adapt share the calibration that this point's validation frames show."""
        return [self._adapted(each, point) if each.adapt else each for each in self.candidates]

    def _adapted(self, candidate: Candidate, point: int) -> Candidate:
        source, search = self.points[point].validation, search_of(candidate.detector)
        assert source is not None
        if (key := (point, *search.values())) not in self._calibrations:
            self._calibrations[key] = learn_calibration(map(source.block, range(block_count(source))), search)[0]
        if (own := (*key, candidate.title(source.known_gains))) not in self._adapted_candidates:
            detector = with_front_end(copy.deepcopy(candidate.detector), {}, self._calibrations[key])
            self._adapted_candidates[own] = replace(candidate, detector=detector.to(self.device))
        return self._adapted_candidates[own]

    def describe(self) -> dict[str, Any]:
        """Everything that the counts depend on."""
        tuned = any(candidate.needs_validation or candidate.adapt for candidate in self.candidates)
        return canonical(
            {
                "points": [point.test.describe() for point in self.points],
                "validation": [point.validation.describe() for point in self.points if tuned and point.validation],
                "detectors": [candidate.describe() for candidate in self.candidates],
                "mode": self.mode,
                "by_layer": self.by_layer,
                **asdict(self.rule),
            }
        )
