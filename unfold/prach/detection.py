"""Which preambles were sent: by a correlator, by greedy cancellation, or by the unfolded network after it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfold.catalogue import load_detector
from unfold.errors import check_choice, check_number, check_positive, require
from unfold.frames import Frames, as_tensor, map_tensors, power
from unfold.prach.cancellation import Cancellation, peak_threshold
from unfold.prach.cell import Cell
from unfold.prach.dictionary import dictionary_of
from unfold.prach.network import AlignedFrames, Network
from unfold.prach.standard import PREAMBLES, SHORT
from unfold.support.resources import CHECKPOINTS

METHODS = ("unfolded", "greedy", "correlator")
FALSE_ALARM, DYNAMIC_RANGE_DB = 1e-3, 35.0
MOST_SNR = 300.0  # of a cluster, as the network sees it: it is still sure to be found, and drowns no other
LEAST_LOG_ODDS = 1.5  # under heavy load, a lower bar gives more than one false preamble in seven occasions
AT_ONCE = 32  # occasions


@dataclass(frozen=True)
class Preambles:
    """What was found. `delay`, `offset` and `snr_db` are NaN for a preamble that was not."""

    active: Tensor  # occasions×64 bool
    delay: Tensor  # occasions×64: of the strongest path, in seconds
    offset: Tensor  # occasions×64: the carrier frequency offset in Hz, which the correlator does not measure
    snr_db: Tensor  # occasions×64: on one subcarrier, antenna and repeat
    unexplained: Tensor  # occasions: the share of the power that those preambles leave, the noise included


@torch.no_grad()
def detect(
    cell: Cell,
    grid: Any,
    method: str | nn.Module = "unfolded",
    false_alarm: float = FALSE_ALARM,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
) -> Preambles:
    """Find the preambles of each occasion. The noise's level is estimated.

    Args:
        grid: occasions×repeats×L×antennas, as from `demodulate`, in any units.
        method: unfolded, greedy or correlator; or a `Network` that you have trained.
        false_alarm: the probability that an occasion of noise alone gives any preamble, at most.
        dynamic_range_db: nothing further than this below an occasion's strongest preamble is reported, since a radio's
            own spurs would be.
    """
    check_number("false_alarm", false_alarm, 1e-12, 0.5)
    check_positive("dynamic_range_db", dynamic_range_db)
    if not isinstance(method, nn.Module):
        check_choice("method", method, METHODS)
    least_share, parts = 10 ** (-dynamic_range_db / 10), []
    for some in _checked(cell, grid).split(AT_ONCE):
        if method == "correlator":
            parts.append(_correlate(cell, _unit_power(some), false_alarm, least_share))
            continue
        occasions = [cancelled(cell, each, false_alarm, least_share) for each in some]
        if method != "greedy":
            _decide(shipped_network() if isinstance(method, str) else method, cell, occasions, false_alarm)
        parts += [_measured(each, least_share) for each in occasions]
    return map_tensors(parts[0], lambda *each: torch.cat(each), *parts[1:])


@cache
def shipped_network() -> Network:
    return load_detector(Network(), checkpoint=CHECKPOINTS / "prach.safetensors")


def _checked(cell: Cell, grid: Any) -> Tensor:
    """Without any antenna that is silent throughout."""
    grid = as_tensor("grid", grid).cpu()
    require(
        grid.ndim == 4 and grid.shape[1:3] == (cell.repeats, cell.length) and grid.numel(),
        f"format {cell.format} needs a grid of occasions × {cell.repeats} × {cell.length} × antennas, "
        f"not {tuple(grid.shape)}",
    )
    require(grid.is_complex(), "grid must be complex")
    require(grid.isfinite().all(), "grid holds NaN or Inf")
    live = grid.ne(0).flatten(0, 2).any(0)
    return grid[..., live] if live.any() and not live.all() else grid


def _unit_power(grid: Tensor) -> Tensor:
    largest = torch.view_as_real(grid.resolve_conj()).abs().amax((-4, -3, -2, -1))[..., None, None, None]
    grid = (grid / largest.where(largest > 0, 1)).to(torch.complex64)
    return grid * power(grid).mean((-3, -2, -1), keepdim=True).clamp_min(1e-30).rsqrt()


def delay_profiles(cell: Cell, grid: Tensor) -> Tensor:
    """Each column's level in the sum of the repeats, which is one on average in noise: occasions×64×W."""
    y = _unit_power(grid).sum(1).mT
    return dictionary_of(cell).levels(y * power(y).mean(2, keepdim=True).clamp_min(1e-30).rsqrt())


