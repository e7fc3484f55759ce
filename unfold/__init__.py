"""Joint activity and blind information detection, exact or trained.

`__all__`, `layers`, `frontend`, `link` and `prach` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from unfold import frontend as frontend
    from unfold import layers as layers
    from unfold import link as link
    from unfold import prach as prach
    from unfold.adaptation import adapt
    from unfold.catalogue import load_detector, load_scenario, save_detector
    from unfold.data.recordings import load_frames
    from unfold.data.simulation import simulate
    from unfold.errors import InputError
    from unfold.evaluation.compare import evaluate
    from unfold.evaluation.metrics import measure
    from unfold.evaluation.results import Results
    from unfold.evaluation.thresholds import threshold_for_false_alarms
    from unfold.frames import Detection, Frames
    from unfold.frontend.detection import detect, trace
    from unfold.io.writers import save_frames
    from unfold.link.scenario import Scenario
    from unfold.training.run import train
else:
    # Names resolve on first use, so that `unfold --help` does not wait for torch.
    _HOMES = {
        "adaptation": ("adapt",),
        "catalogue": ("load_detector", "load_scenario", "save_detector"),
        "frontend.detection": ("detect", "trace"),
        "errors": ("InputError",),
        "evaluation.compare": ("evaluate",),
        "evaluation.metrics": ("measure",),
        "evaluation.results": ("Results",),
        "evaluation.thresholds": ("threshold_for_false_alarms",),
        "frames": ("Detection", "Frames"),
        "io.writers": ("save_frames",),
        "link.scenario": ("Scenario",),
        "data.recordings": ("load_frames",),
        "data.simulation": ("simulate",),
        "training.run": ("train",),
    }

    def __getattr__(name: str) -> object:
        if name in ("frontend", "layers", "link", "prach"):
            return import_module(f"unfold.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"unfold.{home}"), name)
        raise AttributeError(f"module 'unfold' has no attribute {name!r}")


__all__ = [
    "Detection",
    "Frames",
    "InputError",
    "Results",
    "Scenario",
    "adapt",
    "detect",
    "evaluate",
    "load_detector",
    "load_frames",
    "load_scenario",
    "measure",
    "save_detector",
    "save_frames",
    "simulate",
    "threshold_for_false_alarms",
    "trace",
    "train",
]


def __dir__() -> list[str]:
    return __all__
