"""The path that a frame takes through a structured detector's layers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors.codebook import Codebook
from unfold.detectors.loop import Layer, Unrolled, branch, iterate, unroll
from unfold.detectors.structured import bases, channel_kind
from unfold.detectors.structured.calibration import Calibration
from unfold.detectors.structured.limits import Limits
from unfold.detectors.structured.lmmse import LmmseStep
from unfold.detectors.structured.mixture import MixtureDenoiser, PopulationUpdate
from unfold.detectors.structured.network import compress
from unfold.detectors.structured.pruning import prune, read_everyone, room_by_evidence, silence_padding
from unfold.detectors.structured.start import first_state
from unfold.detectors.structured.state import DEVICE_HINTS, FRAME_HINTS, StructuredState
from unfold.detectors.structured.update import NoiseUpdate
from unfold.errors import check_int, check_number, require
from unfold.frames import Detection, Frames

SHORTEST_PRUNING_LENGTH = 24  # for `keep`
UNCAPPED_ROUNDS, CAPPED_LOAD = 2, 4  # for `most_devices`
FAINT_LOAD = 0.1  # an emptier frame says little about its devices' powers
LONELY = 0.1  # the others that a device counts in an empty frame, for `few_devices`
CLEAR, NOISIER, FAINT, HARD, OVERLOADED = range(5)  # how difficult a frame is


class Wanted(NamedTuple):
    traced: bool  # a detection for each of the `layers`, and not just the last
    recompute: bool = False


class Structured(Unrolled[StructuredState]):
    """Initial EP iterations by the `shared` layer, and then the layers that suit the channel that they find.

    1. `shared_rounds`: the shared layer runs a few rounds under a flat prior, which needs one covariance for each
       group.
    2. `choose_route`: a *clear* frame, whose interference is resolved by then, drops its unlikely devices. A hard one
       runs more rounds. Its likeliest devices then show the kind of channel.
    3. `learned`: the kind that `layer` is trained for goes through its `layers`; a clear frame skips the first half.
    4. `settle`: any other repeats the shared layer until it settles, for at most `rounds` in all.

    With `rounds` = 0 there are no initial iterations, and every frame takes every learned layer. `design` 1, that of
    version 1 checkpoints, has no shared layer at all; it is the default for `rounds` = 0. Each frame is scaled to unit
    power first, so the decisions do not depend on its units.

    `keep` can cap the devices in each learned layer at keep·√(L′·max(L′, K/4)), where L′ = max(L, 24). A device that
    leaves play keeps its score, index and estimate.
    """

    chunk_entries = 2**20  # larger than the cache, because a layer is hundreds of small operations of fixed cost
    calibrated = checks_fit = needs_float64 = True
    any_depth = False
    survey_rounds: ClassVar[int]  # where the limits do not say

    def __init__(
        self,
        denoiser: nn.Module,
        keep: Sequence[float | None],
        per_group: bool,
        *,
        threshold: float,
        estimate_noise: bool,
        rounds: int,
        design: int,
        limits: Mapping[str, Any] | None = None,
        mode: str = "fast",
    ) -> None:
        has_shared = design > 1
        update = NoiseUpdate(len(keep), estimate_noise, hinted=has_shared)
        super().__init__(Layer(LmmseStep(guarded=not has_shared), denoiser, update), len(keep), mode, per_group)
        self.limits = Limits.of(limits, survey_rounds=self.survey_rounds)
        self.keep, self.threshold, self.rounds, self.design = keep, threshold, rounds, design
        self.check_options()
        if has_shared:
            self.shared: Layer[StructuredState] = Layer(
                LmmseStep(), MixtureDenoiser(), PopulationUpdate(estimate_noise)
            )
            self.calibration = Calibration()
        self.learned_calibration = Calibration() if has_shared and self.limits.calibrate_learned else None

    @property
    def uses_gains(self) -> bool:  # type: ignore[override]
        return self.rounds > 0

    def check_options(self) -> None:
        check_number("threshold", self.threshold, 0, 1)
        check_int("rounds", self.rounds, 0)
        require(
            self.design > 1 or not self.rounds, "version 1's design has no shared layer: train it with upgrade=true"
        )
        most = max(self.limits.hard_rounds, self.limits.crowded_rounds)
        require(not 0 < self.rounds <= most, f"rounds must be 0, or more than the {most} initial ones")
        require(self.layers == len(self.keep), f"layers follows keep, which has {len(self.keep)}: it cannot be set")

    def _options(self) -> dict[str, Any]:
        limits = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self.limits).items()}
        usual = self.limits == Limits(survey_rounds=self.survey_rounds), self.design == (2 if self.rounds else 1)
        return {
            "limits": None if usual[0] else limits,
            "design": None if usual[1] else self.design,
        }

    def arrange(self, frames: Frames) -> tuple[Tensor, int]:
        """Y as F×A×Q×L, and the number of groups that each choose an index."""
        raise NotImplementedError

    def restore(self, estimate: Tensor, state: StructuredState) -> Tensor:
        """Undo `arrange` on an estimate, F×N×C."""
        return estimate

    def examine(self, state: StructuredState) -> channel_kind.Finding:
        raise NotImplementedError

    def promise(self, state: StructuredState) -> Tensor:
        """What ranks the devices when a clear frame is pruned: F×1×K."""
        return state.belief.log_odds

    def frame_entries(self, frames: Frames) -> int:
        return super().frame_entries(frames) + frames.length**2 * max(frames.y.shape[2], frames.length) // 8

    def start(self, frames: Frames, codebook: Codebook) -> StructuredState:
        self.check_options()
        return first_state(frames, codebook, *self.arrange(frames), self.limits, pooled=self.rounds > 0)

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        return self.run(self.start(frames, codebook), Wanted(traced=False))[0]

    def unroll(self, state: StructuredState, first: int, recompute: bool) -> list[Detection]:
        """Where a frame skips a learned layer, the shared layer's last word stands in for it."""
        return self.run(state, Wanted(True, recompute))

    def run(self, state: StructuredState, wanted: Wanted) -> list[Detection]:
        if not self.rounds:
            return self.learned(_without_hints(state) if self.design > 1 else state, 0, wanted)
        state = _capped(self.shared_rounds(state, min(UNCAPPED_ROUNDS, self.limits.survey_rounds)))
        state = self.shared_rounds(state, self.limits.survey_rounds)
        return branch(state, _difficulty(state), partial(self.choose_route, wanted=wanted))

    def shared_rounds(self, state: StructuredState, until: int) -> StructuredState:
        """Repeat the shared layer until so many rounds are done."""
        while state.rounds < until:
            state = _counted(self.shared(state, state.rounds))
        return state

    def choose_route(self, state: StructuredState, difficulty: int, wanted: Wanted) -> list[Detection]:
        limits, clear = self.limits, difficulty < HARD
        if difficulty != CLEAR:
            state = self.shared_rounds(state, limits.early_rounds)
        if clear:
            room = room_by_evidence(state, limits.clear_odds) + limits.faint_spare * (difficulty == FAINT)
            state = prune(state, room, self.promise(state).detach())
        else:
            state = _prune_if_steady(state, self.shared_rounds(state, state.rounds + 1), limits.hard_room)
            state = self.shared_rounds(state, limits.hard_rounds if difficulty == HARD else limits.crowded_rounds)
        finding = self.examine(state)
        route = (
            torch.full_like(finding.route, channel_kind.FLAT) if state.real else finding.route
        )  # the others are complex
        return branch(_with_hints(state, finding), route, partial(self.follow, difficulty=difficulty, wanted=wanted))

    def follow(self, state: StructuredState, route: int, difficulty: int, wanted: Wanted) -> list[Detection]:
        if self.limits.judged_room and difficulty >= HARD and route >= channel_kind.SHAPED:
            state = prune(state, _judged_room(state), self.promise(state).detach())
        if route == channel_kind.LEARNED:
            first = {HARD: min(self.limits.hard_skip, self.layers // 2), OVERLOADED: 0}.get(
                difficulty, self.layers // 2
            )
            return self.learned(_covariance_per_slot(_tempered(state)), first, wanted, difficulty >= HARD)
        return [self.settle(state, route)] * (self.layers if wanted.traced else 1)

    def learned(self, state: StructuredState, first: int, wanted: Wanted, hard: bool = False) -> list[Detection]:
        """The learned layers from `first` on. A hard frame drops devices halfway."""
        advance = partial(self.advance, hard=hard)
        if not wanted.traced:
            return [iterate(state, range(first, self.layers), advance, self.finished, self.learned_decision)]
        skipped = [self.decide(state, 0)] * first if first else []
        return skipped + unroll(state, range(first, self.layers), advance, self.learned_decision, wanted.recompute)

    def learned_decision(self, state: StructuredState, depth: int) -> Detection:
        # It was fitted on synchronous frames, and takes a device's own near copies in a search for leakage.
        if self.learned_calibration is not None and self.rounds and state.seen is not None and not state.searched:
            state = replace(state, belief=self.learned_calibration(state))
        return self.decide(state, depth)

    def advance(self, state: StructuredState, depth: int, hard: bool = False) -> StructuredState:
        if hard and depth == self.layers // 2:
            room = room_by_evidence(state)
            state = prune(state, room.minimum(_judged_room(state)) if self.limits.judged_room else room)
        if (share := self.keep[depth]) is not None:
            length, devices = max(state.y.shape[3], SHORTEST_PRUNING_LENGTH), state.codebook.unit_rows.shape[1]
            most = math.ceil(share * math.sqrt(length * max(length, devices / 4)))
            state = prune(state, torch.full_like(state.scale, most, dtype=torch.int64))
        return _counted(self.layer(state, depth))

    def settle(self, state: StructuredState, route: int) -> Detection:
        """Repeat the shared layer, with a covariance for each bin unless the channel is flat."""
        if route >= channel_kind.SHAPED:
            state = _covariance_per_slot(_in_basis(state, route - channel_kind.SHAPED))
        advance, settled = partial(self.settling_round, first=state.rounds), partial(_settled, first=state.rounds)
        found = iterate(state, range(state.rounds, self.rounds), advance, settled, self.calibrated_decision)
        return replace(found, route=torch.full_like(found.iterations, min(route, channel_kind.SHAPED)))

    def settling_round(self, old: StructuredState, depth: int, first: int) -> StructuredState:
        new = self.shared_rounds(old, old.rounds + 1)
        return new if (new.rounds - first) % self.limits.prune_every else _prune_if_steady(old, new)

    def calibrated_decision(self, state: StructuredState, depth: int) -> Detection:
        return self.decide(replace(state, belief=self.calibration(state)), depth)

    def decide(self, state: StructuredState, depth: int) -> Detection:
        found, groups = read_everyone(state), state.y[0, ..., 0].numel() // state.antennas
        planes = found.estimate.unflatten(1, (-1, 2)).permute(0, 5, 4, 3, 1, 2).flatten(1, 2)
        planes = planes * (state.scale[:, None] / state.codebook.norms)[:, :, None, None, None]
        estimate = self.restore(torch.view_as_complex(planes.contiguous()).flatten(2), state)
        log_prob = found.index_log_prob.permute(0, 3, 1, 2)
        if state.groups != groups:  # each antenna chose an index of its own
            log_prob = log_prob.unflatten(2, (groups, -1)).sum(3).log_softmax(3)
        log_odds = _among_few(found.log_odds, self.limits.few_devices, self.training)
        score, index = log_odds.sigmoid(), log_prob.max(3).indices
        detection = Detection.joint(score, self.threshold, index, estimate, state.rounds)
        if self.design > 1 and not (self.training and found.log_odds.requires_grad):  # the loss wants it unbounded
            log_prob = (log_prob.exp() * (1 - self.limits.astray) + self.limits.astray / log_prob.shape[3]).log()
        route = torch.full_like(detection.iterations, channel_kind.LEARNED)
        return replace(detection, log_odds=log_odds, index_log_prob=log_prob, route=route)


def _likely(state: StructuredState) -> Tensor:
    """The expected number of active devices: F."""
    return state.belief.log_odds.detach().sigmoid().sum((1, 2))


def _judged_room(state: StructuredState) -> Tensor:
    limits = state.limits
    return ((limits.judged_share * _likely(state)).long() + limits.spare).clamp_min(limits.judged_room)


def _among_few(log_odds: Tensor, few: float, training: bool) -> Tensor:
    """The networks expect a usual number of devices.

    In a nearly empty frame, each further device is less likely than that.
    """
    if not few:
        return log_odds
    likely = (log_odds.detach() if training else log_odds).sigmoid()  # no device learns from the others' labels
    return log_odds + ((likely.sum(1, keepdim=True) - likely + LONELY) / few).log().clamp_max(0)


def _difficulty(state: StructuredState) -> Tensor:
    limits, load = state.limits, _likely(state) / state.y.shape[3]
    clear = (state.population.noise_rise < limits.clear_masking) & (load < limits.clear_load)
    rising = (state.noise[:, 0] > state.given_noise[:, 0]) & (state.rounds < limits.early_rounds)
    overloaded = (load > limits.crowded_load) & (limits.crowded_rounds != limits.hard_rounds)
    weaker = (state.population.log_power - 2 * state.population.spread).flatten() - state.given_noise[:, 0].log()
    hidden = weaker + math.log(state.y[0, ..., 0].numel()) < limits.faint_level
    faint = hidden & (load > FAINT_LOAD) & (limits.faint_spare > 0)
    return torch.where(
        clear, torch.where(faint, FAINT, torch.where(rising, NOISIER, CLEAR)), torch.where(overloaded, OVERLOADED, HARD)
    )


def _capped(state: StructuredState) -> StructuredState:
    if not state.limits.most_devices:
        return state
    room = max(CAPPED_LOAD * state.y.shape[3], state.limits.most_devices)
    return prune(state, torch.full_like(state.scale, room, dtype=torch.int64))


def _settled(old: StructuredState, new: StructuredState, first: int) -> Tensor | None:
    limits = new.limits
    if (new.rounds - first) % limits.prune_every == 0 or new.rounds == first + 1:
        return None
    change = (new.belief.log_odds.sigmoid() - old.belief.log_odds.sigmoid()).abs().amax((1, 2))
    return (change < limits.settled_odds) & (_rise_change(old, new) < limits.settled_masking)


def _without_hints(state: StructuredState) -> StructuredState:
    count, _, devices = state.log_gains.shape
    blank = state.log_gains.new_zeros
    return replace(state, frame_hints=blank(count, FRAME_HINTS), device_hints=blank(count, DEVICE_HINTS, devices))


def _counted(state: StructuredState) -> StructuredState:
    return silence_padding(replace(state, rounds=state.rounds + 1))


def _rise_change(old: StructuredState, new: StructuredState) -> Tensor:
    return (new.population.noise_rise / old.population.noise_rise).log().abs()


def _prune_if_steady(old: StructuredState, new: StructuredState, least: int = 0) -> StructuredState:
    steady = _rise_change(old, new) < new.limits.steady_masking
    return prune(new, room_by_evidence(new).clamp_min(least).where(steady, new.belief.log_odds.shape[2]))


def _with_hints(state: StructuredState, finding: channel_kind.Finding) -> StructuredState:
    population = state.population
    frame = torch.cat([finding.hints, population.spread[:, 0].log(), population.noise_rise.log()[:, None] / 2], 1)
    device = torch.cat([compress(state.belief.log_odds) / 2, state.log_gains], 1)
    return replace(state, frame_hints=frame, device_hints=device)


def _tempered(state: StructuredState) -> StructuredState:
    """Exact log-odds reach thousands, and the networks read those of a learned layer, which stay near ±10."""
    log_odds = (4 * (state.belief.log_odds / 4).asinh()).clamp(-8, 10)
    return silence_padding(replace(state, belief=replace(state.belief, log_odds=log_odds)))


def _covariance_per_slot(state: StructuredState) -> StructuredState:
    variance = state.belief.variance
    variance = variance.repeat_interleave(state.y.shape[2] // variance.shape[2], 2)
    return replace(state, belief=replace(state.belief, variance=variance))


def _in_basis(state: StructuredState, basis: int) -> StructuredState:
    """The same state in another basis, while a group's bins still share their variance."""
    if basis == state.basis:
        return state
    turn = partial(bases.turn_planes, antennas=state.antennas, old=state.basis, new=basis)
    y = bases.to_antennas(state.y.mT.unflatten(3, (-1, state.antennas)), state.basis)
    return replace(
        state,
        y=bases.to_bins(y, basis).flatten(3).mT.contiguous(),
        basis=basis,
        belief=replace(state.belief, mean=turn(state.belief.mean)),
        retired=state.retired and state.retired._replace(estimate=turn(state.retired.estimate)),
    )
