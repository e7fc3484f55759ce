"""The denoiser for small arrays: one index per group, one activity per frame, and one smooth channel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors.structured.coherence import Prediction, predict, predict_turning
from unfold.detectors.structured.network import Pointwise, bounded, compress, index_posterior, remember
from unfold.detectors.structured.state import DEVICE_HINTS, FRAME_HINTS, Belief, Extrinsic, StructuredState

NOTES = 6  # numbers that each device's network passes to the next layer; the first two scale that layer's variances
FEATURES = 11

# What the rules below do while the network's outputs are zero.
EVIDENCE_SLOPE, PRIOR_ODDS = 3.0, -6.0  # activity log-odds = slope·compress(evidence) + prior
OWN_TRUST, DAMPING, VARIANCE_FLOOR = -2.0, -1.5, -6.0  # log-odds of those shares


class CoherentMemory(NamedTuple):
    channel: Tensor  # h, each group's as the others predict it: F×2M×G×1×K
    error: Tensor  # e, its variance: F×1×G×1×K
    notes: Tensor  # F×NOTES×K


class Controls(NamedTuple):
    """The network's corrections, each F×1×1×1×K."""

    activity: Tensor  # to the log-odds
    shift: Tensor  # to the log-odds that are fed back
    sharpness: Tensor  # to the temperature of the index
    trust: Tensor  # to the share of h that is fed back
    own_trust: Tensor  # to the share of the innovation
    widen: Tensor  # to the variance that is fed back
    damping: Tensor
    floor: Tensor  # to the share of φ below which that variance never falls


class Fit(NamedTuple):
    """Each sequence against the prior CN(h, e), as F×1×G×I×K."""

    distance: Tensor  # ‖r − h‖²
    ratio: Tensor  # ln CN(r; h, e+φ) − ln CN(r; 0, φ)
    weight: Tensor  # the posterior of the index
    evidence: Tensor  # the log of the mean likelihood ratio, summed over the groups: F×1×K


