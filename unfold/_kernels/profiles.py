"""The sums of `structured/profiles.py` on tiles of devices. The symbols and shapes are explained there."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold._kernels.simd import LANES, exp, helper, kernel, lanes, load, log, maximum, scratch, stage, store
from unfold._kernels.tiles import LaneArray, arrays, multiply, softmax, softmax_columns, tile_start
from unfold.detectors.structured import profiles
from unfold.detectors.structured.profiles import KINDS, Evidence, ShapedPrior
from unfold.detectors.structured.state import StructuredState

TINY = 1e-37  # the least that `log` takes


def flat_evidence(state: StructuredState, level: Tensor, noise: Tensor, entries: float) -> Evidence:
    grid, found = profiles.nodes(state.limits.flat_nodes, level.dtype, level.device), _blank(level)
    _flat(*arrays(profiles.node_powers(state, grid.z), grid, level, noise.expand_as(level), found), float(entries))
    return found


def shaped_evidence(state: StructuredState, level: Tensor, noise: Tensor) -> Evidence:
    table, found = profiles.shapes(level.shape[3], level.dtype, level.device), _blank(level)
    z = profiles.nodes(state.limits.shaped_nodes, level.dtype, level.device).z
    prior, log_prior = profiles.shaped_prior(state, table), profiles.hypothesis_prior(state, table)
    _shaped(*arrays(prior, table.runs, level, noise, log_prior, z, found), profiles.LEAST_RATIO)
    return found


def _blank(level: Tensor) -> Evidence:
    count, _, groups, _, sequences, devices = level.shape
    return Evidence(
        total=level.new_empty(count, 1, devices),
        sent=level.new_empty(count, 1, groups, 1, sequences, devices),
        rejected=torch.empty_like(level, memory_format=torch.contiguous_format),
        rejected_squared=torch.empty_like(level, memory_format=torch.contiguous_format),
        node=level.new_empty(count, 2, devices),
        kinds=level.new_zeros(count, len(KINDS), devices),
    )


@kernel
def _flat(power: np.ndarray, grid: Any, level: np.ndarray, noise: np.ndarray, found: Any, entries: float) -> None:
    (count, _, groups, _, sequences, devices), nodes = level.shape, len(grid.z)
    rejected, choice = scratch(groups, sequences, nodes), scratch(groups, sequences, nodes)
    score, peak, total = scratch(nodes), scratch(nodes), scratch(nodes)
    for frame in range(count):
        for start in range(0, devices, LANES):
            first = tile_start(start, devices)
            for node in range(nodes):
                score[node] = lanes(grid.log_weight[node, 0])
            for group in range(groups):
                for index in range(sequences):  # ℓ at each node
                    here = (frame, 0, group, 0, index, first)
                    own_noise, own_level = load(noise, here), load(level, here)
                    for node in range(nodes):
                        u = rejected[group, index, node] = own_noise / (load(power, (frame, node, first)) + own_noise)
                        choice[group, index, node] = entries * (log(maximum(u, TINY)) + (1.0 - u) * own_level)
                softmax_columns(choice[group], score, peak, total)
            store(found.total, (frame, 0, first), softmax(score) + np.log(nodes))
            _node_moments(grid.z, score, found, frame, first)
            for group in range(groups):
                for index in range(sequences):
                    sent = once = twice = lanes(0)
                    for node in range(nodes):
                        weight, u = score[node] * choice[group, index, node], rejected[group, index, node]
                        sent, once, twice = sent + weight, once + weight * u, twice + weight * u * u
                    here = (frame, 0, group, 0, index, first)
                    store(found.sent, here, sent)
                    store(found.rejected, here, once)
                    store(found.rejected_squared, here, twice)


@stage
def _node_moments(z: np.ndarray, posterior: LaneArray, found: Any, frame: int, first: int) -> None:
    """E[z] and E[z²], from the posterior of P·H hypotheses."""
    once = twice = lanes(0)
    each = len(posterior) // len(z)
    for node in range(len(z)):
        for at in range(node * each, (node + 1) * each):
            once, twice = once + z[node, 0] * posterior[at], twice + z[node, 0] ** 2 * posterior[at]
    store(found.node, (frame, 0, first), once)
    store(found.node, (frame, 1, first), twice)


class Fit(NamedTuple):
    """One tile's `ShapedFit`."""

    rejected: LaneArray  # G×I×J×B
    likelihood: LaneArray  # G×I×J×B
    mixed: LaneArray  # G×I×P·S×B
    choice: LaneArray  # the posterior of the index under each node and hypothesis: G×I×P·H
    score: LaneArray  # their log-likelihood ratio, over all the groups: P·H
    running: LaneArray  # sums along the bins, twice around, so that any run is a difference of two: P·S×(2B + 1)
    spare: LaneArray  # 2×max(P·H, B)


