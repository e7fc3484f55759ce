"""`ae.AngularDenoiser` on tiles of devices. Each stage here has the name of the method that states its maths.

A tile's values are arrays of lanes, M×R, with a column for each of the R = G·I sequences of each group.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold._kernels.perceptron import BLOCK, network
from unfold._kernels.simd import (
    LANES,
    exp,
    helper,
    kernel,
    lanes,
    load,
    log,
    maximum,
    scratch,
    sigmoid,
    sqrt,
    stage,
    store,
    tanh,
)
from unfold._kernels.tiles import (
    LaneArray,
    arrays,
    multiply,
    softmax,
    softmax_columns,
    tile_start,
)
from unfold.detectors.structured import ae
from unfold.detectors.structured.ae import BIN_FEATURES, DEVICE_FEATURES, NOTES, AngularDenoiser, AngularMemory
from unfold.detectors.structured.network import LEAST_PROBABILITY, Weights, remember
from unfold.detectors.structured.state import Belief, Extrinsic, StructuredState

# Where the layers put each feature and control.
BIN: Any = ae.BinFeatures._make(range(BIN_FEATURES))
DEVICE: Any = ae.DeviceFeatures._make(range(DEVICE_FEATURES))
CONTROL: Any = ae.BinControls._make(range(len(ae.BinControls._fields)))


class Rules(NamedTuple):
    discount: float  # of the groups' joint evidence
    prior_odds: float  # this and the rest are the layers' constants of the same names
    keep_bin: float
    keep_beam: float
    trust: float
    damping: float
    cluster_knee: float


class Inputs(NamedTuple):
    r: Any  # F×2×Q×I×K
    noise: Any  # φ: F×1×Q×I×K
    old_variance: Any  # likewise
    old_profile: Any  # F×1×1×M×1×K
    old_odds: Any  # F×1×K
    excess: Any  # σ² over the stated: F×Q


class Geometry(NamedTuple):
    beams: Any  # B: M×M
    beams_back: Any  # Bᵀ
    beams_squared: Any
    kernels: Any  # 3×M×M
    position: Any  # the feature of that name: M


class Found(NamedTuple):
    """What the stages before the second network give."""

    channel: Any  # `Shrunk.mean`: F×2×Q×I×K
    feedback: Any  # `Shrunk.variance`, the trusted share t and the widening factor: F×3×Q×I×K
    weight: Any  # F×G×I×K
    evidence: Any  # F×1×K
    profile: Any  # F×1×1×M×1×K
    features: Any  # F×DEVICE_FEATURES×K


class Tile(NamedTuple):
    r: LaneArray  # 2×M×R
    noise: LaneArray
    level: LaneArray
    between: LaneArray  # 2×M×R
    beam_level: LaneArray
    own_level: LaneArray
    smoothed: LaneArray  # 3×M×R
    narrow_level: LaneArray  # the first of `near_levels`
    row_level: LaneArray  # R
    controls: LaneArray  # 6×M×R
    choice: LaneArray  # the posterior of the index at each centre: G×I×M
    place: LaneArray  # M
    weight: LaneArray  # R
    spare: LaneArray  # 4×M×R


@lru_cache(maxsize=16)
def _geometry(bins: int, corrections: tuple[float, ...]) -> Geometry:
    beams = ae.half_bin_beams(bins).float()
    kernels = ae.smoothing(bins, beams.new_tensor(corrections), beams)
    position = torch.cos(2 * math.pi / bins * torch.arange(bins).to(beams))
    return Geometry(*arrays(beams, beams.T, beams.square(), kernels, position))


def denoise(denoiser: AngularDenoiser, state: StructuredState, seen: Extrinsic, depth: int) -> Belief:
    assert denoiser.widths is not None
    old, (count, _, slots, sequences, devices), groups = state.belief, state.belief.mean.shape, state.groups
    constants = (float(getattr(ae, name.upper())) for name in Rules._fields[1:])
    bins, rules = slots // groups, Rules(groups ** -denoiser.group_discount[depth].item(), *constants)
    memory = denoiser.recall(state, bins)
    by_entry = count, 1, slots, sequences, devices
    inputs = Inputs(
        r=seen.mean.expand_as(old.mean),
        noise=seen.variance.expand(by_entry),
        old_variance=old.variance.expand(by_entry),
        old_profile=memory.profile.expand(count, 1, 1, bins, 1, devices),
        old_odds=old.log_odds.expand(count, 1, devices),
        excess=(state.noise / state.given_noise).expand(count, slots),
    )
    geometry = _geometry(bins, tuple(denoiser.widths[depth].tolist()))
    blank = seen.mean.new_empty
    found = Found(
        channel=blank(count, 2, slots, sequences, devices),
        feedback=blank(count, 3, slots, sequences, devices),
        weight=blank(count, groups, sequences, devices),
        evidence=blank(count, 1, devices),
        profile=blank(count, 1, 1, bins, 1, devices),
        features=blank(count, DEVICE_FEATURES, devices),
    )
    bin_network: Any = denoiser.entry_networks[depth]
    found_arrays = arrays(found)[0]
    _read(*arrays(inputs, bin_network.weights(seen.context)), found_arrays, geometry, rules)

    hints = [] if state.device_hints is None else [state.device_hints]
    features = torch.cat([found.features, memory.notes, *hints], 1)
    outputs = denoiser.device_networks[depth](features, seen.context, old.log_odds.sigmoid())
    log_odds = denoiser.log_odds(found.evidence, outputs[:, :1])
    new = mean, variance, index_log_prob = blank(old.mean.shape), blank(by_entry), blank(found.weight.shape)
    _feed_back(found_arrays, *arrays(outputs, log_odds, old.mean, inputs.old_variance, *new), rules)
    memory = AngularMemory(found.profile, remember(outputs[:, -NOTES:]))
    return Belief(mean, variance, log_odds, index_log_prob, found.channel, memory)


@kernel
def _read(inputs: Inputs, weights: Weights, found: Found, geometry: Geometry, rules: Rules) -> None:
    (count, groups, sequences, devices), bins = found.weight.shape, len(geometry.beams)
    rows = groups * sequences
    tile = Tile(
        r=scratch(2, bins, rows),
        noise=scratch(bins, rows),
        level=scratch(bins, rows),
        between=scratch(2, bins, rows),
        beam_level=scratch(bins, rows),
        own_level=scratch(bins, rows),
        smoothed=scratch(3, bins, rows),
        narrow_level=scratch(bins, rows),
        row_level=scratch(rows),
        controls=scratch(len(weights.last), bins, rows),
        choice=scratch(groups, sequences, bins),
        place=scratch(bins),
        weight=scratch(rows),
        spare=scratch(4, bins, rows),
    )
    block = scratch(BIN_FEATURES, BLOCK), scratch(2, len(weights.first), BLOCK), scratch(len(weights.last), BLOCK)
    spare = scratch(2, bins)
    for frame in range(count):
        for start in range(0, devices, LANES):
            at = frame, tile_start(start, devices)
            _measure(inputs, at, geometry, tile)
            _read_bins(inputs, at, geometry.position, weights, block, tile)
            evidence = _locate(geometry, rules, tile, spare)
            _shrink(geometry, rules, tile, found, at)
            _describe_devices(inputs, evidence, tile, found, at)


@helper
def _entry(at: Any, plane: int, b: int, row: int, tile: Tile) -> Any:
    """Where a tile's bin and column lie in an array of F×n×Q×I×K."""
    _, sequences, bins = tile.choice.shape
    group, index = divmod(np.uint32(row), np.uint32(sequences))
    return at[0], plane, group * bins + b, index, at[1]


