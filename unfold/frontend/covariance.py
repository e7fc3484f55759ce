"""The covariance model of a frame, which every test of the front end uses.

With independent Rayleigh channels of powers γ, each column of a group's Y is CN(0, Σ), where

    Σ = Σ_n γ_n·a_n·a_nᴴ + σ²I,    ln p(Y) = −M·ln det Σ − tr YᴴΣ⁻¹Y + const.

The a_n are the devices' sequences and any shapes of interference. The *level* along a waveform a is
λ = mean_m |aᴴΣ⁻¹y_m|² / aᴴΣ⁻¹a, which is one on average if Σ is right. The fixed-point step γ ← γ·λ is that of sparse
Bayesian learning (Tipping, JMLR 2001).

Y is F×G×R×M here, with R = L + guard rows. A group axis of one is shared by all the groups.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.detectors.structured.lmmse import ROUNDING
from unfold.frames import Detection, Frames, energy, map_tensors, take
from unfold.frontend.dictionary import arriving, shift_of
from unfold.frontend.wrapper import PART_ENTRIES

EVIDENCE = 7.0  # nats, that a test on a frame asks for: a false-alarm level of 1e-3
STEPS = 6  # of each fixed-point or power iteration: more change no decision
DEVICES_PER_SAMPLE = 2  # that the model of a detection keeps: no detector resolves more
WEAKEST = 0.01  # of σ²: a device with less power changes no test, and most of a detection's are such
RESOLUTION = 1e-5  # of Y's power: float32 holds no finer noise


class Waveforms(NamedTuple):
    """Any columns, each with one power for all the groups."""

    columns: Tensor  # a: F×G×R×n
    powers: Tensor  # γ: F×1×n

    def matrix(self, rows: int) -> Tensor:
        """Σ_n γ_n·a_n·a_nᴴ."""
        return (self.columns * self.powers[:, :, None]) @ self.columns.mH

    def along(self, matrix: Tensor) -> Tensor:
        """aᴴ·matrix·a, summed over the groups that share its power."""
        matrix = matrix.sum(1, keepdim=True) if self.columns.shape[1] == 1 else matrix
        return ((matrix @ self.columns) * self.columns.conj()).real.sum((1, 2))[:, None]


class Tones(NamedTuple):
    """Narrowband interference: a_n[r] = exp(j2π·nr/T)/√R. Its covariance is Toeplitz, so FFTs give both products."""

    powers: Tensor  # F×1×T

    def matrix(self, rows: int) -> Tensor:
        return (torch.fft.ifft(self.powers, norm="forward") / rows)[..., self._lags(rows)]

    def along(self, matrix: Tensor) -> Tensor:
        rows, sums = matrix.shape[2], matrix.new_zeros(self.powers.shape)
        sums.index_add_(2, self._lags(rows).flatten(), matrix.sum(1, keepdim=True).flatten(2))
        return torch.fft.fft(sums).real / rows

    def _lags(self, rows: int) -> Tensor:
        steps = torch.arange(rows, device=self.powers.device)
        return (steps[:, None] - steps) % self.powers.shape[2]


class Impulses(NamedTuple):
    """Impulsive interference: single samples, with a power in each group."""

    powers: Tensor  # F×G×R

    def matrix(self, rows: int) -> Tensor:
        return torch.diag_embed(self.powers)

    def along(self, matrix: Tensor) -> Tensor:
        return matrix.diagonal(0, 2, 3).real


Shapes = Waveforms | Tones | Impulses


@dataclass(frozen=True)
class Covariance:
    devices: Waveforms
    noise: Tensor  # σ²: F
    interference: tuple[Shapes, ...] = ()

    def matrix(self) -> Tensor:
        rows = self.devices.columns.shape[2]
        total = self.devices.matrix(rows) + torch.diag_embed(self.noise[:, None, None].expand(-1, 1, rows))
        return sum((shapes.matrix(rows) for shapes in self.interference), total)

    @cached_property
    def whitening(self) -> Tensor:
        """T, lower triangular, with TᴴT = Σ⁻¹. The diagonal is loaded by what the factor's rounding can reach."""
        matrix = self.matrix()
        identity, trace = torch.eye(matrix.shape[-1]).to(matrix), matrix.diagonal(0, 2, 3).real.sum(2)
        precision = torch.finfo(trace.dtype).eps / torch.finfo(torch.float32).eps
        loading = precision * ROUNDING * len(identity) * trace
        root = torch.linalg.cholesky_ex(matrix + loading[..., None, None] * identity).L
        return torch.linalg.solve_triangular(root, identity, upper=False)

    @cached_property
    def inverse(self) -> Tensor:
        return self.whitening.mH @ self.whitening

    def moments(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Σ⁻¹YYᴴΣ⁻¹, and its expectation M·Σ⁻¹. Their ratio along a waveform is its level."""
        weighted = self.inverse @ y
        return weighted @ weighted.mH, y.shape[3] * self.inverse.expand(-1, y.shape[1], -1, -1)

    def refitted(self, y: Tensor, steps: int, sparsity: float = 0) -> Self:
        """After some fixed-point steps. The interference's powers have the prior γ^−sparsity."""
        model = self
        for _ in range(steps):
            moments = model.moments(y)
            interference = tuple(_stepped(shapes, *moments, sparsity) for shapes in model.interference)
            model = replace(model, devices=_stepped(model.devices, *moments, 0), interference=interference)
        return model


def _stepped(shapes: Any, heard: Tensor, expected: Tensor, sparsity: float) -> Any:
    powers = shapes.powers
    level = powers * shapes.along(heard).relu() / (powers * shapes.along(expected) + sparsity).clamp_min(1e-30)
    return shapes._replace(powers=powers * level)


def by_group(values: Tensor, antennas: int) -> Tensor:
    """F×R×C as F×G×R×M."""
    return values.unflatten(2, (-1, antennas)).transpose(1, 2)


def by_column(values: Tensor) -> Tensor:
    """F×G×R×M as F×R×C."""
    return values.transpose(1, 2).flatten(2)


@dataclass(frozen=True)
class Fit:
    """A detection as a model of Y, in units that give each frame unit power."""

    y: Tensor  # F×G×R×M
    model: Covariance  # of its strongest devices, with their sequences as they arrive
    scale: Tensor  # the amplitude that Y was divided by: F×1×1
    freedom: float  # of an entry, in complex numbers: a half on a real problem

    @classmethod
    def of(cls, frames: Frames, found: Detection) -> Self:
        y, stated = frames.y.detach().to(found.estimate.dtype), frames.noise_var.detach().to(found.estimate.real)
        received = (energy(y, 1) / y[0].numel()).maximum(stated)
        received = received.where(received > 0, 1)
        devices, powers = strongest_devices(found, DEVICES_PER_SAMPLE * y.shape[1], WEAKEST * stated[:, None])
        columns = sent_sequences(frames, found, devices).to(y)
        most = y.shape[1] / energy(columns[:, 0].mT, 2).clamp_min(1e-30)  # all of Y's power; a detector can diverge
        model = Covariance(
            Waveforms(columns, (powers / received[:, None]).minimum(most)[:, None]), stated / received + RESOLUTION
        )
        scale = received.sqrt()[:, None, None]
        return cls(by_group(y / scale, frames.antennas), model, scale, 0.5 if frames.real else 1.0)

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        most = max(part.model.devices.powers.shape[2] for part in parts)
        padded = []
        for part in parts:
            devices = Waveforms(*(pad(each, (0, most - each.shape[-1])) for each in part.model.devices))
            padded.append(replace(part, model=replace(part.model, devices=devices)))
        return map_tensors(padded[0], lambda *each: torch.cat(each), *padded[1:])

    def as_one_group(self) -> Self:
        """All the columns side by side, with their mean covariance."""
        (columns, powers), model = self.model.devices, self.model
        devices = Waveforms(by_column(columns)[:, None], powers.repeat(1, 1, columns.shape[1]) / columns.shape[1])
        interference = tuple(each._replace(powers=each.powers.mean(1, keepdim=True)) for each in model.interference)
        return replace(self, y=by_column(self.y)[:, None], model=Covariance(devices, model.noise, interference))


def sent_sequences(frames: Frames, found: Detection, devices: Tensor, shift: Tensor | None = None) -> Tensor:
    """What some devices, F×n, sent in each group, as it arrives at their delays and offsets: F×G×R×n."""
    index = found.index[torch.arange(len(devices), device=devices.device)[:, None], devices]
    sent = frames.codebook.detach().T[devices[..., None] * frames.sequences + index]
    return arriving(frames, sent, shift_of(found, devices) if shift is None else shift).permute(0, 2, 3, 1)


def strongest_devices(found: Detection, most: Tensor | int, least: Tensor | float = 0) -> tuple[Tensor, Tensor]:
    """At `most` so many devices of each frame above the `least` power, F×n, and their powers: zero for padding."""
    estimate = found.estimate.detach()
    strength = energy(estimate.unflatten(1, (found.score.shape[1], -1)), 2).nan_to_num(0, 0, 0) / estimate.shape[2]
    counts = (strength > least).sum(1).clamp_max(most)
    powers, devices = strength.topk(int(counts.max().clamp_min(1)))
    return devices, powers * (torch.arange(devices.shape[1], device=counts.device) < counts[:, None])


def parts_of(frames: Frames, layers: list[Detection]) -> Iterator[tuple[Frames, list[Detection]]]:
    """Frames and their detections, as many at a time as leave room for their covariances."""
    rows = frames.y.shape[1]
    size = max(1, PART_ENTRIES // (rows * max(frames.groups * rows, frames.codebook.shape[1])))
    if len(frames) <= size:
        yield frames, layers
        return
    for part in torch.arange(len(frames), device=frames.y.device).split(size):
        yield frames[part], [take(each, part) for each in layers]
