"""Work on the likely devices only."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.detectors.structured.state import Belief, Readout, StructuredState
from unfold.frames import map_tensors

ABSENT = -60.0  # the log-odds of a padding device


def room_by_evidence(state: StructuredState, least_odds: float | None = None) -> Tensor:
    """How many devices each frame needs in play: F."""
    limits = state.limits
    possible = (state.belief.log_odds[:, 0] > (limits.doubtful_odds if least_odds is None else least_odds)).sum(1)
    return possible + (possible * limits.spare_share).long() + limits.spare


def read_everyone(state: StructuredState) -> Readout:
    """The latest word on every device, in play or not."""
    latest = state.belief.readout()
    if state.kept is None or state.retired is None:
        return latest

    def merged(everyone: Tensor, some: Tensor) -> Tensor:
        assert state.kept is not None
        places = _along_devices(state.kept, some)
        if state.playing is not None:
            some = some.where(_along_devices(state.playing[:, 0], some), everyone.gather(-1, places))
        return everyone.scatter(-1, places, some)

    return Readout(*map(merged, state.retired, latest))


def prune(state: StructuredState, room: Tensor, promise: Tensor | None = None) -> StructuredState:
    """Leave each frame's `room` most promising devices in play, by default the likeliest.

    The others keep their score, index and estimate. Frames with less room than the rest are padded with devices that
    take no part, so that no frame's result depends on its neighbours.
    """
    promise = state.belief.log_odds if promise is None else promise
    if state.playing is not None:
        room, promise = room.minimum(state.playing.sum((1, 2))), promise.where(state.playing, -torch.inf)
    room = room.clamp_max(promise.shape[2])
    least, most = map(int, room.aminmax())
    if least == promise.shape[2]:
        return state
    best, rank = promise[:, 0].topk(most).indices.sort()
    playing = None if least == most else (rank < room[:, None])[:, None]
    return silence_padding(replace(narrow(state, best), playing=playing, retired=read_everyone(state)))


def narrow(state: StructuredState, devices: Tensor) -> StructuredState:
    """The state of some of the devices in play, F×K."""

    def pick(values: Tensor) -> Tensor:
        return values.gather(-1, _along_devices(devices, values))

    kept = devices if state.kept is None else pick(state.kept)
    return replace(
        state,
        belief=map_tensors(state.belief, pick),
        log_gains=pick(state.log_gains),
        device_hints=None if state.device_hints is None else pick(state.device_hints),
        kept=kept,
        playing=None if state.playing is None else pick(state.playing),
        kept_rows=state.codebook.unit_rows[:, kept].transpose(0, 1).flatten(1, 2),
    )


def silence_padding(state: StructuredState) -> StructuredState:
    if state.playing is None:
        return state
    old, mask = state.belief, state.playing[:, :, None, None].to(state.noise.dtype)
    belief: Belief = replace(
        old, mean=old.mean * mask, variance=old.variance * mask, log_odds=old.log_odds.where(state.playing, ABSENT)
    )
    return replace(state, belief=belief)


def _along_devices(devices: Tensor, like: Tensor) -> Tensor:
    """Values per device, F×K, along the last axis of `like`."""
    return devices.view(len(devices), *[1] * (like.ndim - 2), -1).expand(*like.shape[:-1], -1)
