"""Receiver calibration: undo the static impairments that all the frames of one receiver share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfold.detectors.scale import column_norms
from unfold.errors import require
from unfold.frames import Detection, Frames, power
from unfold.frontend.dictionary import Whitened
from unfold.frontend.wrapper import Run, Wrapper


class ReceiverCalibration(nn.Module):
    """Y ← T·(Y′ + β·Y′*)·A, with Y′ = Y − mean. Φ gets columns of unit norm, and σ² is multiplied by `noise`.

    A zero in A or a zero row of T stands for a dead antenna or a lost sample. Those entries get noise of variance σ²,
    the same in every frame, since every detector expects it there. The parts are complex, and stored as pairs of real
    numbers. They are in the receiver's own units.
    """

    PARTS = ("mean", "image", "time", "antennas", "noise")
    mean: Tensor  # R×C
    image: Tensor  # β, of I/Q imbalance: M
    time: Tensor  # T, which whitens the noise from sample to sample: R×R
    antennas: Tensor  # A, each antenna's scale and phase: M
    noise: Tensor  # one real number

    def __init__(self, **parts: Tensor) -> None:
        super().__init__()
        for name in self.PARTS:
            value = parts[name].detach()
            self.register_buffer(
                name, (torch.view_as_real(value.resolve_conj()) if value.is_complex() else value).double().clone()
            )

    @classmethod
    def stored(cls, weights: Mapping[str, Tensor], prefix: str = "") -> Self | None:
        """The calibration among a detector's weights, if they have one."""
        keys = {name: f"{prefix}site.{name}" for name in cls.PARTS}
        if not set(keys.values()) <= weights.keys():
            return None
        return cls(**{name: weights[key] for name, key in keys.items()})

    def part(self, name: str, like: Tensor) -> Tensor:
        return torch.view_as_complex(getattr(self, name).double().contiguous()).to(like)

    def apply_to(self, frames: Frames) -> Frames:
        """Φ is not yet put through T, which comes after each device's delay and offset."""
        y, sizes = frames.y, (*self.mean.shape[:2], len(self.antennas))
        require(
            (*y.shape[1:], frames.antennas) == sizes,
            "this detector was adapted to frames of {} samples, {} columns and {} antennas, and these differ".format(
                *sizes
            ),
        )
        time, antennas, noise_var = self.part("time", y), self.part("antennas", y), frames.noise_var * float(self.noise)
        y = (y - self.part("mean", y)).unflatten(2, (-1, frames.antennas))
        y = time @ ((y + self.part("image", y) * y.conj()) * antennas).flatten(2)
        lost = ~time.any(1)[:, None] | (antennas == 0).repeat(frames.groups)
        if lost.any():
            filling = torch.randn(lost.shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
            y = y + lost * filling.to(y) * noise_var.sqrt().to(y.real)[:, None, None]
        norms, gains = column_norms(frames.codebook), frames.gains
        if gains is not None:
            gains = gains * norms.square().view(frames.devices, -1).mean(1) * power(antennas[antennas != 0]).median()
        frames = frames.but(y=y, codebook=frames.codebook / norms, noise_var=noise_var, gains=gains, real=False)
        return frames if time.equal(torch.eye(len(time)).to(time)) else frames.but(Whitened, whitening=time)

    def restore(self, found: Detection, frames: Frames) -> Detection:
        """The estimate for the frames as they were given. That of a dead antenna is zero."""
        antennas = self.part("antennas", found.estimate).repeat(frames.groups)
        scale = antennas.reciprocal().where(antennas != 0, 0) / column_norms(frames.codebook).to(antennas.real)[:, None]
        return replace(found, estimate=found.estimate * scale)


class Calibration(Wrapper):
    """`inner` must take `Whitened` frames, as every `Detector` and a `DelayOffsetSearch` do."""

    def __init__(self, inner: Any, calibration: ReceiverCalibration) -> None:
        super().__init__(inner)
        self.calibration = calibration

    def around(self, run: Run, frames: Frames) -> list[Detection]:
        frames.check_values()
        return [self.calibration.restore(found, frames) for found in run(self.calibration.apply_to(frames))]
