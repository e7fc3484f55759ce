"""`auto`: the structured detector that suits the frames' shape."""

from typing import Any

from unfold.detectors.base import Detector
from unfold.errors import require
from unfold.frames import Detection, Frames
from unfold.support.notices import notice_once

MEMBERS = ("stf_structured", "ae_structured")
MANY_ANTENNAS = 16
ARRAY_KEYS, SHARED_KEYS = ("array", "array_rows"), ("threshold", "max_offset", "fractional_delays", "interference")
MEMBERS_OWN = ("rounds", "keep", "limits", "layer", "layers", "shared")


class Auto(Detector):
    """`ae_structured` finds structure across the antennas, and `stf_structured` across the groups.

    So `auto` takes the first from 16 antennas up, or where a frame has more antennas than groups, and otherwise the
    second. A notice says which. The catalogue builds the two, with the options given to `auto`.
    """

    uses_gains = calibrated = True

    def __init__(self, stf_structured: Detector, ae_structured: Detector, mode: str = "fast") -> None:
        super().__init__(mode, per_group=False)
        self.stf_structured, self.ae_structured = stf_structured, ae_structured

    @staticmethod
    def choice(antennas: int, groups: int) -> str:
        return "ae_structured" if antennas >= MANY_ANTENNAS or antennas > groups else "stf_structured"

    def member(self, frames: Frames) -> Detector:
        name = self.choice(frames.antennas, frames.groups)
        notice_once(self, f"auto chose {name}, for M={frames.antennas} and G={frames.groups}")
        if name != "ae_structured" and self.array is not None:
            notice_once(self, f"array={self.array} has no effect where auto runs {name}")
        return getattr(self, name)

    def _see(self, frames: Frames) -> Detection:
        return self.member(frames)(frames)

    def _see_layers(self, frames: Frames) -> list[Detection]:
        return self.member(frames).trace(frames)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.ae_structured, name) if name in (*SHARED_KEYS, *ARRAY_KEYS) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """An option goes to the members that have it."""
        require(name not in MEMBERS_OWN, f"auto has no {name} of its own: set that of stf_structured or ae_structured")
        if name in ARRAY_KEYS or name in SHARED_KEYS:
            for member in MEMBERS[name in ARRAY_KEYS :]:
                setattr(getattr(self, member), name, value)
        else:
            super().__setattr__(name, value)
