"""Bring data in physical units to the scale that the detectors assume, and take the estimates back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfold.detectors import binding
from unfold.detectors.base import Detector
from unfold.detectors.scale import Scale, column_norms
from unfold.frames import Detection, Frames, power
from unfold.frontend.attached import AsDetector, checked, is_calibrated, unwrapped
from unfold.frontend.wrapper import Run, Wrapper
from unfold.support.notices import notice_once

NOMINAL_ACTIVITY = 0.1  # a rescaled frame has the power of this share of the devices, at unit channel gain
IDLE_SNR = 30.0  # and an idle one has the noise that those would have at 15 dB
IDLE_DEVIATIONS = 4.0  # of the noise's own power, within which a frame is idle
UNIT_NORMS, UNIT_POWERS, UNIT_NOISE = (0.7, 1.4), (0.1, 3.0), (1e-8, 1e4)  # the ranges that count as unit scale


class Levels(NamedTuple):
    """The power in a column of each frame: F float64."""

    received: Tensor
    noise: Tensor
    busy: Tensor  # whether it has more than its noise

    @classmethod
    def of(cls, frames: Frames) -> Self:
        y, noise_var = frames.y.detach().cpu(), frames.noise_var.detach().cpu()  # not every accelerator has float64
        received, noise = power(y.to(torch.complex128)).mean((1, 2)) * frames.length, noise_var.double() * frames.length
        return cls(received, noise, received > noise * (1 + IDLE_DEVIATIONS / y[0].numel() ** 0.5))

    def near_unit(self, devices: int) -> bool:
        """Judged by the median busy frame, so that neither the order nor any idle frames matter."""
        if not self.busy.any():
            return not self.received.any() or bool(UNIT_NOISE[0] < self.noise.median() < UNIT_NOISE[1])
        received, noise = self.received[self.busy].median(), self.noise[self.busy].median()
        return bool(received >= UNIT_POWERS[0] and received - noise <= UNIT_POWERS[1] * devices)

    def amplitude(self, devices: int) -> Tensor:
        level = self.received.where(self.busy, IDLE_SNR * self.noise)
        return (level / (NOMINAL_ACTIVITY * devices)).sqrt().where(level > 0, 1)


def unit_scale(frames: Frames) -> Scale:
    return Scale(Levels.of(frames).amplitude(frames.devices), _norms(frames.codebook))


class Scaling(Wrapper):
    """Automatic gain control: each frame is scaled by its own power, and Φ's columns to unit norm."""

    def around(self, run: Run, frames: Frames) -> list[Detection]:
        scale = unit_scale(frames)
        return [scale.restore(checked(found, frames)) for found in run(scale.apply(frames))]


@dataclass(frozen=True, eq=False)
class Units:
    """Whether some data is in `physical` units, and so needs `Scaling`. That is settled once for all its frames."""

    physical: bool = False

    @classmethod
    def of(cls, levels: Levels, frames: Frames) -> Self:
        """From the levels of all the data, and some of its frames."""
        return cls(physical=not (levels.near_unit(frames.devices) and _near_one(_norms(frames.codebook))))

    def wrap(self, detector: Callable[[Frames], Detection], frames: Frames) -> Detector | Scaling:
        own = detector if isinstance(detector, Detector) else AsDetector(detector)
        if not self.physical or keeps_its_units(detector, frames):
            return own
        notice_once(self, "rescaled Y and Phi's columns to unit scale, frame by frame; estimates are in your units")
        return Scaling(own)

    def run(self, detector: Callable[[Frames], Detection], frames: Frames) -> Detection:
        """Detect on the blinded frames. The estimate is in their own units."""
        return checked(self.wrap(detector, frames)(frames.blind()), frames)

    def trace(self, detector: Callable[[Frames], Detection], frames: Frames) -> list[Detection]:
        """The same after each layer, or just once if the detector has no layers."""
        return [checked(found, frames) for found in self.wrap(detector, frames).trace(frames.blind())]


def _norms(codebook: Tensor) -> Tensor:
    return column_norms(codebook.detach().cpu().to(torch.complex128))


def _near_one(norms: Tensor) -> bool:
    return bool(norms.min() > UNIT_NORMS[0] and norms.max() < UNIT_NORMS[1])


def keeps_its_units(detector: object, frames: Frames) -> bool:
    """A calibration has its own scale, and weights that were made for a Φ in other units need those."""
    inner = unwrapped(detector)
    own = binding.own_codebook(inner)
    in_other_units = (
        binding.holds_a_matrix(inner, frames.codebook.shape[1]) if own is None else not _near_one(_norms(own))
    )
    return is_calibrated(detector) or in_other_units
