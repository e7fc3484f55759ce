"""Estimate a receiver's static impairments, those that all its frames share, with no labels.

Each is estimated on separate folds of the frames. An F-test then keeps only what the folds agree on.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.special import fdtri
from torch import Tensor

from unfold.frames import Frames, power
from unfold.frontend.calibration import ReceiverCalibration
from unfold.frontend.covariance import EVIDENCE, RESOLUTION, STEPS, Covariance, Fit, Waveforms, by_column
from unfold.frontend.interference import strongest_direction

FOLDS = 8
LEAST_FRAMES = 2 * FOLDS
HARMLESS = 0.03  # less costs no errors: a mean's power over σ², or the variance of ln noise over antennas or samples
WRONG_LEVEL = 1.5  # detectors estimate σ² themselves within this factor
PHASE_LEAD = 0.15  # nats of entropy over the angles, that phases must save on held-out channels: chance saves less


def fold_means(values: Tensor) -> Tensor:
    """F×… as FOLDS×…."""
    return torch.stack([values[fold::FOLDS].mean(0) for fold in range(FOLDS)])


def agreed(folds: Tensor, least: float, *shapes: tuple[Callable[[Tensor], Tensor], int]) -> Tensor:
    """The mean of the folds, with Wiener shrinkage; or zero, if it is chance or its power is below `least`.

    Each of `shapes` is a projection and its dimension. What lies in it is tested first, and then the rest.
    """
    kept = torch.zeros_like(folds[0])
    for project, size in (*shapes, (lambda rest: rest, kept.numel())):
        own = project(folds).expand_as(folds)
        mean, folds = own.mean(0), folds - own
        strength, variance = float(power(mean).mean()), float(own.var(0).mean()) / FOLDS
        size = min(size, FOLDS**2 // 2)  # entries that vary together are fewer than they seem
        critical = fdtri(size, size * (FOLDS - 1), 1 - math.exp(-EVIDENCE) / FOLDS)
        if strength > max(least + variance, variance * critical):
            kept = kept + mean * (1 - variance / strength)
    return kept


@dataclass(frozen=True)
class StaticImpairments:
    """The parts of a `ReceiverCalibration`: T·(Y′ + β·Y′*)·A has white noise, of `level` times the stated power."""

    stated: float  # σ²
    mean: Tensor  # R×C
    image: Tensor  # β: M
    time: Tensor  # T: R×R. The row of a lost sample is zero
    gains: Tensor  # |A|: M. That of the median antenna is one, and that of a dead antenna zero
    phases: Tensor  # A/|A|: M
    level: float = 1.0

    @classmethod
    def of(cls, frames: Frames) -> Self:
        """Those that show without a detection: a mean, I/Q imbalance, and antennas or samples that never change."""
        y, antennas = frames.y.to(torch.complex128), frames.antennas
        stated = max(float(frames.noise_var.mean()), RESOLUTION * float(power(y).mean()), 1e-300)
        dc = (lambda folds: folds.mean((1, 2), keepdim=True), antennas)
        mean = agreed(fold_means(y).unflatten(2, (-1, antennas)), HARMLESS * stated / FOLDS, dc).flatten(1)
        varying = y.var(0).unflatten(1, (-1, antennas))
        samples, gains = (each > RESOLUTION**2 * each.mean() for each in (varying.mean((1, 2)), varying.mean((0, 1))))
        if not gains.any():  # the frames are all alike
            samples, gains = ~samples, ~gains
        image = y.new_zeros(antennas) if frames.real else _image_weight(y - mean, antennas)
        return cls(stated, mean, image, samples.diag().to(y), gains.double(), y.new_ones(antennas))

    def with_noise(self, fit: Fit) -> Self:
        """With the colour, the antennas' gains and the level of the noise, from frames that these have calibrated."""
        samples, live = self.time.any(1), self.gains > 0
        columns, powers = fit.model.devices
        devices = Waveforms(columns[:, :, samples], powers)
        time, gains, level = _whitening(
            replace(fit, y=fit.y[:, :, samples][..., live], model=Covariance(devices, fit.model.noise))
        )
        time = self.time.index_put((samples,), time.to(self.time) @ self.time[samples])
        gains = self.gains.index_put((live,), self.gains[live] * gains)
        if float(torch.linalg.svdvals(time[samples]).square().log().var(correction=0)) < HARMLESS:
            time = samples.diag().to(time)
        if float(gains[live].square().log().var(correction=0)) < HARMLESS:
            gains = live.double()
        changed = replace(self, time=time, gains=gains, level=self.level * level)
        slight = not changed.uneven_noise and abs(math.log(changed.level)) < math.log(WRONG_LEVEL)
        return replace(changed, level=1.0) if slight else changed

    def with_phases(self, fit: Fit, found: Tensor) -> Self:
        """`found` is the number of devices in each frame."""
        columns, powers = fit.model.devices
        channels = (columns.mH @ fit.model.inverse @ fit.y).transpose(1, 2)  # LMMSE, but for each one's scale
        active = (torch.arange(powers.shape[2]) < found[:, None]) & (powers[:, 0] > 0)
        return replace(self, phases=_array_phases(channels[active].flatten(0, 1).to(self.phases) * (self.gains > 0)))

    @property
    def coloured(self) -> bool:
        return not self.time.equal(self.time.any(1).diag().to(self.time))

    @property
    def uneven_noise(self) -> bool:
        return self.coloured or not self.gains.equal(self.gains.sign())

    def calibration(self, amplitude: float) -> ReceiverCalibration:
        """T is scaled to keep the sequences' mean norm, and A to divide Y by `amplitude`."""
        gain = len(self.time) / float(power(self.time).sum())
        noise = torch.tensor(self.level * gain / amplitude**2, dtype=torch.float64)
        time, antennas = self.time * gain**0.5, self.gains * self.phases / amplitude
        return ReceiverCalibration(mean=self.mean, image=self.image, time=time, antennas=antennas, noise=noise)

    def lines(self) -> Iterator[str]:
        for name, silent in (("antenna", self.gains == 0), ("sample", ~self.time.any(1))):
            if silent.any():
                yield f"{name} {', '.join(map(str, silent.nonzero()[:, 0].tolist()))} (from 0) carries no signal"
        if self.mean.any():
            level = _decibels(float(power(self.mean).mean()) / self.stated)
            yield f"the frames share a mean, such as DC, at {level} against the noise"
        if self.image.any():
            yield f"I and Q are out of balance, with an image at {_decibels(float(power(self.image).mean()))}"
        noise = -20 * self.gains.where(self.gains > 0, 1).log10()
        uneven = [antenna for antenna in noise.abs().argsort(descending=True).tolist() if noise[antenna].abs() >= 1]
        for antenna in uneven[:3]:
            more = "more" if noise[antenna] > 0 else "less"
            yield f"antenna {antenna} has {noise[antenna].abs():.0f} dB {more} noise"
        if uneven[3:]:
            yield f"the noise of {len(uneven) - 3} more antennas is off by over 1 dB"
        if self.coloured:
            spread = float(torch.linalg.cond(self.time[self.time.any(1)])) ** 2
            yield f"the noise is coloured from sample to sample, by {_decibels(spread)}"
        if self.level != 1 and not self.uneven_noise:
            yield f"the noise is {_decibels(self.level)} from the stated noise_var"
        if (self.phases != 1).any():
            yield "the antennas' phases are not those of a calibrated linear array"


