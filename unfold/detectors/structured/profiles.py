"""The exact evidence for each way that a device's power can lie across the bins: flat, heavy-tailed or clustered.

In every kind, an entry that was sent is CN(0, v). Against noise alone, r = x + noise then has the log-likelihood ratio
ℓ(v) = (1 − u)·|r|²/φ + ln u, with u = φ/(v + φ), and the posterior mean (1 − u)·r. A device's power t is unknown:
ln t = ln gain + μ + s·z, summed over a few nodes z. Shapes are F×n×G×B×I×K, for B bins in each group.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from unfold.detectors.structured.network import index_posterior
from unfold.detectors.structured.state import StructuredState

# ln(v/t) is normal, with this centre and deviation, and independent from bin to bin.
SCATTERED = {"flat": (0.0, 0.5), "uneven": (-0.9, 1.3), "heavy": (-2.6, 2.1), "sparse": (-5.0, 3.0)}
CLUSTERS = {"narrow": 0.1, "middle": 0.3, "wide": 0.65}  # or the power lies in this share of neighbouring bins,
INSIDE, OUTSIDE = (-0.4, 0.9), (-6.0, 2.0)  # with these shapes in and outside them
KINDS = (*SCATTERED, *CLUSTERS)
CENTRES_PER_WIDTH = 4
LEAST_RATIO = -60.0  # of ℓ, below its largest value in a bin


class Evidence(NamedTuple):
    """The posterior of a device, given that it is active."""

    total: Tensor  # the log-likelihood ratio against silence: F×1×K
    sent: Tensor  # the probability of each sequence: F×1×G×1×I×K
    rejected: Tensor  # E[u], counted where that sequence was sent: F×1×G×(B or 1)×I×K
    rejected_squared: Tensor  # E[u²], likewise
    node: Tensor  # E[z] and E[z²]: F×2×K
    kinds: Tensor  # the probability of each of KINDS: F×kinds×K


class Nodes(NamedTuple):
    z: Tensor  # P×1
    log_weight: Tensor  # P×1
    powers: Tensor  # z and z²: 2×P


@lru_cache(maxsize=16)
def nodes(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Nodes:
    """The density of z is a hyperbolic secant, whose long tails allow for deep fades."""
    with torch.inference_mode(False):
        z = torch.tensor(values, dtype=dtype, device=device)
        log_weight = (torch.gradient(z)[0] / (math.pi / 2 * z).cosh()).log().log_softmax(0)
        return Nodes(z[:, None], log_weight[:, None], torch.stack([z, z.square()]))


def posterior(log_likelihood: Tensor, log_prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sum over H hypotheses that the groups share, and over each group's index.

    From log-likelihood ratios F×H×G×1×I×K and a prior that broadcasts to F×H×K: the evidence, F×1×K; each hypothesis'
    probability, F×H×K; and its joint probability with each index, F×H×G×1×I×K.
    """
    choice, by_group = index_posterior(log_likelihood)
    hypothesis, evidence = index_posterior(by_group.sum((2, 3, 4)) + log_prior)
    return evidence + math.log(hypothesis.shape[1]), hypothesis, choice * hypothesis[:, :, None, None, None]


def node_powers(state: StructuredState, z: Tensor) -> Tensor:
    """t at each of P nodes: F×P×K."""
    return (state.log_gains + torch.addcmul(state.population.log_power, state.population.spread, z)).exp()


def flat_evidence(state: StructuredState, level: Tensor, noise: Tensor, entries: float) -> Evidence:
    """v = t in all of a group's `entries`, so their mean `level` and their one φ are all that matters."""
    grid = nodes(state.limits.flat_nodes, level.dtype, level.device)
    rejected = noise / (node_powers(state, grid.z)[:, :, None, None, None] + noise)
    total, node, weight = posterior(entries * torch.addcmul(rejected.log(), 1 - rejected, level), grid.log_weight)
    sent, first, second = ((weight * rejected**order).sum(1, keepdim=True) for order in range(3))
    return Evidence(
        total, sent, first, second, grid.powers @ node, total.new_zeros(len(total), len(KINDS), total.shape[2])
    )


class Shapes(NamedTuple):
    """The hypotheses for B bins: each scattered kind, then each cluster at each of its centres."""

    centre: Tensor  # of each of S shapes: the scattered ones, each cluster's inside, and the outside; S×1×1
    deviation: Tensor  # S×1×1
    bins: Tensor  # which bins have which shape: H×S·B of 0 and 1
    kind: Tensor  # H×kinds; each column sums to one
    runs: Tensor  # `bins` in brief: each hypothesis' shape, which is also its kind, its first bin and its width; H×3


