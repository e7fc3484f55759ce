"""Run one detector over a recording, a part at a time, and write what it finds."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn
from tqdm import tqdm

from unfold.data.recordings import Recording
from unfold.errors import require
from unfold.evaluation.metrics import tally
from unfold.evaluation.thresholds import best_threshold, decision_scores, threshold_for_false_alarms
from unfold.evaluation.totals import Totals
from unfold.frames import Detection, Frames
from unfold.frontend.attached import is_calibrated
from unfold.frontend.diagnosis import Diagnosis
from unfold.frontend.failures import count_failures, report_failures
from unfold.io.writers import Arrays, result_arrays, write_arrays


@dataclass(frozen=True)
class FileJob:
    detector: nn.Module
    file: Recording
    device: torch.device

    def detections(self, recording: Recording) -> Iterator[tuple[Frames, Detection]]:
        for frames in (part.to(self.device) for part in recording.parts()):
            with recording.job(), torch.no_grad():
                found = recording.units.run(self.detector, frames)
            yield frames, found

    def threshold(self, rate: float | None, labelled: Recording | None) -> float | None:
        """For a false-alarm rate or for the fewest errors; None leaves the detector's own."""
        if labelled is not None:
            labelled.require_apart(self.file)
            score, active = map(
                torch.cat, zip(*(decision_scores(*each) for each in self.detections(labelled)), strict=True)
            )
            return best_threshold(score, active) if rate is None else threshold_for_false_alarms(score, rate, active)
        if rate is None:
            return None
        calibrated = getattr(self.detector, "calibrated", False)
        require(calibrated, "false_alarm needs validation_input=FILE, or a structured detector")
        scores = [found.score for _, found in self.detections(self.file)]
        return threshold_for_false_alarms(torch.cat(scores), rate)

    def write(self, output: Path, threshold: float | None, top: int | None, estimate: bool, index_base: int) -> Totals:
        """The totals are empty unless the file has the truth."""
        totals, diagnosis = Totals(1), Diagnosis(is_calibrated(self.detector))

        def parts() -> Iterator[Arrays]:
            with tqdm(total=len(self.file), unit="frame", leave=False, delay=2, disable=None) as bar:
                for frames, found in self.detections(self.file):
                    diagnosis.add(frames, found)
                    found = found if threshold is None else found.at_threshold(threshold)
                    found = found if top is None else found.top(top)
                    totals.failures += count_failures(frames, found)
                    if frames.active is not None:
                        totals.add_clusters(
                            tally(frames, found).flatten(1).numpy(force=True), len(frames), frames.groups
                        )
                    bar.update(len(frames))
                    yield result_arrays(found, estimate and output.suffix.lower() != ".csv", index_base)

        write_arrays(output, len(self.file), parts(), {"index_base": index_base})
        report_failures("the detector", totals.failures[0], len(self.file))
        diagnosis.report()
        return totals
