"""Draw frames of a scenario."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.errors import check_choice, check_int
from unfold.frames import Frames, power
from unfold.link.hardware import Asynchrony, CarrierOffset
from unfold.link.multipath import Steep
from unfold.link.parts import Channel, Impairment, Rng, checked
from unfold.link.paths import complex_normal, draw_power
from unfold.link.scenario import Scenario

SPLITS = ("test", "validation", "train")
DENSE = 16  # entries of X for each active device, below which ΦX is faster than gathering each one's sequence


def random_stream(seed: int, split: str, *key: int) -> np.random.Generator:
    """The generator for one purpose. No seed makes two splits share a stream."""
    check_int("seed", seed, 0)
    check_choice("split", split, SPLITS)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(SPLITS.index(split), *key)))


def draw_frames(scenario: Scenario, frames: int, rng: Rng, codebook: Tensor, channel: Channel | None = None) -> Frames:
    """Frames on a given codebook, in its dtype. Only the active devices' channels are drawn."""
    groups, dtype, real = scenario.groups, codebook.dtype, codebook.dtype.to_real()
    aside = rng.spawn(1)[0]  # for whatever must leave the clean link's draws as they are
    parts = list(zip(scenario.faults, aside.spawn(len(scenario.faults)), strict=True))
    who, sending = _draw_activity(scenario, frames, rng)
    choice = torch.from_numpy(rng.integers(0, scenario.sequences, (*who.shape, groups)))
    received = torch.from_numpy(draw_power(scenario, rng, tuple(who.shape)))
    medium = channel or scenario.medium
    if scenario.has_cell:
        placement = scenario.draw_placement(rng, tuple(who.shape))
        medium, received = medium.with_placement(placement), received * torch.from_numpy(placement.gain)
    for part, own in parts:
        received = _changed(part, "powers", received, scenario, own)
    rows = who[..., None] * scenario.sequences + choice

    amplitude, truth = (received.sqrt() * sending).to(real), dict[str, Tensor]()
    h = torch.zeros(*rows.shape, scenario.antennas, dtype=dtype)
    if not parts and type(medium).carry is Channel.carry and scenario.rows * scenario.antennas < DENSE * who.shape[1]:
        h = medium.at_amplitudes(scenario, rng, amplitude).repeat_interleave(scenario.subframes, 2)
        y = _product(codebook, _as_signal(h, rows, scenario), scenario.real)
    else:
        sent = pad(codebook.T, (0, scenario.guard)).contiguous()[rows]
        for part, own in parts:
            if isinstance(part, Asynchrony):
                values = part.draw(tuple(who.shape), scenario, rng if isinstance(part, CarrierOffset) else own)
                sent, truth[part.truth] = part.apply(sent, values, scenario), truth.get(part.truth, 0) + values
            sent = _changed(part, "transmit", sent, scenario, own)
        y = torch.zeros(frames, sent.shape[3], scenario.columns, dtype=dtype)
        if who.numel():
            y, h = medium.carry(scenario, rng, sent, amplitude)
    if "offset" in truth:
        h = h * CarrierOffset.turns(truth["offset"], scenario).to(dtype)
    noise = torch.from_numpy(complex_normal(rng, tuple(y.shape))).to(dtype)
    if scenario.real:
        scale = math.sqrt(2) if h.imag.any() else 1
        y, h, noise = (part.to(dtype) for part in (scale * y.real, scale * h.real, math.sqrt(2) * noise.real))
    for on_signal, on_noise in filter(None, (part.response(scenario) for part, _ in parts)):
        on_signal = on_signal.to(dtype)
        y, h, noise = y * on_signal.repeat(groups), h * on_signal, noise * on_noise.to(real).repeat(groups)

    noise_var = torch.full((frames,), scenario.nominal_noise_var, dtype=real)
    if isinstance(scenario.medium, Steep) and scenario.noise_var is None:
        signal_power = power(y).mean((1, 2)) / (1 if scenario.link is None else amplitude.square().sum(1))
        noise_var = torch.where(sending.any(1), signal_power / scenario.snr, noise_var)
    y = y + noise * noise_var.sqrt()[:, None, None]
    for part, own in parts:
        y = _changed(part, "receive", y, scenario, own)

    def by_device(values: Tensor) -> Tensor:
        """F×A×… as F×K×…, with zeros for the silent devices."""
        everyone = values.new_zeros(frames, scenario.devices, *values.shape[2:])
        everyone[torch.arange(frames)[:, None], who] = values * sending.view(*who.shape, *[1] * (values.ndim - 2))
        return everyone

    gains = None
    if scenario.known_gains:
        gains = torch.from_numpy(draw_power(scenario, aside, (frames, scenario.devices)))
        if scenario.has_cell:
            gains *= torch.from_numpy(scenario.draw_placement(aside, tuple(gains.shape)).gain)
        gains = gains.scatter_(1, who, received).to(real)
    return Frames(
        y=y,
        codebook=codebook,
        noise_var=noise_var * 10 ** (scenario.noise_error_db / 10),
        sequences=scenario.sequences,
        antennas=scenario.antennas,
        subframes=scenario.subframes,
        active=by_device(sending),
        index=by_device(choice),
        signal=_as_signal(h, rows, scenario),
        gains=gains,
        guard=scenario.guard,
        **{name: by_device(values.to(real)) for name, values in truth.items()},  # type: ignore[arg-type]
    )


def _as_signal(h: Tensor, rows: Tensor, scenario: Scenario) -> Tensor:
    """X, F×N×C, from the channels, F×A×G×M, and the rows that they belong to, F×A×G."""
    signal = h.new_zeros(len(h), scenario.rows, scenario.groups, scenario.antennas)
    return signal.scatter_(1, rows[..., None].expand_as(h), h).flatten(2)


def _product(codebook: Tensor, signal: Tensor, real: bool) -> Tensor:
    """ΦX, as one product for all the frames. A real link keeps only its real part."""
    if real:
        return (signal.real.mT.contiguous() @ codebook.real.T.contiguous()).mT.to(signal.dtype).contiguous()
    return (signal.mT @ codebook.T).mT.contiguous()


def _draw_activity(scenario: Scenario, frames: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """The devices that may send, F×A, and which of them do."""
    order, slots = rng.random((frames, scenario.devices)).argsort(-1), scenario.active
    if scenario.independent_activity:
        count = rng.binomial(scenario.devices, scenario.active / scenario.devices, (frames, 1))
        slots = int(count.max())
    else:
        count = rng.integers(slots if scenario.active_min is None else scenario.active_min, slots + 1, (frames, 1))
    return torch.from_numpy(order[:, :slots]), torch.from_numpy(np.arange(slots) < count)


def _changed(part: Impairment, method: str, values: Tensor, scenario: Scenario, rng: Rng) -> Tensor:
    given = getattr(part, method)(values, scenario, rng)
    return values if given is values else checked(f"{type(part).__name__}.{method}", given, values.shape, values.dtype)