@lru_cache(maxsize=16)
def shapes(bins: int, dtype: torch.dtype, device: torch.device) -> Shapes:
    normals, runs = list(SCATTERED.values()), [(shape, 0, bins) for shape in range(len(SCATTERED))]
    for share in CLUSTERS.values():
        width = max(1, round(share * bins))
        runs += [(len(normals), start, width) for start in range(0, bins, max(1, width // CENTRES_PER_WIDTH))]
        normals.append((INSIDE[0] + math.log(bins / width), INSIDE[1]))
    with torch.inference_mode(False):
        shape, first, size = torch.tensor(runs).split(1, 1)
        shape_by_bin = shape.where((torch.arange(bins) - first) % bins < size, len(KINDS))
        members, kind = one_hot(shape_by_bin, len(KINDS) + 1).mT.flatten(1), one_hot(shape[:, 0]).double()
        centre, deviation = torch.tensor([*normals, OUTSIDE], dtype=torch.float64).T[..., None, None]
        tables = [part.to(device, dtype) for part in (centre, deviation, members, kind / kind.sum(0))]
        return Shapes._make([*tables, torch.tensor(runs)])


class ShapedPrior(NamedTuple):
    power: Tensor  # v at each of J levels: F×J×K
    weights: Tensor  # of the levels, for each of P nodes and S shapes: F×P·S×J


def shaped_prior(state: StructuredState, table: Shapes) -> ShapedPrior:
    gains, population = state.log_gains, state.population
    levels, z = gains.new_tensor(state.limits.levels), nodes(state.limits.shaped_nodes, gains.dtype, gains.device).z
    power = (gains + (population.log_power + levels[:, None])).exp()
    offset = levels - (population.spread * z)[..., None]  # F×P×1×J
    weights = (-0.5 * ((offset - table.centre[..., 0]) / table.deviation[..., 0]).square()).clamp_min(-14).softmax(3)
    return ShapedPrior(power, weights.flatten(1, 2))


def hypothesis_prior(state: StructuredState, table: Shapes) -> Tensor:
    """The log-probability of each node and hypothesis: F×P×H."""
    grid = nodes(state.limits.shaped_nodes, table.kind.dtype, table.kind.device)
    return grid.log_weight + (table.kind @ state.population.kinds).log().mT


class ShapedFit(NamedTuple):
    rejected: Tensor  # u at each of J levels: F×J×G×B×I×K
    likelihood: Tensor  # exp ℓ, over its largest value in that bin: F×J×(G·B·I·K)
    weights: Tensor  # of the levels, for each of P nodes and S shapes: F×P·S×J
    mixed: Tensor  # weights·likelihood: F×P·S×(G·B·I·K)
    log_likelihood: Tensor  # of each node and hypothesis: F×P·H×G×1×I×K


def fit_shapes(state: StructuredState, level: Tensor, noise: Tensor) -> ShapedFit:
    """A hypothesis' log-likelihood ratio is Σ_b ln Σ_j w_j·exp ℓ(v_j), with the weights w of bin b's shape."""
    count, _, groups, bins, sequences, devices = level.shape
    table = shapes(bins, level.dtype, level.device)
    power, weights = shaped_prior(state, table)
    rejected = noise / (power[:, :, None, None, None] + noise)
    ratio = torch.addcmul(rejected.log(), rejected, -level)  # ℓ less the level, which all hypotheses share
    peak = ratio.detach().amax(1, keepdim=True)
    likelihood = (ratio - peak).clamp_min(LEAST_RATIO).exp().flatten(2)
    mixed = weights @ likelihood
    by_bin = mixed.log().view(count, len(state.limits.shaped_nodes), -1, groups, bins, sequences * devices)
    by_bin = by_bin.transpose(2, 3).flatten(3, 4)
    summed = (table.bins @ by_bin).transpose(2, 3).reshape(count, -1, groups, 1, sequences, devices)
    return ShapedFit(rejected, likelihood, weights, mixed, summed + (peak + level).sum(3, keepdim=True))


def shaped_evidence(state: StructuredState, level: Tensor, noise: Tensor) -> Evidence:
    """Sum over the device's power, its kind, its cluster's centre and each bin's own level."""
    count, _, groups, bins, sequences, devices = level.shape
    table, fit = shapes(bins, level.dtype, level.device), fit_shapes(state, level, noise)
    z, _, powers = nodes(state.limits.shaped_nodes, level.dtype, level.device)
    total, hypothesis, weight = posterior(fit.log_likelihood, hypothesis_prior(state, table).view(count, -1, 1))

    # Back along the same sums: the probability of each shape in each bin, and then of each level.
    by_shape = table.bins.T @ weight.view(count, len(z), -1, groups, sequences * devices).transpose(2, 3)
    by_shape = by_shape.unflatten(3, (-1, bins)).transpose(2, 3).reshape(fit.mixed.shape)
    first = ((fit.weights.mT @ (by_shape / fit.mixed)) * fit.likelihood).view_as(fit.rejected) * fit.rejected
    sent, first, second = (part.sum(1, keepdim=True) for part in (weight, first, first * fit.rejected))
    hypothesis = hypothesis.unflatten(1, (len(z), -1))
    node, kinds = powers @ hypothesis.sum(2), table.kind.sign().T @ hypothesis.sum(1)
    return Evidence(total, sent, first, second, node, kinds)


def evidence_by_kind(state: StructuredState, level: Tensor, noise: Tensor) -> Tensor:
    """Each device's log-likelihood ratio under each of KINDS alone: F×kinds×K."""
    node_prior = nodes(state.limits.shaped_nodes, level.dtype, level.device).log_weight
    by_group = index_posterior(fit_shapes(state, level, noise).log_likelihood)[1]
    joint = by_group.sum((2, 3, 4)).unflatten(1, (len(node_prior), -1)) + node_prior[..., None]
    parts = joint.split(shapes(level.shape[3], level.dtype, level.device).runs[:, 0].bincount().tolist(), 2)
    return torch.stack([part.logsumexp((1, 2)) - math.log(part.shape[2]) for part in parts], 1)