def _decibels(ratio: float) -> str:
    return f"{10 * math.log10(max(ratio, 1e-30)):.0f} dB"


def _image_weight(y: Tensor, antennas: int) -> Tensor:
    """The β, M, that makes y + β·y* circular: β = −c/(1 + √(1 − |c|²)) with c = E y²/E|y|². A real y is left alone."""
    samples = y.reshape(len(y), -1, antennas)
    ratio = fold_means(samples.square().mean(1) / power(samples).mean(1).clamp_min(1e-300))
    ratio = agreed(ratio, HARMLESS**2 / 2, (lambda folds: folds.mean(1, keepdim=True), 1))
    return (-ratio / (1 + (1 - power(ratio)).relu().sqrt())).where(ratio.abs() < 0.9, 0)


def _whitening(fit: Fit) -> tuple[Tensor, Tensor, float]:
    """T, |A| and the level, by fixed-point steps on the likelihood.

    Where Σ is right, W = Σ⁻¹Y has E[WWᴴ] = C·Σ⁻¹ and the same power on each antenna. T and A take up what differs.
    """
    y, (columns, powers), stated = fit.y, fit.model.devices, fit.model.noise
    time, gains, level, rows = torch.eye(y.shape[2]).to(y), y.real.new_ones(y.shape[3]), 1.0, y.shape[2]
    for _ in range(STEPS):
        if float(stated.median()) * level < 2 * RESOLUTION:  # noise that is below the rounding has no shape to learn
            return torch.eye(rows), torch.ones_like(gains), level
        seen = time @ y * gains
        model = Covariance(Waveforms(time @ columns, powers), level * stated)
        powers, inverse = model.refitted(seen, 1).devices.powers, model.inverse
        weighted, inverse = inverse @ seen, inverse.mean(1)
        scatter, trace = by_column(weighted) @ by_column(weighted).mH, inverse.diagonal(0, 1, 2).real.sum(1)
        total = scatter.diagonal(0, 1, 2).real.sum(1).clamp_min(1e-30)
        levels = total / (trace * y[0, :, 0].numel())

        expected = inverse / trace[:, None, None]  # each frame counts alike
        root = _power_of(expected.mean(0), -0.5)
        colour = agreed(root @ fold_means(scatter / total[:, None, None] - expected) @ root, 0, (_toeplitz, rows))
        time = _power_of(torch.eye(rows) + colour, -0.5) @ time

        by_antenna = fold_means(power(weighted).sum((1, 2)) / total[:, None]).clamp_min(1e-30).log()
        excess = agreed(by_antenna - by_antenna.mean(1, keepdim=True), 0).exp()
        gains = gains * excess.rsqrt()
        level *= float(levels.median() / excess.mean() / gains.median().square())
        gains = gains / gains.median()
    # Frames with interference of their own, or with no room outside the devices' span, do not show the level.
    room = stated * level * trace > rows / FOLDS
    plain = room & ~strongest_direction(replace(fit, y=seen, model=model)).significant
    return time, gains, level * float(levels[plain].median() / levels.median()) if plain.sum() > len(y) / 4 else 1.0


