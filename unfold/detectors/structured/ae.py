"""The denoiser for large arrays: each device is one cluster of angles, shared by all the groups.

Shapes here are F×n×G×M×I·K ("by bin"), or the same with I and K apart ("by sequence").
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors.replaceable import replaceable
from unfold.detectors.structured.network import (
    LEAST_PROBABILITY,
    Pointwise,
    bounded,
    compress,
    index_posterior,
    remember,
)
from unfold.detectors.structured.state import DEVICE_HINTS, FRAME_HINTS, Belief, Extrinsic, StructuredState

NOTES = 3  # numbers that each device's network passes to the next layer
DEVICE_WIDTH = 24
WIDTH_BINS, WIDTH_SHARE = (0.7, 0.6, 1.0), (0.0, 0.025, 0.08)  # each smoothing width is bins + share·M

# What the rules below do while the networks' outputs are zero. All are log-odds.
PRIOR_ODDS = -2.0  # of a cluster at one bin, and of an active device
KEEP_BIN, KEEP_BEAM = -2.4, -4.0  # of keeping a bin or a beam whose power is zero
TRUST, DAMPING = -2.0, -1.5  # of the share of the estimate that is fed back, and of the share of the old belief
CLUSTER_KNEE, EVIDENCE_KNEE = 6.0, 10.0  # log-likelihood ratios grow only logarithmically past these


class AngularMemory(NamedTuple):
    profile: Tensor  # each device's power in each bin: F×1×1×M×1×K
    notes: Tensor  # F×NOTES×K


class Spectrum(NamedTuple):
    """What the linear step saw, by bin."""

    r: Tensor  # real and imaginary planes
    noise: Tensor  # φ
    level: Tensor  # |r|²/φ
    between: Tensor  # the planes of the beams halfway between the bins
    beam_level: Tensor  # ln(1 + their level)
    own_level: Tensor  # ln(1 + level)
    smoothed: list[Tensor]  # the level at each smoothing width
    near_levels: list[Tensor]  # ln(1 + each of those)


class BinFeatures(NamedTuple):
    """What the first network reads, in its order."""

    own_level: Any
    next_beam: Any
    previous_beam: Any
    narrow_smoothing: Any
    middle_smoothing: Any
    wide_smoothing: Any
    whole_row: Any
    noise: Any
    prior_variance: Any
    profile: Any
    position: Any
    excess_noise: Any
    old_log_odds: Any


class DeviceFeatures(NamedTuple):
    """What the second network reads, before its notes and any hints."""

    evidence: Any
    old_log_odds: Any
    power: Any
    level: Any
    index_certainty: Any
    place_certainty: Any


BIN_FEATURES, DEVICE_FEATURES = len(BinFeatures._fields), len(DeviceFeatures._fields)


class BinControls(NamedTuple):
    """The first network's corrections, by bin."""

    centre: Tensor  # to the evidence of a cluster centred here
    keep: Tensor  # to this bin's shrinkage
    keep_between: Tensor  # to the next beam's
    leak: Tensor  # how much of the beams' estimate replaces what the bin rejects
    trust: Tensor  # to the share of the estimate that is fed back
    widen: Tensor  # to the variance that is fed back


class Cluster(NamedTuple):
    place: Tensor  # the posterior of its centre: F×M×K
    evidence: Tensor  # for an active device: F×1×K
    weight: Tensor  # the posterior of each group's index: F×1×G×1×I×K


class Shrunk(NamedTuple):
    """The channel given that the sequence was sent, by sequence."""

    mean: Tensor
    strength: Tensor  # |mean|²
    variance: Tensor


@lru_cache(maxsize=16)
def half_bin_beams(antennas: int) -> Tensor:
    """The orthogonal matrix from the angular bins to the beams halfway between them."""
    with torch.inference_mode(False):
        bins = torch.arange(antennas, dtype=torch.float64, device="cpu")
        return 1 / (antennas * torch.sin(math.pi * (bins[:, None] + 0.5 - bins) / antennas))


def smoothing(bins: int, corrections: Tensor, like: Tensor) -> Tensor:
    """Circular Gaussian smoothing at each width: 3×M×M, rows summing to one."""
    steps = torch.arange(bins, device=like.device)
    nominal = like.new_tensor(WIDTH_BINS) + bins * like.new_tensor(WIDTH_SHARE)
    widths = nominal * bounded(corrections, 1.0).to(like)
    row = (-0.5 * (steps.minimum(bins - steps) / widths[:, None]).square()).clamp_min(-30).softmax(1)
    return row.repeat(1, 2).unfold(1, bins, 1)[:, 1:].flip(1)