@helper
def _room(prior: Any, level: np.ndarray, hypotheses: int) -> Fit:
    (_, _, groups, bins, sequences, _), (_, shapes, levels) = level.shape, prior.weights.shape
    return Fit(
        scratch(groups, sequences, levels, bins),
        scratch(groups, sequences, levels, bins),
        scratch(groups, sequences, shapes, bins),
        scratch(groups, sequences, hypotheses),
        scratch(hypotheses),
        scratch(shapes, 2 * bins + 1),
        scratch(2, max(hypotheses, bins)),
    )


@stage
def _weigh_levels(power: np.ndarray, level: np.ndarray, noise: np.ndarray, row: Any, fit: Fit, least: float) -> Any:
    """u and exp ℓ at each level, for one sequence. Returns the part of Σ_b ℓ that all hypotheses share."""
    frame, group, index, first = row
    rejected, likelihood, peak, shared = (
        fit.rejected[group, index],
        fit.likelihood[group, index],
        fit.spare[0],
        lanes(0),
    )
    levels, bins = rejected.shape
    for b in range(bins):
        here, best = (frame, 0, group, b, index, first), lanes(-np.inf)
        own_noise, own_level = load(noise, here), load(level, here)
        for j in range(levels):
            u = rejected[j, b] = own_noise / (load(power, (frame, j, first)) + own_noise)
            ratio = likelihood[j, b] = log(maximum(u, TINY)) - u * own_level
            best = maximum(best, ratio)
        peak[b] = best
        shared += best + own_level
    for j in range(levels):
        for b in range(bins):
            likelihood[j, b] = exp(maximum(likelihood[j, b] - peak[b], least))
    return shared


@stage
def _sum_runs(mixed: LaneArray, runs: np.ndarray, shared: Any, running: LaneArray, ratio: LaneArray) -> None:
    """Σ_b ln mixed for each node and hypothesis: its own shape along its run of bins, and the outside's elsewhere."""
    (rows, bins), nodes = mixed.shape, len(ratio) // len(runs)
    for row in range(rows):
        so_far = running[row, 0] = lanes(0)
        for b in range(bins):
            so_far = running[row, b + 1] = so_far + log(mixed[row, b])
        for b in range(bins):
            running[row, bins + b + 1] = so_far + running[row, b + 1]
    shapes = rows // nodes
    for node in range(nodes):
        outside = running[(node + 1) * shapes - 1]
        for h in range(len(runs)):
            inside, begin, end = running[node * shapes + runs[h, 0]], runs[h, 1], runs[h, 1] + runs[h, 2]
            ratio[node * len(runs) + h] = (
                shared + (inside[end] - inside[begin]) + (outside[begin + bins] - outside[end])
            )


