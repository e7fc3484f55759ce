"""What a channel and an impairment are."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfold.errors import check_choice, require
from unfold.frames import Array, as_tensor
from unfold.link.budget import Placement

Rng = np.random.Generator
Link = Any  # the `Scenario` that holds the part. Our own parts read only its `Settings`


class Channel:
    """Subclasses write `__call__`. A plain function of the same arguments serves as a channel too."""

    def __call__(self, scenario: Link, rng: Rng, count: int) -> Array:
        """The channels of `count` devices: count×Ñ×M complex, of unit mean power."""
        raise NotImplementedError

    def check(self, scenario: Link) -> None:
        """Raise an `InputError` if this channel cannot serve the scenario."""
        require(scenario.spread == 1, "speed_kmh and spread need channel=uniform or steep")

    def with_placement(self, placement: Placement) -> Self:
        """The channel of the devices at these positions in a cell. Only `Uav` depends on them."""
        return self

    def carry(self, scenario: Link, rng: Rng, sent: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """The noiseless Y, F×L×C, and the channels, F×A×G×M, for the samples `sent`, F×A×G×L, at amplitudes F×A."""
        return through(scenario, sent, self.at_amplitudes(scenario, rng, amplitude))

    def at_amplitudes(self, scenario: Link, rng: Rng, amplitude: Tensor) -> Tensor:
        """The channels of devices at amplitudes F×A: F×A×Ñ×M."""
        require(
            scenario.static and scenario.spread == 1,
            f"{type(self).__name__}.__call__ gives a static channel, which cannot have speed_kmh or spread: "
            "subclass Multipath and override `paths` instead",
        )
        count = amplitude.numel()
        shape = (count, scenario.subcarriers, scenario.antennas)
        drawn = checked("the channel", self(scenario, rng, count), shape, amplitude.dtype.to_complex())
        return drawn.unflatten(0, tuple(amplitude.shape)) * amplitude[..., None, None]


@dataclass(frozen=True)
class Drawn(Channel):
    """A function as a channel."""

    draw: Callable[..., Array]

    def __call__(self, scenario: Link, rng: Rng, count: int) -> Array:
        return self.draw(scenario, rng, count)


def through(scenario: Link, sent: Tensor, channel: Tensor) -> tuple[Tensor, Tensor]:
    """`Channel.carry` for channels, F×A×Ñ×M, that hold for the whole frame."""
    channel = channel.repeat_interleave(scenario.subframes, 2)
    return torch.einsum("fagl,fagm->flgm", sent, channel).flatten(2), channel


class Impairment:
    """A fault of the radios or of the air, of which no detector is told. Write any of these methods.

    Each impairment draws from a random stream of its own, so the devices, channels and noise are the clean link's.
    """

    linear = False  # whether it leaves Y = ΦX + white noise, with the scenario's own powers

    def check(self, scenario: Link) -> None:
        """Raise an `InputError` if its settings are bad, or do not suit the scenario."""

    def powers(self, power: Tensor, scenario: Link, rng: Rng) -> Array:
        """Each active device's received power, F×A. The true X includes it."""
        return power

    def transmit(self, sent: Tensor, scenario: Link, rng: Rng) -> Array:
        """Each active device's samples, F×A×G×L."""
        return sent

    def response(self, scenario: Link) -> tuple[Tensor, Tensor] | None:
        """Each antenna's fixed factors on the signal, which the true X includes, and on the noise: M each."""
        return None

    def receive(self, y: Tensor, scenario: Link, rng: Rng) -> Array:
        """Y, F×L×C, noise included."""
        return y


def checked(source: str, values: Any, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """What a part gave, which may be a user's."""
    require(isinstance(values, Array), f"{source} must give an array, not {type(values).__name__}")
    values = as_tensor(source, values)
    require(values.shape == shape, f"{source} gave shape {tuple(values.shape)}, but this link needs {tuple(shape)}")
    require(values.isfinite().all(), f"{source} gave NaN or Inf")
    return values.to(dtype)


def settings_of(part: Any) -> dict[str, Any]:
    own = part.keywords if isinstance(part, partial) else getattr(part, "__dict__", {})
    return {key: value for key, value in own.items() if not key.startswith("_")}


def with_setting(part: Any, key: str, value: Any) -> Any:
    """A copy of a part with one of its settings changed."""
    if isinstance(part, partial):
        return partial(part, **{key: value})
    check_choice(f"setting of {type(part).__name__}", key, settings_of(part))
    if is_dataclass(type(part)):
        return replace(part, **{key: value})
    part = copy.copy(part)
    setattr(part, key, value)
    return part
