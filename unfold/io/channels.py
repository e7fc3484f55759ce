"""A user's own channels, for `channel=file`."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfold.errors import check_choice, require
from unfold.frames import power
from unfold.io.containers import load_once, stored_array
from unfold.link.parts import Channel, Drawn
from unfold.link.scenario import Scenario
from unfold.link.settings import Held

log = logging.getLogger(__name__)

# Each split draws from its own stretch of the file, in tenths, so test channels are never trained on.
STRETCHES = {"train": (0, 6), "validation": (6, 7), "test": (7, 10)}
ROLES = ("samples", "subcarriers", "antennas", "iq", "_")  # of an extra axis, `_`, the first entry is used
CURE = "name its axes, as in channel_axes=[samples,antennas,subcarriers]"
EMPTY = 1e-20  # of the largest power: a ray tracer gives zeros where no path arrives
UNEVEN_DB = 1.5  # between the splits' mean powers


def channel_source(scenario: Scenario, split: str) -> Channel | None:
    """Random draws from the split's stretch of `channel_file`, or None if the scenario has no file."""
    if scenario.channel_file is None:
        return None
    reading = (_words(scenario.channel_variable), _words(scenario.channel_axes), scenario.power_control)
    pool = _pools(scenario.channel_file, *reading, scenario.subcarriers, scenario.antennas)[split]
    return Drawn(lambda _, rng, count: pool[torch.from_numpy(rng.choice(len(pool), count, replace=count > len(pool)))])


def _words(setting: Any) -> tuple[str, ...]:
    listed = setting if isinstance(setting, list | tuple) else re.split(r"[,\s]+", str(setting or "").strip())
    return tuple(str(word) for word in listed if word != "")


@load_once
def _pools(
    source: Path | Held,
    names: tuple[str, ...],
    axes: tuple[str, ...],
    controlled: bool,
    subcarriers: int,
    antennas: int,
) -> dict[str, Tensor]:
    """Each split's samples × Ñ × M, at unit mean power."""
    require(len(names) <= 2, "channel_variable takes one name, or two for the real and imaginary parts")
    parts = [stored_array(source, name, "channel_file", "channel_variable=NAME") for name in names or ["H"]]
    require(parts[0].shape == parts[-1].shape, "the two variables of channel_variable differ in shape")
    stored = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    channels = _arranged(stored, axes or _usual_axes(tuple(stored.shape), antennas))
    reading = "H, of shape {}, was read as {} samples × {} subcarriers × {} antennas".format(
        tuple(stored.shape), *channels.shape
    )
    require(
        channels.shape[1] >= subcarriers and channels.shape[2] >= antennas,
        f"{reading}, fewer than subcarriers={subcarriers} and antennas={antennas}: if that is wrong, {CURE}",
    )
    if channels[0].numel() > subcarriers * antennas:
        log.warning(
            "%s, and its first %d subcarriers and %d antennas are used%s",
            *(reading, subcarriers, antennas, "" if axes else f"; if that is wrong, {CURE}"),
        )
    channels = channels[:, :subcarriers, :antennas]
    bad = ~channels.isfinite().flatten(1).all(1)
    require(not bad.any(), f"H holds NaN or Inf in sample {int(bad.int().argmax())} (counting from 0)")
    if not channels.imag.any():
        log.warning("H is real: if it holds I and Q, name that axis `iq` in channel_axes")
    return _scaled(channels, controlled)


def _usual_axes(shape: tuple[int, ...], antennas: int) -> tuple[str, ...]:
    require(
        len(shape) in (2, 3) and (shape[-1] <= max(shape[0], antennas)),
        f"H has shape {shape}, but must be samples × subcarriers × antennas: {CURE}",
    )
    if len(shape) == 2:  # MATLAB drops a last axis of size one
        return ("samples", "subcarriers" if antennas == 1 else "antennas")
    return ROLES[:3]


def _arranged(stored: Tensor, axes: tuple[str, ...]) -> Tensor:
    """As samples × subcarriers × antennas. Axes of one role are joined, and `iq*antennas:32*subcarriers` splits one."""
    shape = tuple(stored.shape)
    require(len(axes) >= len(shape), f"channel_axes names {len(axes)} axes, but H has shape {shape}")
    require(stored.numel(), f"H has shape {shape}, and holds nothing")
    roles, sizes = list[str](), list[int]()
    for axis, size in zip(axes, (*shape, *[1] * len(axes)), strict=False):
        factors = [re.fullmatch(r"([^:]*)(?::([1-9]\d*))?|.*", factor) for factor in axis.split("*")]
        named = [(found[1] or axis, int(found[2] or (2 if found[1] == "iq" else 0))) for found in factors if found]
        for role, _ in named:
            check_choice("name in channel_axes", role, ROLES)
        known, unknown = math.prod(each or 1 for _, each in named), sum(not each for _, each in named)
        require(
            unknown <= 1 and size % known == 0 and (unknown or size == known),
            f"{axis} does not fit an axis of {size} in H's shape {shape}; write a joined one antennas:32*subcarriers",
        )
        roles, sizes = roles + [role for role, _ in named], sizes + [each or size // known for _, each in named]
    require("samples" in roles and roles.count("iq") <= 1, "channel_axes needs `samples`, and `iq` at most once")
    order = sorted(range(len(roles)), key=lambda at: ROLES.index(roles[at]))
    joined = [math.prod(size for size, each in zip(sizes, roles, strict=True) if each == role) for role in ROLES]
    values = stored.reshape(sizes).permute(order).reshape(joined)
    if joined[-1] > 1:
        log.warning("H's extra axes hold %d entries, and the first is used; name them `samples` to use all", joined[-1])
    if "iq" not in roles:
        return values[..., 0, 0]
    require(not stored.imag.any(), "channel_axes names `iq`, but H is complex already")
    pairs = values[..., 0].real
    if pairs.min() >= 0:
        log.warning("H's parts are never negative, so their mean of %.4g was taken for an offset", pairs.mean())
        pairs = pairs - pairs.mean()
    return torch.complex(*pairs.unbind(3))


def _scaled(channels: Tensor, controlled: bool) -> dict[str, Tensor]:
    level = power(channels).mean((1, 2))
    require(level.max() > 0, "H is all zeros")
    heard = level > EMPTY * level.max()
    if not heard.all():
        log.warning("left out %d of H's %d samples, which are all zeros", int((~heard).sum()), len(heard))
    channels = channels[heard] / (level[heard, None, None].sqrt() if controlled else 1)
    require(len(channels) >= 10, f"H needs at least 10 samples, not {len(channels)}: if it has more, {CURE}")
    pools = {split: channels[slice(*(len(channels) * each // 10 for each in at))] for split, at in STRETCHES.items()}
    levels = {split: float(power(pool).mean()) for split, pool in pools.items()}
    if 10 * math.log10(max(levels.values()) / min(levels.values())) > UNEVEN_DB:
        log.warning(
            "H's splits differ in mean power (%s), so each was scaled to 1 by itself; shuffle the samples, or set "
            "power_control=true",
            ", ".join(f"{split} {10 * math.log10(each):.1f} dB" for split, each in levels.items()),
        )
    elif not 0.9 < (mean := float(power(channels).mean())) < 1.1:
        log.warning("scaled H from a mean power of %.3g to 1, on which the SNR is defined", mean)
    return {split: pool / levels[split] ** 0.5 for split, pool in pools.items()}
