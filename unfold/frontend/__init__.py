"""The receiver's front end: modules that wrap any detector, which need not know of them.

    Y ── Scaling ── Calibration ── InterferenceMitigation ── DelayOffsetSearch ── GoodnessOfFit ── detector

`__all__` is public. `attached` puts them around a `Detector` as its options ask, and `unfold.detect` adds the first.
"""

from unfold.frontend.calibration import Calibration
from unfold.frontend.goodness_of_fit import GoodnessOfFit
from unfold.frontend.mitigation import InterferenceMitigation
from unfold.frontend.scaling import Scaling
from unfold.frontend.search import DelayOffsetSearch
from unfold.frontend.wrapper import Wrapper

__all__ = ["Calibration", "DelayOffsetSearch", "GoodnessOfFit", "InterferenceMitigation", "Scaling", "Wrapper"]