def _correlate(cell: Cell, grid: Tensor, false_alarm: float, least_share: float) -> Preambles:
    """The usual receiver: each preamble's highest peak, over the occasion's power."""
    peak, place = delay_profiles(cell, grid).double().max(2)
    active = peak > (least_share * peak.amax(1, keepdim=True)).clamp_min(
        peak_threshold(cell, grid.shape[3], false_alarm)
    )
    share = active * peak / cell.length * power(grid.mean(1)).mean((1, 2))[:, None]
    delay = dictionary_of(cell).delays.T.gather(0, place) / cell.bandwidth
    return _found(active, delay, torch.full_like(delay, math.nan), share, 1 - share.sum(1))


def _found(active: Tensor, delay: Tensor, offset: Tensor, share: Tensor, unexplained: Tensor) -> Preambles:
    unexplained = unexplained.clamp_min(1e-12)
    measures = delay, offset, 10 * (share / unexplained[:, None]).log10()
    return Preambles(active, *(each.where(active, math.nan) for each in measures), unexplained)  # type: ignore[call-arg]


def cancelled(
    cell: Cell, grid: Tensor, false_alarm: float = FALSE_ALARM, least_share: float = 10 ** (-DYNAMIC_RANGE_DB / 10)
) -> Cancellation:
    occasion = Cancellation(cell, _unit_power(grid).numpy(force=True))
    occasion.search(false_alarm, least_share)
    return occasion


def aligned_frames(cell: Cell, occasions: Sequence[Cancellation], active: Tensor | None = None) -> Frames:
    y = np.stack([each.aligned(MOST_SNR).T for each in occasions])
    return AlignedFrames.of(cell, y, np.array([each.least_noise() for each in occasions]), active)


def _decide(network: nn.Module, cell: Cell, occasions: Sequence[Cancellation], false_alarm: float) -> None:
    """Leave each occasion with the clusters of the preambles that the network finds.

    An occasion is empty unless it has a significant peak, or the network's odds against an empty one are far above
    1/false_alarm. That happens under a load that hides every peak, which 64 preambles cannot do to a long sequence.
    """
    occasions = [each for each in occasions if each.clusters or cell.length == SHORT]
    if not occasions:
        return
    found = network(aligned_frames(cell, occasions))
    for occasion, log_odds, delays in zip(occasions, found.log_odds, found.delay, strict=True):
        sent = set((log_odds > LEAST_LOG_ODDS).nonzero()[:, 0].tolist())
        if occasion.clusters:
            sent = sent or {occasion.clusters[0].preamble}
        elif softplus(log_odds).sum() < math.log(10 / false_alarm):
            continue
        occasion.keep({preamble: float(delays[preamble]) for preamble in sent})


def _measured(occasion: Cancellation, least_share: float) -> Preambles:
    cell = occasion.cell
    delay, offset, share = measures = np.zeros((3, 1, PREAMBLES))
    for cluster in sorted(occasion.clusters, key=lambda each: each.power):  # a preamble's strongest comes last
        delay[0, cluster.preamble] = occasion.delay(cluster) / cell.bandwidth
        offset[0, cluster.preamble] = cluster.offset * cell.spacing
        share[0, cluster.preamble] += cluster.power / (cell.length * cell.repeats)
    active, unexplained = share > least_share * share.max(), np.mean(abs(occasion.residual) ** 2, dtype=float)
    return _found(*map(torch.from_numpy, (active, *measures, unexplained[None])))