def _toeplitz(matrices: Tensor) -> Tensor:
    """The mean along each diagonal."""
    steps = torch.arange(matrices.shape[1], device=matrices.device)
    lags = (steps[:, None] - steps + len(steps) - 1).flatten()
    sums = matrices.new_zeros(len(matrices), 2 * len(steps) - 1).index_add_(1, lags, matrices.flatten(1))
    return (sums / lags.bincount())[:, lags].view_as(matrices)


def _power_of(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(HARMLESS * values.median()) ** exponent) @ vectors.mH


def _array_phases(channels: Tensor) -> Tensor:
    """Blind calibration: the phase for each antenna, M, that makes a linear array's channels sparse in angle; or ones.

    It maximises Σ|DFT|³ on half of the channels, and is kept if it beats every linear and planar basis on the others.
    """
    count, none = channels.shape[1], channels.new_ones(channels.shape[1])
    if count < 8 or len(channels) < 2 * count:  # too few angles to be sparse in
        return none
    fitted, held = (channels / channels.norm(dim=1, keepdim=True).clamp_min(1e-300)).chunk(2)
    steps = fitted[:, 1:] * fitted[:, :-1].conj()  # their phases are the device's angle, plus the errors' differences
    differences = torch.linalg.eigh(steps.T @ steps.conj())[1][:, -1].angle()
    turn = torch.cat([none[:1], (-1j * differences.cumsum(0)).exp()])
    for _ in range(3 * STEPS):
        bins = torch.fft.fft(fitted * turn, 2 * count)
        turn = (1j * (torch.fft.ifft(bins * bins.abs())[:, :count] * fitted.conj()).sum(0).angle()).exp()
    before = min(_angular_entropy(held, rows) for rows in range(1, count) if count % rows == 0)
    return turn if _angular_entropy(held * turn, 1) < before - PHASE_LEAD else none


def _angular_entropy(channels: Tensor, rows: int) -> float:
    shares = power(torch.fft.fft2(channels.unflatten(1, (rows, -1)))).flatten(1)
    return float(torch.special.entr(shares / shares.sum(1, keepdim=True)).sum(1).mean())