class AngularDenoiser(nn.Module):
    """A learned angular prior inside exact sums over the index, the groups and the cluster's position.

    1. A network reads each bin's power, smoothed at several widths, and the beams on either side of it. It gives the
       evidence that a cluster is centred there, and that bin's shrinkage.
    2. A device sends one sequence per group from one direction: average the likelihood over the sequences, multiply
       it over the groups, and average it over the centres.
    3. A second network turns that into the activity, and sets how much is fed back to the next step.

    Takes a `StructuredState` and an `Extrinsic`, and gives a `Belief`. `hidden` has the first network's width in each
    layer, and `hinted` lets both read what the initial EP iterations found.
    """

    def __init__(self, hidden: Sequence[int], clustered: bool = True, hinted: bool = False) -> None:
        super().__init__()
        frame_hints, device_hints = FRAME_HINTS * hinted, DEVICE_HINTS * hinted
        self.entry_networks = nn.ModuleList(
            Pointwise(BIN_FEATURES, width, len(BinControls._fields), False, (frame_hints, 0)) for width in hidden
        )
        self.device_networks = nn.ModuleList(
            Pointwise(DEVICE_FEATURES + NOTES, DEVICE_WIDTH, 3 + NOTES, True, (frame_hints, device_hints))
            for _ in hidden
        )
        self.widths = nn.Parameter(torch.zeros(len(hidden), len(WIDTH_BINS))) if clustered else None
        self.group_discount = nn.Parameter(torch.full((len(hidden),), 0.3))

    @replaceable
    def forward(self, state: StructuredState, seen: Extrinsic, depth: int) -> Belief:
        old, bins = state.belief, seen.mean.shape[2] // state.groups
        memory = self.recall(state, bins)
        beams, kernels = self.beams(bins, seen.mean), self.kernels(bins, depth, seen.mean)
        spectrum = self.measure(seen, state.groups, beams, kernels)
        controls = self.read_bins(state, spectrum, memory, seen.context, depth)
        cluster = self.locate(spectrum, controls, kernels, seen.mean.shape[3], depth)
        shrunk = self.shrink(spectrum, controls, beams, seen.mean.shape[3])
        profile = (cluster.weight * shrunk.strength).sum((2, 4), keepdim=True) / state.groups
        outputs = self.read_devices(state, spectrum, cluster, profile, memory, seen.context, depth)
        correction, shift, damping, notes = outputs.split([1, 1, 1, NOTES], 1)

        log_odds = self.log_odds(cluster.evidence, correction)
        support = (log_odds / 2 + 2 * shift).sigmoid()[:, :, None, None, None] * cluster.weight
        mean, variance = self.feed_back(shrunk, support, controls)
        damping = (2 * damping + DAMPING).sigmoid()[:, :, None, None]
        return Belief(
            mean=torch.lerp(mean, old.mean, damping),
            variance=torch.lerp(variance, old.variance, damping),
            log_odds=log_odds,
            index_log_prob=(cluster.weight[:, 0, :, 0] + LEAST_PROBABILITY).log(),
            channel=shrunk.mean.flatten(2, 3),
            memory=AngularMemory(profile, remember(notes)),
        )

    @staticmethod
    def recall(state: StructuredState, bins: int) -> AngularMemory:
        """The last layer's memory, or else the profile of the estimate so far."""
        if isinstance(state.belief.memory, AngularMemory):
            return state.belief.memory
        estimate = state.belief.readout().estimate.unflatten(2, (-1, bins))
        profile = estimate.square().sum((1, 2, 4), keepdim=True) / state.groups
        return AngularMemory(profile, profile.new_zeros(len(profile), NOTES, profile.shape[5]))

    def beams(self, bins: int, like: Tensor) -> Tensor:
        return (torch.eye(bins) if self.widths is None else half_bin_beams(bins)).to(like)

    def kernels(self, bins: int, depth: int, like: Tensor) -> Tensor:
        if self.widths is None:
            return torch.eye(bins).to(like).expand(len(WIDTH_BINS), -1, -1)
        return smoothing(bins, self.widths[depth], like)

    @staticmethod
    def measure(seen: Extrinsic, groups: int, beams: Tensor, kernels: Tensor) -> Spectrum:
        """level = |r|²/φ. With the beams B, between = B(r/φ)/B²(1/φ), at the precision B²(1/φ)."""
        r, noise = (values.flatten(3).unflatten(2, (groups, -1)) for values in (seen.mean, seen.variance))
        precision = noise.reciprocal()
        level = r.square().sum(1, keepdim=True) * precision
        beam_precision = beams.square() @ precision
        between = beams @ (r * precision) / beam_precision
        beam_level = (between.square().sum(1, keepdim=True) * beam_precision + 1).log()
        smoothed = [kernel @ level for kernel in kernels]
        near_levels = [(values + 1).log() for values in smoothed]
        return Spectrum(r, noise, level, between, beam_level, (level + 1).log(), smoothed, near_levels)

    def read_bins(
        self, state: StructuredState, spectrum: Spectrum, memory: AngularMemory, context: Tensor, depth: int
    ) -> BinControls:
        """The first network, on features of each bin that are scaled to about ±1."""
        old, level, noise = state.belief, spectrum.level, spectrum.noise
        count, _, groups, bins, _ = level.shape
        sequences, (narrow, middle, wide) = old.mean.shape[3], spectrum.near_levels
        features = BinFeatures(
            own_level=spectrum.own_level,
            next_beam=spectrum.beam_level,
            previous_beam=spectrum.beam_level if self.widths is None else spectrum.beam_level.roll(1, 3),
            narrow_smoothing=narrow,
            middle_smoothing=middle,
            wide_smoothing=wide,
            whole_row=(level.mean(3, keepdim=True) + 1).log(),
            noise=noise.log() / 2 + 2,
            prior_variance=(old.variance.view_as(noise) / noise + 1).log(),
            profile=(memory.profile / noise.unflatten(4, (sequences, -1)) + 1).log().flatten(4),
            position=torch.cos(2 * math.pi / bins * torch.arange(bins).to(level))[:, None],
            excess_noise=(state.noise / state.given_noise).log().view(count, 1, groups, bins, 1),
            old_log_odds=(old.log_odds / 5).repeat(1, 1, sequences)[:, :, None, None],
        )
        stacked = torch.cat([feature.expand_as(level) for feature in features], 1).flatten(2)
        return BinControls(*self.entry_networks[depth](stacked, context).view(count, -1, *level.shape[2:]).split(1, 1))

    def locate(self, spectrum: Spectrum, controls: BinControls, kernels: Tensor, sequences: int, depth: int) -> Cluster:
        """evidence = ln mean_m Π_g mean_i exp(c), for the log-likelihood ratio c of a cluster centred on bin m.

        c starts from that of n equal bins at their best power, n·(l − 1 − ln l) for their mean level l. The groups
        share their fading, so their product is discounted by a learned power of G.
        """
        count, _, groups, bins, _ = spectrum.level.shape
        level = spectrum.smoothed[1].clamp_min(1)
        ratio = (level - 1 - level.log()) / kernels[1][0].square().sum()
        centre = CLUSTER_KNEE * (ratio / CLUSTER_KNEE + 1).log() + PRIOR_ODDS + 4 * controls.centre
        choice, group_evidence = index_posterior(centre.unflatten(4, (sequences, -1)))
        joint = group_evidence.sum(2).view(count, bins, -1) * groups ** -self.group_discount[depth]
        place, evidence = index_posterior(joint)
        return Cluster(place, evidence, (choice * place.view(count, 1, 1, bins, 1, -1)).sum(3, keepdim=True))

    @staticmethod
    def shrink(spectrum: Spectrum, controls: BinControls, beams: Tensor, sequences: int) -> Shrunk:
        """mean = g·r + (1 − g)·leak·Bᵀ(g′·between), with variance g·φ, for gains g and g′ that rise with the level."""
        gain = (spectrum.own_level + spectrum.near_levels[0] + KEEP_BIN + 2 * controls.keep).sigmoid()
        beam_gain = (2 * spectrum.beam_level + KEEP_BEAM + 2 * controls.keep_between).sigmoid()
        leaked = beams.T @ (beam_gain * spectrum.between)
        mean = torch.addcmul(gain * spectrum.r, (1 - gain) * controls.leak.tanh(), leaked).unflatten(4, (sequences, -1))
        return Shrunk(mean, mean.square().sum(1, keepdim=True), (gain * spectrum.noise).unflatten(4, (sequences, -1)))

    def read_devices(
        self,
        state: StructuredState,
        spectrum: Spectrum,
        cluster: Cluster,
        profile: Tensor,
        memory: AngularMemory,
        context: Tensor,
        depth: int,
    ) -> Tensor:
        """The second network, pooled over the likely devices: F×(3 + NOTES)×K."""
        count, _, groups, bins, _ = spectrum.level.shape
        weight, old_odds = cluster.weight, state.belief.log_odds
        row_level = spectrum.level.mean(3, keepdim=True).view_as(weight)
        features = DeviceFeatures(
            evidence=compress(cluster.evidence),
            old_log_odds=old_odds / 5,
            power=(profile.view(count, bins, -1).mean(1, keepdim=True) + 1e-6).log() / 2 + 2,
            level=((weight * row_level).sum((2, 3, 4)) / groups + 0.1).log(),
            index_certainty=weight.square().sum((2, 3, 4)) * (4 / groups) - 3,
            place_certainty=cluster.place.square().sum(1, keepdim=True).log() + 1.5,
        )
        hints = [] if state.device_hints is None else [state.device_hints]
        return self.device_networks[depth](torch.cat([*features, memory.notes, *hints], 1), context, old_odds.sigmoid())

    @staticmethod
    def log_odds(evidence: Tensor, correction: Tensor) -> Tensor:
        return EVIDENCE_KNEE * (evidence / EVIDENCE_KNEE).asinh() + PRIOR_ODDS + 3 * correction

    @staticmethod
    def feed_back(shrunk: Shrunk, support: Tensor, controls: BinControls) -> tuple[Tensor, Tensor]:
        """The next prior is centred on a trusted share t of the estimate, and its variance covers the rest:

        m = π·t·mean,  γ = E|x − m|² = π·(variance + (1 − π·t·(2 − t))·|mean|²).
        """
        trust = (2 * controls.trust + TRUST).sigmoid().view_as(shrunk.variance)
        share = support * trust
        variance = support * torch.addcmul(shrunk.variance, 1 - share * (2 - trust), shrunk.strength).relu()
        variance = variance * bounded(controls.widen, 2.0).view_as(variance)
        return (share * shrunk.mean).flatten(2, 3), variance.flatten(2, 3)