@stage
def _measure(inputs: Inputs, at: Any, geometry: Geometry, tile: Tile) -> None:
    (bins, rows), weighted, precision, beam_precision = tile.level.shape, tile.spare[:2], tile.spare[2], tile.spare[3]
    for row in range(rows):
        total = lanes(0)
        for b in range(bins):
            noise = tile.noise[b, row] = load(inputs.noise, _entry(at, 0, b, row, tile))
            real = tile.r[0, b, row] = load(inputs.r, _entry(at, 0, b, row, tile))
            imaginary = tile.r[1, b, row] = load(inputs.r, _entry(at, 1, b, row, tile))
            inverse = precision[b, row] = 1.0 / noise
            weighted[0, b, row], weighted[1, b, row] = real * inverse, imaginary * inverse
            level = tile.level[b, row] = (real * real + imaginary * imaginary) * inverse
            tile.own_level[b, row] = log(level + 1.0)
            total += level
        tile.row_level[row] = total * (1 / bins)
    multiply(geometry.beams_squared, precision, beam_precision)
    for plane in range(2):
        multiply(geometry.beams, weighted[plane], tile.between[plane])
    for width in range(len(geometry.kernels)):
        multiply(geometry.kernels[width], tile.level, tile.smoothed[width])
    for b in range(bins):
        for row in range(rows):
            inverse = 1.0 / beam_precision[b, row]
            real = tile.between[0, b, row] = tile.between[0, b, row] * inverse
            imaginary = tile.between[1, b, row] = tile.between[1, b, row] * inverse
            tile.beam_level[b, row] = log((real * real + imaginary * imaginary) * beam_precision[b, row] + 1.0)
            tile.narrow_level[b, row] = log(tile.smoothed[0, b, row] + 1.0)


