"""`detect` and `trace`: run a detector on a user's frames, and say what went wrong."""

from collections.abc import Callable

from unfold.frames import Detection, Frames
from unfold.frontend.attached import is_calibrated
from unfold.frontend.diagnosis import Diagnosis, has_equal_columns
from unfold.frontend.failures import count_failures, report_failures
from unfold.frontend.scaling import Levels, Units

NOTICED_SHARE = 0.1  # of the frames flagged: a clean link stays below it


def detect(detector: Callable[[Frames], Detection], frames: Frames) -> Detection:
    """Run a detector on frames in any units. Frames near unit scale reach it untouched.

    A notice says if the detector failed outright, or if many frames are flagged as `misfit`.
    """
    frames.check_values()
    found = Units.of(Levels.of(frames), frames).run(detector, frames)
    report_failures("the detector", count_failures(frames, found), len(frames))
    if (found.misfit is not None and found.misfit.float().mean() > NOTICED_SHARE) or has_equal_columns(frames.codebook):
        diagnosis = Diagnosis(is_calibrated(detector))
        diagnosis.add(frames, found)
        diagnosis.report()
    return found


def trace(detector: Callable[[Frames], Detection], frames: Frames) -> list[Detection]:
    """As `detect`, but the detection after each layer, with no early stop."""
    frames.check_values()
    return Units.of(Levels.of(frames), frames).trace(detector, frames)
