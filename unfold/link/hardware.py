"""Faults of the radios. Those that last from frame to frame are drawn by the scenario's `layout_seed`."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_flag, check_int, check_number, require
from unfold.frames import power
from unfold.link.parts import Impairment, Rng
from unfold.link.settings import Settings
from unfold.link.shifts import delayed, phasor, turned

# Half the range, in standard deviations, of the uniform quantiser that distorts a Gaussian least, from 1 bit up.
FULL_SCALE = (1.596, 1.991, 2.344, 2.682, 3.010, 3.330, 3.640, 3.938)


def static_stream(part: Impairment, scenario: Settings) -> Rng:
    """The same in every frame and split, and another for each kind of part."""
    return np.random.default_rng([scenario.layout_seed, *type(part).__name__.encode()])


def some_antennas(part: Impairment, scenario: Settings, count: int) -> Tensor:
    """M bool, of which `count` are true."""
    return torch.from_numpy(static_stream(part, scenario).permutation(scenario.antennas) < count)


def check_antenna_count(part: Impairment, count: int, scenario: Settings) -> None:
    check_int(f"{type(part).__name__}'s count", count, 0)
    require(count <= scenario.antennas, f"{type(part).__name__}'s count={count} exceeds antennas={scenario.antennas}")


class Asynchrony(Impairment):
    """One number for each device and frame, which the frames carry as the truth of that name."""

    truth: ClassVar[str]

    def draw(self, devices: tuple[int, ...], scenario: Settings, rng: Rng) -> Tensor:
        raise NotImplementedError

    def apply(self, sent: Tensor, values: Tensor, scenario: Settings) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True)
class Delay(Asynchrony):
    """Each device starts τ samples late, uniformly from 0 to the scenario's `guard`. A fractional τ is a sinc shift."""

    fractional: bool = False
    truth = "delay"

    def check(self, scenario: Settings) -> None:
        check_flag("fractional_delays", self.fractional)
        require(scenario.guard, "delays need a guard: set guard to the largest delay, in samples")

    def draw(self, devices: tuple[int, ...], scenario: Settings, rng: Rng) -> Tensor:
        whole = rng.integers(0, scenario.guard + 1, devices)
        return torch.from_numpy(rng.uniform(0, scenario.guard, devices) if self.fractional else whole).double()

    def apply(self, sent: Tensor, values: Tensor, scenario: Settings) -> Tensor:
        return delayed(sent[..., : scenario.length], values, sent.shape[3])


@dataclass(frozen=True)
class CarrierOffset(Asynchrony):
    """Each device turns by ε cycles over L samples, with ε uniform within ±`cycles`.

    The phase goes on from one sub-frame to the next. The true X has the phase at the middle of each sequence.
    """

    cycles: float = 0.5
    truth = "offset"

    def check(self, scenario: Settings) -> None:
        check_number("carrier_offset", self.cycles, 0)

    def draw(self, devices: tuple[int, ...], scenario: Settings, rng: Rng) -> Tensor:
        return torch.from_numpy(self.cycles * rng.uniform(-1, 1, devices))

    def apply(self, sent: Tensor, values: Tensor, scenario: Settings) -> Tensor:
        sent = turned(sent, values, scenario.length)
        return sent if scenario.subframes == 1 else sent * self.turns(values, scenario).to(sent.dtype)

    @staticmethod
    def turns(offset: Tensor, scenario: Settings) -> Tensor:
        """The phase that each group starts with: F×A×G×1."""
        subframe = torch.arange(scenario.groups)[:, None] % scenario.subframes
        return phasor(offset[..., None, None] * subframe * (1 + scenario.guard / scenario.length))


@dataclass(frozen=True)
class LoudDevices(Impairment):
    """`count` of the active devices arrive `power_db` stronger. The noise stays that of the link without them."""

    power_db: float = 40
    count: int = 1

    def check(self, scenario: Settings) -> None:
        check_number("LoudDevices' power_db", self.power_db, -100, 100)
        check_int("LoudDevices' count", self.count, 0)

    def powers(self, power: Tensor, scenario: Settings, rng: Rng) -> Tensor:
        return power.where(torch.arange(power.shape[1]) >= self.count, power * 10 ** (self.power_db / 10))