class CoherentDenoiser(nn.Module):
    """Detection that becomes coherent without pilots.

    1. Weigh each group's sequences by their likelihood, summed over the antennas, to get its channel in noise.
    2. Predict each group's channel h, with error variance e, from the other groups.
    3. Weigh the sequences again under the prior CN(h, e).
    4. A network reads each device's evidence, gives its activity, and sets how much is fed back to the next step.

    Takes a `StructuredState` and an `Extrinsic`, and gives a `Belief`. `hinted` lets the network read what the initial
    EP found.
    """

    def __init__(self, layers: int, hidden: int, coherent: bool = True, hinted: bool = False) -> None:
        super().__init__()
        outputs, hints = len(Controls._fields) + NOTES, (FRAME_HINTS * hinted, DEVICE_HINTS * hinted)
        self.networks = nn.ModuleList(Pointwise(FEATURES + NOTES, hidden, outputs, True, hints) for _ in range(layers))
        self.nominal_share = nn.Parameter(torch.full((layers,), -1.0)) if coherent else None

    def forward(self, state: StructuredState, seen: Extrinsic, depth: int) -> Belief:
        r, old = seen.mean, state.belief
        memory = old.memory if isinstance(old.memory, CoherentMemory) else self.first_memory(state, seen)
        energy, h = _energy(r), _face_the_data(memory.channel, r)

        stale = self.fit(seen, energy, _energy(r - h), memory.error)
        channel, channel_noise = self.measure_channel(seen, h, memory.error, stale.weight)
        found = self.predict(state, channel, channel_noise * bounded(memory.notes[:, :1], 2.0), depth)
        h, error = found.mean.view_as(channel), (found.error * bounded(memory.notes[:, 1:2], 2.0))[:, None, :, None]
        innovation = r - h
        fresh = self.fit(seen, energy, _energy(innovation), error)
        evidence = compress(self.fit(seen, energy, energy, _spread(found.device_power)).evidence)

        features = self.features(state, seen, evidence, stale, fresh, found, error, channel_noise)
        hints = [] if state.device_hints is None else [state.device_hints]
        inputs = torch.cat([*features.values(), memory.notes, *hints], 1)
        outputs = self.networks[depth](inputs, seen.context, old.log_odds.sigmoid())
        controls = Controls(*_spread(outputs[:, :-NOTES]).split(1, 1))

        log_odds = EVIDENCE_SLOPE * evidence + PRIOR_ODDS + 4 * controls.activity[:, :, 0, 0]
        index_log_prob = (fresh.ratio * bounded(controls.sharpness, 1.5)).log_softmax(3)
        support = (_spread(log_odds) / 2 + 2 * controls.shift).sigmoid() * index_log_prob.exp()
        gain = error / (error + seen.variance)
        mean, variance = self.feed_back(old, seen, energy, h, innovation, fresh.distance, gain, support, controls)
        memory = CoherentMemory(h, error, remember(outputs[:, -NOTES:]))
        return Belief(mean, variance, log_odds, index_log_prob[:, 0], torch.addcmul(h, gain, innovation), memory)

    @staticmethod
    def first_memory(state: StructuredState, seen: Extrinsic) -> CoherentMemory:
        """The channel of the estimate so far, which is zero in a first layer, give or take φ."""
        channel = state.belief.readout().estimate.sum(3, keepdim=True)
        notes = channel.new_zeros(len(channel), NOTES, channel.shape[4])
        return CoherentMemory(channel, seen.variance.mean((2, 3), keepdim=True), notes)

    @staticmethod
    def fit(seen: Extrinsic, energy: Tensor, distance: Tensor, error: Tensor) -> Fit:
        """ratio = ‖r‖²/φ − ‖r − h‖²/(e+φ) − M·ln((e+φ)/φ)."""
        noise, antennas = seen.variance, seen.mean.shape[1] // 2
        total = noise + error
        ratio = energy / noise - distance / total - antennas * (total / noise).log()
        weight, evidence = index_posterior(ratio)
        return Fit(distance, ratio, weight, _per_device(evidence))

    @staticmethod
    def measure_channel(seen: Extrinsic, h: Tensor, error: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's channel in noise, F×2M×G×1×K, and that noise's variance, F×1×K.

        With p = weight/(e+φ):  channel = h + Σ_i p·(r − h) / mean_g Σ_i p.
        """
        precision = weight / (seen.variance + error)
        group_precision = precision.sum(3, keepdim=True)
        mean_precision = group_precision.mean(2, keepdim=True)
        channel = h + ((precision * seen.mean).sum(3, keepdim=True) - group_precision * h) / mean_precision
        return channel, _per_device(precision * seen.variance) / h.shape[2] / mean_precision[:, :, 0, 0]

    def predict(self, state: StructuredState, channel: Tensor, noise: Tensor, depth: int) -> Prediction:
        """From the other groups or, if not `coherent`, as zero with the device's own power."""
        count, planes, groups, _, devices = channel.shape
        seen = channel.view(count, planes // 2, 2 * groups, devices)
        if self.nominal_share is not None:
            wiener = predict_turning if state.turning else predict
            return wiener(seen, noise, state.belief.log_odds.sigmoid(), state, self.nominal_share[depth].exp())
        own = (seen.square().mean((1, 2))[:, None] * 2 - noise).relu() + noise / math.sqrt(groups * planes)
        nothing = torch.zeros_like(own)
        return Prediction(torch.zeros_like(seen), own, own, nothing, nothing)

    @staticmethod
    def features(
        state: StructuredState,
        seen: Extrinsic,
        evidence: Tensor,
        stale: Fit,
        fresh: Fit,
        found: Prediction,
        error: Tensor,
        channel_noise: Tensor,
    ) -> dict[str, Tensor]:
        """What the network reads of each device, each F×1×K and scaled to about ±1."""
        antennas, groups = seen.mean.shape[1] // 2, seen.mean.shape[2]
        miss = _per_device(fresh.weight * fresh.distance / (seen.variance + error)) / (groups * antennas)
        return {
            "incoherent evidence": evidence / 2,
            "coherent evidence": compress(fresh.evidence) / 2,
            "evidence under the last prediction": compress(stale.evidence) / 2,
            "evidence of a smooth channel": compress(found.evidence) / 2,
            "alignment of the antennas": found.alignment.log1p() / 2,
            "SNR": (found.device_power / channel_noise).log() / 2,
            "noise": channel_noise.log() / 3 + 1.5,
            "certainty of the index": _per_device(fresh.weight.square()) * (4 / groups) - 3,
            "the prediction's miss": (miss + 0.05).log(),
            "prior variance": (_per_device(state.belief.variance) / groups / channel_noise).log1p() / 2,
            "old log-odds": state.belief.log_odds / 5,
        }

    @staticmethod
    def feed_back(
        old: Belief,
        seen: Extrinsic,
        energy: Tensor,
        h: Tensor,
        innovation: Tensor,
        distance: Tensor,
        gain: Tensor,
        support: Tensor,
        controls: Controls,
    ) -> tuple[Tensor, Tensor]:
        """The next prior is centred on shares t of h and t′ of the innovation, and its variance covers the rest.

        With g = e/(e+φ) and the posterior mean x̄ = h + g·(r − h), per antenna and before damping:
        m = π·(t·h + t′·g·(r − h)),  γ = π·(g·φ + (1 − π)·|x̄|² + π·((1 − t)²·|h|² + (1 − t′)²·g²·|r − h|²)).
        """
        antennas = h.shape[1] // 2
        trust, own_trust = (2 * controls.trust).sigmoid(), (2 * controls.own_trust + OWN_TRUST).sigmoid()
        predicted, distance = _energy(h) / antennas, distance / antennas
        withheld = (1 - trust).square() * predicted + ((1 - own_trust) * gain).square() * distance
        second_moment = (1 - gain) * (predicted - gain * distance) + gain * energy / antennas
        variance = support * (gain * seen.variance + torch.lerp(second_moment.relu(), withheld, support))
        floor = (2 * controls.floor + VARIANCE_FLOOR).sigmoid() * seen.variance
        damping = (2 * controls.damping + DAMPING).sigmoid()
        share = (1 - damping) * support
        mean = torch.addcmul(torch.addcmul(damping * old.mean, share, trust * h), share * own_trust * gain, innovation)
        return mean, torch.lerp(variance * bounded(controls.widen, 2.0) + floor, old.variance, damping)


def _face_the_data(h: Tensor, r: Tensor) -> Tensor:
    """Negate a device's channel if it opposes Σ_i r_i, which measures the channel whatever the indices are.

    For I = 2, φ_i·h = (φ_0 + φ_1)·h − φ_{1−i}·h. So −h with every index inverted is a local optimum, in which false
    devices explain the constant term.
    """
    agreement = (h.detach() * r.detach()).flatten(1, 3).sum(1, keepdim=True)
    return h * _spread(torch.ones_like(agreement).copysign(agreement))


def _energy(planes: Tensor) -> Tensor:
    """Sum the squares of F×2M×G×I×K to F×1×G×I×K."""
    return planes.square().sum(1, keepdim=True)


def _per_device(values: Tensor) -> Tensor:
    """Sum F×1×G×I×K to F×1×K."""
    return values.flatten(2, 3).sum(2)


def _spread(values: Tensor) -> Tensor:
    """F×n×K as F×n×1×1×K."""
    return values[:, :, None, None]
