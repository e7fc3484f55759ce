"""`mixture.MixtureDenoiser` on tiles of devices. The symbols and shapes are explained there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold._kernels.profiles import flat_evidence, shaped_evidence
from unfold._kernels.simd import LANES, kernel, lanes, load, log, maximum, minimum, sigmoid, store
from unfold._kernels.tiles import arrays, tile_start
from unfold.detectors.structured.mixture import LEAST_REJECTED, MixtureDenoiser, MixtureMemory, by_group
from unfold.detectors.structured.network import LEAST_PROBABILITY
from unfold.detectors.structured.profiles import Evidence
from unfold.detectors.structured.state import Belief, Extrinsic, StructuredState


class Inputs(NamedTuple):
    """By group. With one φ for each group B′ = 1, and otherwise B′ = B."""

    r: Tensor  # F×2A×G×B×I×K
    level: Tensor  # F×1×G×B′×I×K
    noise: Tensor  # likewise
    old_mean: Tensor  # as r
    old_variance: Tensor  # as the level
    log_odds: Tensor  # F×1×K


class Message(NamedTuple):
    mean: Tensor  # as r
    channel: Tensor  # as r
    variance: Tensor  # as the level
    index_log_prob: Tensor  # F×G×I×K
    typical: Tensor  # the mean level and φ of each device's likely sequences: 2×F×1×K


def denoise(denoiser: MixtureDenoiser, state: StructuredState, seen: Extrinsic, depth: int) -> Belief:
    r, noise, damping = denoiser.view(state, seen)
    count, planes, groups, bins, sequences, devices = r.shape
    noise = noise.expand(count, 1, groups, -1, sequences, devices).contiguous()
    level = torch.empty_like(noise)
    _measure(*arrays(r, noise, level))
    if noise.shape[3] == 1:
        found = flat_evidence(state, level, noise, planes * bins / (4 if state.real else 2))
    else:
        found = shaped_evidence(state, level, noise)
    old, log_odds = state.belief, state.population.activity + found.total
    old_variance = by_group(old.variance, min(groups, old.variance.shape[2])).expand_as(noise)
    inputs = Inputs(r, level, noise, by_group(old.mean, groups).expand_as(r), old_variance, log_odds)
    shapes = r.shape, r.shape, noise.shape, (count, groups, sequences, devices), (2, count, 1, devices)
    new = Message(*map(r.new_empty, shapes))
    _send(*arrays(inputs, found, new), damping, LEAST_REJECTED)
    return Belief(
        mean=new.mean.flatten(2, 3),
        variance=new.variance.flatten(2, 3),
        log_odds=log_odds,
        index_log_prob=new.index_log_prob,
        channel=new.channel.flatten(2, 3),
        memory=MixtureMemory(found.node, found.kinds, new.typical[0], new.typical[1], seen.mean, seen.variance),
    )


@kernel
def _measure(r: np.ndarray, noise: np.ndarray, level: np.ndarray) -> None:
    """The mean of |r|²/φ over the entries that share a φ."""
    count, planes, groups, bins, sequences, devices = r.shape
    run = bins // noise.shape[3]
    for frame, group, own, index in np.ndindex(count, groups, noise.shape[3], sequences):
        for start in range(0, devices, LANES):
            first, energy = tile_start(start, devices), lanes(0)
            for plane in range(planes):
                for b in range(own * run, (own + 1) * run):
                    value = load(r, (frame, plane, group, b, index, first))
                    energy += value * value
            here = (frame, 0, group, own, index, first)
            store(level, here, energy / (planes * run // 2 * load(noise, here)))


@kernel
def _send(inputs: Inputs, found: Evidence, new: Message, damping: float, least_rejected: float) -> None:
    count, planes, groups, bins, sequences, devices = inputs.r.shape
    covariances = inputs.noise.shape[3]
    run, share = bins // covariances, 1 / (groups * covariances)
    for frame in range(count):
        for start in range(0, devices, LANES):
            first = tile_start(start, devices)
            active, typical_level, typical_noise = sigmoid(load(inputs.log_odds, (frame, 0, first))), lanes(0), lanes(0)
            for group in range(groups):
                total = lanes(0)
                for index in range(sequences):
                    total += load(found.sent, (frame, 0, group, 0, index, first))
                for index in range(sequences):
                    weight = load(found.sent, (frame, 0, group, 0, index, first))
                    sent = weight / total
                    store(new.index_log_prob, (frame, group, index, first), log(sent + LEAST_PROBABILITY))
                    for own in range(covariances):
                        here = (frame, 0, group, own, index, first)
                        level, noise, once = (
                            load(inputs.level, here),
                            load(inputs.noise, here),
                            load(found.rejected, here),
                        )
                        typical_level, typical_noise = typical_level + sent * level, typical_noise + sent * noise

                        unsent = 1.0 - active * sent
                        rejected = minimum(maximum(unsent + active * once, least_rejected), 1.0)
                        scatter = unsent + active * load(found.rejected_squared, here) - rejected * rejected
                        excess_var = minimum(maximum(scatter, 0.0) * level, 0.5 * rejected)
                        pull = excess_var / (rejected - excess_var)
                        variance = noise * ((1.0 - rejected) / (rejected - excess_var) + pull)
                        store(new.variance, here, variance + damping * (load(inputs.old_variance, here) - variance))

                        kept = 1.0 - once / maximum(weight, LEAST_PROBABILITY)
                        for plane in range(planes):
                            for b in range(own * run, (own + 1) * run):
                                entry = (frame, plane, group, b, index, first)
                                r = load(inputs.r, entry)
                                store(
                                    new.mean, entry, damping * load(inputs.old_mean, entry) + (damping - 1) * pull * r
                                )
                                store(new.channel, entry, kept * r)
            store(new.typical, (0, frame, 0, first), share * typical_level)
            store(new.typical, (1, frame, 0, first), share * typical_noise)
