"""Infer what kind of channel a frame faces, from the last view that the shared layer had of its likeliest devices."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.detectors.structured import bases
from unfold.detectors.structured.mixture import MixtureMemory, by_group
from unfold.detectors.structured.profiles import KINDS, evidence_by_kind
from unfold.detectors.structured.state import StructuredState

OWN_SPREAD = 0.4  # of the log-power of each, about the measured one
FINDINGS = 4  # numbers that describe the channel to the networks


class Route(IntEnum):
    """Where a frame goes after the initial EP iterations. `Detection.route` has these numbers."""

    LEARNED = 0  # the learned layers
    FLAT = 1  # the shared layer, with one covariance for each group
    SHAPED = 2  # the shared layer, with one for each bin


LEARNED, FLAT, SHAPED = map(int, Route)


class Finding(NamedTuple):
    route: Tensor  # F: a `Route`, plus the basis if it is SHAPED
    hints: Tensor  # F×FINDINGS


class Likeliest(NamedTuple):
    state: StructuredState  # whose prior is centred on each one's own power
    r: Tensor  # at each group's likeliest index: F×2A×Q×1×W
    noise: Tensor  # φ: F×1×G×1×1×W
    weight: Tensor  # their probability of being active: F×W


def likeliest_devices(state: StructuredState) -> Likeliest:
    belief, memory = state.belief, state.belief.memory
    assert isinstance(memory, MixtureMemory)
    log_odds, devices = belief.log_odds[:, 0].topk(min(state.limits.witnesses, belief.log_odds.shape[2]))
    sequences, everyone = belief.index_log_prob.shape[2:]
    index = belief.index_log_prob.gather(3, devices[:, None, None].expand(-1, state.groups, sequences, -1)).argmax(2)
    rows = (index * everyone + devices[:, None])[:, None, :, None]

    def pick(values: Tensor) -> Tensor:
        values = by_group(values, min(state.groups, values.shape[2])).flatten(4).expand(-1, -1, state.groups, -1, -1)
        return values.gather(4, rows.expand(-1, values.shape[1], -1, values.shape[3], -1))[..., None, :]

    strength = (((memory.level - 1).relu() + 0.1) * memory.noise).gather(2, devices[:, None]).log()
    spread = torch.full_like(state.population.spread, OWN_SPREAD)
    own = replace(state, log_gains=strength, population=state.population._replace(log_power=0 * spread, spread=spread))
    return Likeliest(own, pick(memory.seen_mean).flatten(2, 3), pick(memory.seen_variance), log_odds.sigmoid())


def across_bins(state: StructuredState, basis: int | None) -> Finding:
    """Choose the basis in which the likeliest devices are sparsest, and weigh the exact evidence of each kind there.

    Clusters on a linear array go to the learned layers. At each bin's own best power the log-likelihood is
    −Σ_b ln|r_b|² and a constant, which is how the bases are compared.
    """
    seen, bins, limits = likeliest_devices(state), state.antennas, state.limits
    options = bases.candidates(bins) if basis is None else [basis]
    r = torch.complex(seen.r[:, 0], seen.r[:, 1]).unflatten(1, (-1, bins)).movedim(2, -1)
    r = bases.to_antennas(r, state.basis)  # F×G×1×W×M
    levels = torch.stack([bases.to_bins(r, each) for each in options], 1)
    levels = (levels.real.square() + levels.imag.square()).movedim(-1, 3) / seen.noise
    fit = -(levels.add(1).log().sum((2, 3, 4)) * seen.weight[:, None]).sum(2)
    linear = fit.new_tensor([each == bases.LINEAR for each in options])
    best = (fit + linear * (limits.linear_lead - limits.linear_share * fit)).argmax(1)
    level = levels[torch.arange(len(best)), best][:, None]

    evidence = evidence_by_kind(seen.state, level, seen.noise)
    evidence = ((evidence - evidence[:, :1]) * seen.weight[:, None]).sum(2)  # against flat: F×kinds
    by_kind = dict(zip(KINDS, evidence.unbind(1), strict=True))
    cluster = by_kind["narrow"].maximum(by_kind["middle"])
    scattered = torch.stack([by_kind[kind] for kind in ("uneven", "heavy", "sparse", "wide")]).amax(0)
    chosen = best.new_tensor(options)[best]
    lead = torch.where(state.population.noise_rise > limits.crowded_masking, limits.crowded_lead, 0)
    flat = cluster.maximum(scattered) <= -lead * seen.weight.sum(1)
    learned = (chosen == bases.LINEAR) & (cluster > scattered.relu())
    route = torch.where(flat | (bins == 1), FLAT, torch.where(learned, LEARNED, SHAPED + chosen))
    hints = [
        by_kind["narrow"] - by_kind["middle"],
        cluster - scattered,
        by_kind["heavy"] - by_kind["uneven"],
        by_kind["uneven"],
    ]
    return Finding(route, (torch.stack(hints, 1) / (seen.weight.sum(1, keepdim=True) + 1)).asinh() / 2)


def across_groups(state: StructuredState) -> Finding:
    """Channels that are coherent from group to group go to the learned layers.

    The likeliest devices' channels, each at unit power, give the likeliest correlation c between neighbouring groups.
    Noise dilutes it, so the bar falls with their SNR.
    """
    seen, groups = likeliest_devices(state), state.groups
    h = torch.view_as_complex(seen.r[:, :, :, 0].unflatten(1, (-1, 2)).movedim(2, -1).contiguous())  # F×M×G×W
    received = (h.real.square() + h.imag.square()).mean((1, 2)) + 1e-20
    share = seen.weight / (seen.weight.sum(1, keepdim=True) + 1e-6)
    signal = ((1 - seen.noise.mean((1, 2, 3, 4)) / received).relu() * share).sum(1)

    def correlation(lag: int) -> Tensor:
        products = (h[:, :, lag:] * h[:, :, : max(groups - lag, 0)].conj()).sum((1, 2))
        return (products * (share / received)).sum(1).abs() / (h.shape[1] * max(groups - lag, 1))

    near, far = correlation(state.subframes if state.turning else 1), correlation(state.subframes)
    route = torch.where(near > state.limits.least_coherence * signal, LEARNED, FLAT)
    hints = torch.stack([near, far], 1) / (signal[:, None] + 0.05)
    return Finding(route, pad(2 * hints.clamp_max(1.5) - 1, (0, FINDINGS - 2)))


def peak_promise(state: StructuredState) -> Tensor:
    """Rank devices by their best pair of neighbouring bins too, since the flat prior overlooks a weak cluster."""
    memory = state.belief.memory
    assert isinstance(memory, MixtureMemory)
    energy = by_group(memory.seen_mean, state.groups).square().sum(1)
    level = (energy / memory.seen_variance[:, 0, :, None]).amax(3).mean(1)
    peak = (level + level.roll(1, 1)).amax(1, keepdim=True)
    return state.belief.log_odds.clamp_max(20) + peak / 2