@dataclass(frozen=True)
class PhaseErrors(Impairment):
    """Each antenna has a fixed phase error, uniform within ±`degrees`."""

    degrees: float = 180
    linear = True

    def check(self, scenario: Settings) -> None:
        check_number("phase_error_deg", self.degrees, 0, 180)

    def response(self, scenario: Settings) -> tuple[Tensor, Tensor]:
        degrees = np.random.default_rng(scenario.layout_seed).uniform(-1, 1, scenario.antennas) * self.degrees
        return phasor(torch.from_numpy(degrees / 360)), torch.ones(scenario.antennas)


@dataclass(frozen=True)
class AntennaGains(Impairment):
    """Each antenna has a fixed gain on signal and noise alike, uniform in dB within ±`spread_db`."""

    spread_db: float = 6

    def check(self, scenario: Settings) -> None:
        check_number("AntennaGains' spread_db", self.spread_db, 0, 100)

    def response(self, scenario: Settings) -> tuple[Tensor, Tensor]:
        decibels = self.spread_db * static_stream(self, scenario).uniform(-1, 1, scenario.antennas)
        gain = torch.from_numpy(10 ** (decibels / 20))
        return gain, gain


@dataclass(frozen=True)
class DeadAntennas(Impairment):
    """`count` antennas give only their noise or, without `noise`, zeros."""

    count: int = 1
    noise: bool = True

    def check(self, scenario: Settings) -> None:
        check_antenna_count(self, self.count, scenario)
        check_flag("DeadAntennas' noise", self.noise)

    def response(self, scenario: Settings) -> tuple[Tensor, Tensor]:
        alive = ~some_antennas(self, scenario, self.count)
        return alive, alive | self.noise


@dataclass(frozen=True)
class IqImbalance(Impairment):
    """Q has the gain g and the phase error ψ against I:  y ← Re y + j·g·Im(y·exp(−jψ))."""

    gain_db: float = 2
    phase_deg: float = 10

    def check(self, scenario: Settings) -> None:
        check_number("IqImbalance's gain_db", self.gain_db, -40, 40)
        check_number("IqImbalance's phase_deg", self.phase_deg, -90, 90)

    def receive(self, y: Tensor, scenario: Settings, rng: Rng) -> Tensor:
        phase = math.radians(self.phase_deg)
        return torch.complex(y.real, 10 ** (self.gain_db / 20) * (y.imag * math.cos(phase) - y.real * math.sin(phase)))


@dataclass(frozen=True)
class Clipping(Impairment):
    """The magnitude of Y is limited to `level_db` above each frame's RMS."""

    level_db: float = 0

    def check(self, scenario: Settings) -> None:
        check_number("Clipping's level_db", self.level_db, -100, 100)

    def receive(self, y: Tensor, scenario: Settings, rng: Rng) -> Tensor:
        limit = power(y).mean((1, 2), keepdim=True) * 10 ** (self.level_db / 10)
        return y * (limit / power(y).maximum(limit).clamp_min(1e-30)).sqrt()


@dataclass(frozen=True)
class PhaseNoise(Impairment):
    """The receiver's oscillator takes a random walk, of `degrees` RMS for each sample, through the whole frame."""

    degrees: float = 5

    def check(self, scenario: Settings) -> None:
        check_number("PhaseNoise's degrees", self.degrees, 0)

    def receive(self, y: Tensor, scenario: Settings, rng: Rng) -> Tensor:
        count, rows, subframes = len(y), y.shape[1], scenario.subframes
        walk = (self.degrees / 360 * rng.standard_normal((count, subframes * rows))).cumsum(1)
        turn = phasor(torch.from_numpy(walk - walk.mean(1, keepdims=True))).view(count, subframes, rows).mT
        return (y.unflatten(2, (-1, subframes, scenario.antennas)) * turn[:, :, None, :, None]).flatten(2)


@dataclass(frozen=True)
class Converter(Impairment):
    """A uniform quantiser of I and Q, whose gain control follows each frame's power."""

    bits: int = 2

    def check(self, scenario: Settings) -> None:
        check_int("adc_bits", self.bits)
        check_number("adc_bits", self.bits, most=16)

    def receive(self, y: Tensor, scenario: Settings, rng: Rng) -> Tensor:
        parts, half = torch.view_as_real(y), 2 ** (self.bits - 1)
        deviation = parts.square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-30)
        step = deviation * FULL_SCALE[min(self.bits, len(FULL_SCALE)) - 1] / half
        return torch.view_as_complex(((parts / step).floor().clamp(-half, half - 1) + 0.5) * step)
