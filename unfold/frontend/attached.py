"""Put the front end around a detector, as its options ask.

    Y ── calibration ── interference mitigation ── delay and offset search ── goodness of fit ── detector

A `Detector` keeps its class, attributes and weights, and is wrapped anew in each call. Any other module becomes the
`inner` of one.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unfold.detectors import binding
from unfold.detectors.auto import Auto
from unfold.detectors.base import Bare, Detector, Surroundings
from unfold.errors import check_flag, require
from unfold.frames import Detection, Frames
from unfold.frontend.calibration import Calibration, ReceiverCalibration
from unfold.frontend.dictionary import Dictionary, Whitened
from unfold.frontend.goodness_of_fit import GoodnessOfFit
from unfold.frontend.mitigation import InterferenceMitigation
from unfold.frontend.search import DelayOffsetSearch
from unfold.support.targets import get_signature

OPTIONS: dict[str, Any] = {"max_offset": None, "fractional_delays": False, "interference": False}
TRAITS = ("reference", "needs_validation", "calibrated", "one_codebook", "one_copy")  # what a class says of itself


class FrontEnd(Surroundings):
    def prepare(self, detector: Detector) -> None:
        if _is_ours(detector):
            detector._modules["site"] = None  # the name of its `ReceiverCalibration`, in checkpoints too
        if not isinstance(detector, Auto):
            _options(detector).update(OPTIONS)

    def make_room(self, detector: Detector, weights: Mapping[str, Tensor], prefix: str) -> None:
        if calibration_of(detector) is None and (stored := ReceiverCalibration.stored(weights, prefix)) is not None:
            detector._modules["site"] = stored.to(detector.precision.device)

    def wrap(self, detector: Detector, frames: Frames) -> Any:
        wrapped, calibration = Bare(detector), calibration_of(detector)
        if not isinstance(detector, Auto):  # whose members have front ends of their own
            wrapped = _with_stages(detector, frames, calibration is not None or isinstance(frames, Whitened))
        return wrapped if calibration is None else Calibration(wrapped, calibration)

    def codebook(self, detector: Detector, frames: Frames) -> Tensor:
        return Dictionary.of(frames, **search_of(detector)).matrix


def _with_stages(detector: Detector, frames: Frames, whitened: bool) -> Any:
    changed, fixed = changed_options(detector), detector.one_codebook
    wrapped: Any = GoodnessOfFit(Bare(detector)) if detector.checks_fit else Bare(detector)
    if changed or frames.guard or whitened:
        learning = detector.training and torch.is_grad_enabled() and any(p.requires_grad for p in detector.parameters())
        only_grid = fixed or learning
        wrapped = DelayOffsetSearch(wrapped, **search_of(detector), one_copy=detector.one_copy, only_grid=only_grid)
    if changed.get("interference"):
        look = "max_offset" not in changed and not fixed
        wrapped = InterferenceMitigation(wrapped, offset_search=wrapped.reaching if look else None)
    return wrapped


def _is_ours(detector: object) -> bool:
    return type(detector).__module__.startswith("unfold.")


def _options(detector: object) -> dict[str, Any]:
    """Where they are kept: as attributes of our own detectors. In a user's class such a name is that class's own."""
    return vars(detector) if _is_ours(detector) else vars(detector).setdefault("_front_end", {})


def changed_options(detector: object) -> dict[str, Any]:
    own = detector.ae_structured if isinstance(detector, Auto) else detector
    held = _options(own) if isinstance(own, Detector) else {}
    return {key: held[key] for key, usual in OPTIONS.items() if held.get(key, usual) != usual}


def search_of(detector: object) -> dict[str, Any]:
    """The options of its search for delays and offsets."""
    return {key: (OPTIONS | changed_options(detector))[key] for key in ("max_offset", "fractional_delays")}


def calibration_of(detector: object) -> ReceiverCalibration | None:
    held = detector._modules.get("site") if isinstance(detector, nn.Module) else None
    return held if isinstance(held, ReceiverCalibration) else None


def is_calibrated(detector: object) -> bool:
    return calibration_of(detector) is not None


def with_front_end(detector: Any, options: Mapping[str, Any], calibration: ReceiverCalibration | None = None) -> Any:
    """The detector with these options and any calibration, as the `inner` of another if need be."""
    check_flag("interference", options.get("interference", False))
    DelayOffsetSearch(None, options.get("max_offset"), options.get("fractional_delays", False))  # checks the others
    if not (isinstance(detector, Detector) and type(detector).forward is Detector.forward):
        if calibration is None and OPTIONS | dict(options) == OPTIONS:
            return detector
        detector = AsDetector(detector)
    for part in detector.children() if isinstance(detector, Auto) else [detector]:
        if isinstance(part, Detector):
            _options(part).update(options)
    if calibration is not None:
        taken = detector._modules.get("site") is not None and not is_calibrated(detector)
        require(not taken, "a detector that is adapted needs the name `site`: give your own part another")
        detector._modules["site"] = calibration
    return detector


def option_keys(make: Callable[..., Any]) -> set[str]:
    """The options that go to the front end, and not to a class whose constructor names them itself."""
    return OPTIONS.keys() - get_signature(make).parameters.keys()


class AsDetector(Detector):
    """Any module or function, as `inner`. It gets the same precision as it would alone."""

    def __init__(self, inner: Any) -> None:
        super().__init__("fast", per_group=False)
        self.inner, self.uses_gains = inner, getattr(inner, "uses_gains", True)
        vars(self).update({key: getattr(inner, key) for key in TRAITS if hasattr(inner, key)})
        self.training = getattr(inner, "training", False)

    def _see(self, frames: Frames) -> Detection:
        return checked(self.inner(_in_its_precision(self.inner, frames)), frames)

    def _bound(self) -> object:
        return self.inner

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        binding.bind_as_stored(self.inner, state_dict, f"{prefix}inner.")
        super()._load_from_state_dict(state_dict, prefix, *rest)


def unwrapped(detector: Any) -> Any:
    return detector.inner if isinstance(detector, AsDetector) else detector


def _in_its_precision(module: Any, frames: Frames) -> Frames:
    """That of a user's module's weights, as in training. A `Detector` sees to this itself."""
    if isinstance(module, Detector) or not isinstance(module, nn.Module):
        return frames
    held = (each for each in (*module.parameters(), *module.buffers()) if each.is_floating_point() or each.is_complex())
    weights = next(held, None)
    if weights is None:
        return frames
    return frames.to(torch.complex128 if weights.dtype.to_real() == torch.float64 else torch.complex64)


def checked(found: Any, frames: Frames) -> Detection:
    require(isinstance(found, Detection), f"a detector must return unfold.Detection, not {type(found).__name__}")
    found.check_shapes(frames)
    return found


Detector._surroundings = FrontEnd()