@stage
def _fit_shapes(
    prior: Any, runs: np.ndarray, level: np.ndarray, noise: np.ndarray, frame: int, first: int, fit: Fit, least: float
) -> None:
    for at in range(len(fit.score)):
        fit.score[at] = lanes(0)
    for group in range(level.shape[2]):
        for index in range(level.shape[4]):
            shared = _weigh_levels(prior.power, level, noise, (frame, group, index, first), fit, least)
            multiply(prior.weights[frame], fit.likelihood[group, index], fit.mixed[group, index])
            _sum_runs(fit.mixed[group, index], runs, shared, fit.running, fit.choice[group, index])
        softmax_columns(fit.choice[group], fit.score, fit.spare[0], fit.spare[1])


@stage
def _share_runs(choice: LaneArray, runs: np.ndarray, fit: Fit, mixed: LaneArray) -> Any:
    """`_sum_runs` backward: replace `mixed` with the probability of each shape in each bin, over `mixed`.

    Returns the probability of the sequence.
    """
    (rows, bins), nodes, steps, sent = mixed.shape, len(choice) // len(runs), fit.running, lanes(0)
    for row in range(rows):
        for b in range(2 * bins + 1):
            steps[row, b] = lanes(0)
    shapes = rows // nodes
    for node in range(nodes):
        outside = steps[(node + 1) * shapes - 1]
        for h in range(len(runs)):
            inside, begin, end = steps[node * shapes + runs[h, 0]], runs[h, 1], runs[h, 1] + runs[h, 2]
            weight = choice[node * len(runs) + h] * fit.score[node * len(runs) + h]
            sent += weight
            inside[begin] += weight
            inside[end] -= weight
            if end < begin + bins:
                outside[end] += weight
                outside[begin + bins] -= weight
    for row in range(rows):
        so_far = lanes(0)
        for b in range(bins):
            so_far = steps[row, b] = so_far + steps[row, b]
        for b in range(bins):
            so_far += steps[row, bins + b]
            mixed[row, b] = maximum(steps[row, b] + so_far, 0.0) / mixed[row, b]
    return sent


@kernel
def _shaped(
    prior: ShapedPrior,
    runs: np.ndarray,
    level: np.ndarray,
    noise: np.ndarray,
    log_prior: np.ndarray,
    z: np.ndarray,
    found: Any,
    least: float,
) -> None:
    (count, _, groups, bins, sequences, devices), levels = level.shape, prior.power.shape[1]
    fit, by_level, kinds = _room(prior, level, log_prior[0].size), scratch(levels, bins), scratch(found.kinds.shape[1])
    for frame in range(count):
        to_levels = np.ascontiguousarray(prior.weights[frame].T)
        for start in range(0, devices, LANES):
            first = tile_start(start, devices)
            _fit_shapes(prior, runs, level, noise, frame, first, fit, least)
            for at, value in enumerate(log_prior[frame].flat):
                fit.score[at] += value
            store(found.total, (frame, 0, first), softmax(fit.score) + np.log(len(fit.score)))
            _node_moments(z, fit.score, found, frame, first)
            for kind in range(len(kinds)):
                kinds[kind] = lanes(0)
            for at in range(len(fit.score)):
                kinds[runs[at % len(runs), 0]] += fit.score[at]
            for kind in range(len(kinds)):
                store(found.kinds, (frame, kind, first), kinds[kind])

            for group in range(groups):  # back along the same sums, to the probability of each level
                for index in range(sequences):
                    sent = _share_runs(fit.choice[group, index], runs, fit, fit.mixed[group, index])
                    store(found.sent, (frame, 0, group, 0, index, first), sent)
                    multiply(to_levels, fit.mixed[group, index], by_level)
                    for b in range(bins):
                        once = twice = lanes(0)
                        for j in range(levels):
                            u = fit.rejected[group, index, j, b]
                            weighted = by_level[j, b] * fit.likelihood[group, index, j, b] * u
                            once, twice = once + weighted, twice + weighted * u
                        store(found.rejected, (frame, 0, group, b, index, first), once)
                        store(found.rejected_squared, (frame, 0, group, b, index, first), twice)