@stage
def _read_bins(inputs: Inputs, at: Any, position: np.ndarray, weights: Weights, block: Any, tile: Tile) -> None:
    (features, hidden, outputs), (bins, rows), (frame, first) = block, tile.level.shape, at
    old_odds = 0.2 * load(inputs.old_odds, (frame, 0, first))
    for row in range(rows):
        whole_row = log(tile.row_level[row] + 1.0)
        for begin in range(0, bins, BLOCK):
            for point in range(min(BLOCK, bins - begin)):
                b = begin + point
                noise, entry = tile.noise[b, row], _entry(at, 0, b, row, tile)
                inverse = 1.0 / noise
                features[BIN.own_level, point] = tile.own_level[b, row]
                features[BIN.next_beam, point] = tile.beam_level[b, row]
                features[BIN.previous_beam, point] = tile.beam_level[b - 1, row]
                features[BIN.narrow_smoothing, point] = tile.narrow_level[b, row]
                features[BIN.middle_smoothing, point] = log(tile.smoothed[1, b, row] + 1.0)
                features[BIN.wide_smoothing, point] = log(tile.smoothed[2, b, row] + 1.0)
                features[BIN.whole_row, point] = whole_row
                features[BIN.noise, point] = 0.5 * log(noise) + 2.0
                features[BIN.prior_variance, point] = log(load(inputs.old_variance, entry) * inverse + 1.0)
                features[BIN.profile, point] = log(load(inputs.old_profile, (frame, 0, 0, b, 0, first)) * inverse + 1.0)
                features[BIN.position, point] = lanes(position[b])
                features[BIN.excess_noise, point] = log(lanes(inputs.excess[frame, entry[2]]))
                features[BIN.old_log_odds, point] = old_odds
            network(weights, frame, features, hidden, outputs)
            for control in range(len(outputs)):
                for point in range(min(BLOCK, bins - begin)):
                    tile.controls[control, begin + point, row] = outputs[control, point]


@stage
def _locate(geometry: Geometry, rules: Rules, tile: Tile, spare: LaneArray) -> Any:
    """Fills in the `place` and the `weight`, and returns the evidence."""
    (groups, sequences, bins), knee, concentration = tile.choice.shape, rules.cluster_knee, 0.0
    for b in range(bins):
        concentration += geometry.kernels[1, 0, b] ** 2
        tile.place[b] = lanes(0)
    for group in range(groups):
        for index in range(sequences):
            row = group * sequences + index
            for b in range(bins):
                level = maximum(tile.smoothed[1, b, row], 1.0)
                ratio = (level - 1.0 - log(level)) * (1 / (concentration * knee))
                tile.choice[group, index, b] = (
                    knee * log(ratio + 1.0) + rules.prior_odds + 4.0 * tile.controls[CONTROL.centre, b, row]
                )
        softmax_columns(tile.choice[group], tile.place, spare[0], spare[1])
    for b in range(bins):
        tile.place[b] *= rules.discount
    evidence = softmax(tile.place)
    for group in range(groups):
        for index in range(sequences):
            weight = lanes(0)
            for b in range(bins):
                weight += tile.choice[group, index, b] * tile.place[b]
            tile.weight[group * sequences + index] = weight
    return evidence


