"""The error measures. Each is a ratio of two sums over frames, so tallies of any frames simply add."""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from unfold.errors import InputError
from unfold.frames import Detection, Frames, index_bits

METRICS: tuple[str, ...] = ("ader", "ber", "nmse", "miss_rate", "false_alarm_rate", "vote_ader", "iterations")
METRICS += ("misfit_rate", "wrong_delay_rate", "delay_error", "offset_error")  # new ones go last, for stored journals
UNBOUNDED = ("nmse", "iterations", "delay_error", "offset_error")


def squared_errors(frames: Frames, estimate: Tensor, per_group: bool) -> tuple[Tensor, Tensor]:
    """‖X̂−X‖² and ‖X‖²: F×G each if `per_group`, and F×1 otherwise."""
    return squared_distance(frames, estimate, per_group), squared_distance(frames, None, per_group)


def squared_distance(frames: Frames, estimate: Tensor | None, per_group: bool) -> Tensor:
    """Of X from an estimate, or from zero."""
    assert frames.signal is not None
    signal = torch.view_as_real(frames.signal)
    if estimate is None:
        squares = signal.square()
    else:
        squares = mse_loss(
            torch.view_as_real(estimate.to(torch.result_type(estimate, frames.signal))), signal, reduction="none"
        )
    if not per_group:
        return squares.flatten(1).sum(1, keepdim=True)
    return squares.sum(1).reshape(len(squares), frames.groups, -1).sum(2)


def tally(frames: Frames, found: Detection) -> Tensor:
    """The numerator and denominator of each of METRICS in each frame: F×metrics×2 float64.

    Every group is scored and the groups are averaged, so a joint detector's error counts once. `vote_ader` scores the
    frame's one decision instead, which for a per-group detector is its majority vote. Delays and offsets are
    scored on the active devices that were found: the share of delays that are off by half a sample, and mean errors.
    """
    if frames.active is None:
        raise InputError("metrics need the truth: these frames have no `active`")
    truth, one = frames.active[..., None], torch.ones(len(frames), dtype=torch.float64, device=frames.y.device)
    sending = frames.active.sum(1).double()
    misses = (truth & ~found.group_active).sum(1).double()
    false_alarms = (~truth & found.group_active).sum(1).double()
    ber = nmse = unknown = (0 * one, 0 * one)
    hits = frames.active & found.active
    delay, offset = (
        None if true is None or estimated is None else (true - estimated.detach()).abs()
        for true, estimated in ((frames.delay, found.delay), (frames.offset, found.offset))
    )

    def among_found(values: Tensor) -> tuple[Tensor, Tensor]:
        return (values * hits).sum(1).double(), hits.sum(1).double()

    if frames.index is not None:
        bits = index_bits(frames.sequences, frames.y.device)
        wrong = (bits.sum(1)[frames.index ^ found.index] * (truth & found.group_active)).sum(1).double() / bits.shape[1]
        ber = ((misses + false_alarms + wrong) / (sending[:, None] + false_alarms).clamp_min(1)).mean(1), one
    if frames.signal is not None:
        error, energy = squared_errors(frames, found.estimate.detach(), found.group_score is not None)
        nmse = torch.where(energy > 0, error / energy, 0).double().mean(1), (energy > 0).double().mean(1)
    ratios = [
        ((misses + false_alarms).mean(1), frames.devices * one),
        ber,
        nmse,
        (misses.mean(1), sending),
        (false_alarms.mean(1), frames.devices - sending),
        ((found.active != frames.active).sum(1).double(), frames.devices * one),
        (found.iterations.double(), one),
        unknown if found.misfit is None else (found.misfit.double(), one),
        unknown if delay is None else among_found(delay >= 0.5),
        *(unknown if error is None else among_found(error) for error in (delay, offset)),
    ]
    return torch.stack([torch.stack(ratio, 1) for ratio in ratios], 1)


def measure(frames: Frames, found: Detection) -> dict[str, float]:
    """Each metric that the frames' truth allows, without intervals."""
    sums = tally(frames, found).sum(0).tolist()
    return {name: top / bottom for name, (top, bottom) in zip(METRICS, sums, strict=True) if bottom}
