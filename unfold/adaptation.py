"""`adapt`: learn a receiver from its own frames, and put its calibration before a detector."""

import copy
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfold.catalogue import load_detector
from unfold.data.recordings import Recording, file_options
from unfold.detectors.binding import at_rest
from unfold.errors import check_int, require
from unfold.frames import Frames
from unfold.frontend.attached import search_of, with_front_end
from unfold.frontend.calibration import ReceiverCalibration
from unfold.frontend.covariance import Fit
from unfold.frontend.scaling import Levels
from unfold.frontend.static_impairments import LEAST_FRAMES, StaticImpairments

ROUNDS = 3  # of detecting and estimating the noise, on a receiver whose noise is not as stated
MOST_ENTRIES = 2**23  # of Y or of Σ, in the frames that are held


def adapt(
    detector: nn.Module | str,
    data: Frames | str | Path,
    frames: int = 512,
    *,
    report: Callable[[str], None] | None = print,
    **options: Any,
) -> Any:
    """A copy of any detector, which first undoes what all the frames of this receiver share. No labels are used.

    That is a mean such as DC, I/Q imbalance, dead antennas and lost samples, each antenna's noise and phase, and the
    noise's colour and level.

    Args:
        detector: a module or a name.
        data: frames of the receiver, or their file.
        frames: at most so many are read, from all over the data.
        report: takes a line for each thing found; None for silence.
        options: how to read a file, as for `load_frames`.
    """
    check_int("frames", frames, LEAST_FRAMES)
    require(isinstance(detector, nn.Module | str), f"adapt needs a module or a name, not {type(detector).__name__}")
    own = load_detector(detector) if isinstance(detector, str) else copy.deepcopy(detector)
    calibration, lines = learn_calibration(Recording(data, file_options(options)).sample(frames), search_of(own))
    if report is not None:
        for line in lines:
            report(line)
    return at_rest(with_front_end(own, {}, calibration))


@torch.no_grad()
def learn_calibration(stream: Iterable[Frames], search: Mapping[str, Any]) -> tuple[ReceiverCalibration, list[str]]:
    """The calibration, and what was found in words. `auto` finds the devices, whichever detector it is for."""
    parts = _held(stream)
    together = parts[0].but(**{name: torch.cat([getattr(each, name) for each in parts]) for name in ("y", "noise_var")})
    count = len(together)
    require(count >= LEAST_FRAMES, f"adapt needs at least {LEAST_FRAMES} frames that are not all zeros, not {count}")
    static, detector = StaticImpairments.of(together), load_detector("auto", interference=False, **search)
    levels = Levels.of(together.but(y=together.y - static.mean))
    amplitude = 1.0 if levels.near_unit(together.devices) else float(levels.amplitude(together.devices).median())
    for _ in range(ROUNDS):
        seen = [static.calibration(amplitude).apply_to(part) for part in parts]
        found = [detector(part) for part in seen]
        fit = Fit.cat([Fit.of(*each) for each in zip(seen, found, strict=True)])
        static = static.with_noise(fit)
        if static.level == 1 and not static.uneven_noise:
            break
    static = static.with_phases(fit, torch.cat([each.active.sum(1) for each in found]))
    lines = list(static.lines()) or ["nothing that lasts from frame to frame is wrong"]
    return static.calibration(amplitude), [f"In {count} frames:", *(f"  {line}" for line in lines)]


def _held(stream: Iterable[Frames]) -> list[Frames]:
    """Each part may have a codebook of its own."""
    parts: list[Frames] = []
    for part in stream:
        if (some := part.y.flatten(1).any(1)).any():
            parts.append(part.blind().but(gains=None)[some].to("cpu", torch.complex128))
        count, rows = sum(map(len, parts)), part.y.shape[1]
        if count >= LEAST_FRAMES and count * rows * part.groups * max(rows, part.antennas) > MOST_ENTRIES:
            break
    require(parts, "adapt needs frames that are not all zeros")
    return parts