@stage
def _shrink(geometry: Geometry, rules: Rules, tile: Tile, found: Found, at: Any) -> None:
    (bins, rows), kept, leaked, controls = tile.level.shape, tile.spare[:2], tile.spare[2:], tile.controls
    for b in range(bins):
        for row in range(rows):
            beam_gain = sigmoid(
                2.0 * (tile.beam_level[b, row] + controls[CONTROL.keep_between, b, row]) + rules.keep_beam
            )
            kept[0, b, row], kept[1, b, row] = beam_gain * tile.between[0, b, row], beam_gain * tile.between[1, b, row]
    for plane in range(2):
        multiply(geometry.beams_back, kept[plane], leaked[plane])
    for b in range(bins):
        profile = lanes(0)
        for row in range(rows):
            levels = tile.own_level[b, row] + tile.narrow_level[b, row]
            gain = sigmoid(levels + rules.keep_bin + 2.0 * controls[CONTROL.keep, b, row])
            leak = (1.0 - gain) * tanh(controls[CONTROL.leak, b, row])
            for plane in range(2):
                mean = gain * tile.r[plane, b, row] + leak * leaked[plane, b, row]
                store(found.channel, _entry(at, plane, b, row, tile), mean)
                profile += tile.weight[row] * mean * mean
            store(found.feedback, _entry(at, 0, b, row, tile), gain * tile.noise[b, row])
            store(
                found.feedback,
                _entry(at, 1, b, row, tile),
                sigmoid(2.0 * controls[CONTROL.trust, b, row] + rules.trust),
            )
            store(found.feedback, _entry(at, 2, b, row, tile), exp(2.0 * tanh(0.5 * controls[CONTROL.widen, b, row])))
        store(found.profile, (at[0], 0, 0, b, 0, at[1]), profile * (1 / len(tile.choice)))


@stage
def _describe_devices(inputs: Inputs, evidence: Any, tile: Tile, found: Found, at: Any) -> None:
    """The features of `read_devices`."""
    (groups, sequences, bins), (frame, first) = tile.choice.shape, at
    power = level = index_certainty = place_certainty = lanes(0)
    for b in range(bins):
        power += load(found.profile, (frame, 0, 0, b, 0, first))
        place_certainty += tile.place[b] * tile.place[b]
    for group in range(groups):
        for index in range(sequences):
            weight = tile.weight[group * sequences + index]
            store(found.weight, (frame, group, index, first), weight)
            level += weight * tile.row_level[group * sequences + index]
            index_certainty += weight * weight
    size = sqrt(evidence * evidence + 1.0)
    store(found.evidence, (frame, 0, first), evidence)
    store(found.features, (frame, DEVICE.evidence, first), evidence / size * log(size + 1.0))
    store(found.features, (frame, DEVICE.old_log_odds, first), 0.2 * load(inputs.old_odds, (frame, 0, first)))
    store(found.features, (frame, DEVICE.power, first), 0.5 * log(power * (1 / bins) + 1e-6) + 2.0)
    store(found.features, (frame, DEVICE.level, first), log(level * (1 / groups) + 0.1))
    store(found.features, (frame, DEVICE.index_certainty, first), index_certainty * (4 / groups) - 3.0)
    store(found.features, (frame, DEVICE.place_certainty, first), log(place_certainty) + 1.5)


@kernel
def _feed_back(
    found: Found,
    outputs: np.ndarray,
    log_odds: np.ndarray,
    old_mean: np.ndarray,
    old_variance: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    index_log_prob: np.ndarray,
    rules: Rules,
) -> None:
    """With the damping. `outputs` are the second network's."""
    (count, groups, sequences, devices), bins = found.weight.shape, found.profile.shape[3]
    for frame, group, index in np.ndindex(count, groups, sequences):
        for start in range(0, devices, LANES):
            first = tile_start(start, devices)
            shift, damping = (
                load(outputs, (frame, 1, first)),
                sigmoid(2.0 * load(outputs, (frame, 2, first)) + rules.damping),
            )
            weight = load(found.weight, (frame, group, index, first))
            store(index_log_prob, (frame, group, index, first), log(weight + LEAST_PROBABILITY))
            support = sigmoid(0.5 * load(log_odds, (frame, 0, first)) + 2.0 * shift) * weight
            for slot in range(group * bins, (group + 1) * bins):
                own, trust = (
                    load(found.feedback, (frame, 0, slot, index, first)),
                    load(found.feedback, (frame, 1, slot, index, first)),
                )
                widen, share, strength = load(found.feedback, (frame, 2, slot, index, first)), support * trust, lanes(0)
                for plane in range(2):
                    entry = (frame, plane, slot, index, first)
                    channel = load(found.channel, entry)
                    strength += channel * channel
                    store(mean, entry, share * channel + damping * (load(old_mean, entry) - share * channel))
                entry = (frame, 0, slot, index, first)
                fresh = support * maximum(own + (1.0 - share * (2.0 - trust)) * strength, 0.0) * widen
                store(variance, entry, fresh + damping * (load(old_variance, entry) - fresh))
