"""Training batches, each a function of (seed, split, step, rank) alone, so that ranks differ and resumes repeat."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from unfold.data.recordings import Recording
from unfold.data.simulation import draw_block
from unfold.errors import InputError, check_flag, check_int, check_number, check_positive, require
from unfold.frames import Frames
from unfold.frontend.scaling import unit_scale
from unfold.link.scenario import Scenario
from unfold.link.simulator import random_stream

Draw = Callable[[np.random.Generator], Frames]
HELD_OUT_KEY = 2  # the verdict's streams. They are of the validation split, since a sweep may select by the verdict
SPACINGS = ("uniform", "log", "scale", "shift")
COUNTS = [field.name for field in fields(Scenario) if field.type in (int, int | None)]


def draw_setting(key: str, rule: Any, scenario: Scenario, rng: np.random.Generator) -> Any:
    """A list is a choice. A mapping is a range: uniform, log, or a scale or shift of the scenario's own value."""
    if isinstance(rule, list):
        require(rule, f"data.mix: {key} has nothing to choose from")
        return rule[rng.integers(len(rule))]
    if not isinstance(rule, Mapping):
        return rule
    spacing, ends = next(iter(rule.items()), (None, None))
    if len(rule) != 1 or spacing not in SPACINGS or not isinstance(ends, list) or len(ends) != 2:
        raise InputError(f"data.mix: {key} must be a value, a list, or one of {'/'.join(SPACINGS)}: [low, high]")
    check_number(f"data.mix: {key}", ends[0], 1e-300 if spacing == "log" else -math.inf)
    check_number(f"data.mix: {key}", ends[1], ends[0])
    value = math.exp(rng.uniform(*np.log(ends))) if spacing == "log" else rng.uniform(*ends)
    if spacing in ("scale", "shift"):
        own: Any = scenario.setting(key)
        check_number(f"the scenario's {key}, which data.mix varies,", own)
        value = own * value if spacing == "scale" else own + value
    return round(value) if key in COUNTS or key.endswith(".count") else value


@dataclass(frozen=True)
class Synthetic:
    """Fresh frames and codebooks. Each batch takes one entry of `mix`, by weight, and draws its settings from it."""

    scenario: Scenario
    mix: Sequence[Mapping[str, Any]]
    batch: int
    entries: int | None
    seed: int

    def __post_init__(self) -> None:
        check_int("data.batch", self.batch)
        if self.entries is not None:
            check_int("data.entries", self.entries)
        require(
            isinstance(self.mix, list) and all(isinstance(entry, Mapping) for entry in self.mix),
            "data.mix must be a list of mappings; [] trains on the scenario as it is",
        )
        for entry in self.mix:
            check_positive("data.mix: weight", entry.get("weight", 1))
            self._vary(entry, np.random.default_rng(0))

    def _vary(self, entry: Mapping[str, Any], rng: np.random.Generator) -> Scenario:
        drawn = {key: draw_setting(key, rule, self.scenario, rng) for key, rule in entry.items() if key != "weight"}
        if "load" in drawn:  # K_a/L, in place of K_a; at most half the devices
            check_number("data.mix: load", drawn["load"], 0)
            length, devices = (drawn.get(key, getattr(self.scenario, key)) for key in ("length", "devices"))
            drawn["active"] = min(round(drawn.pop("load") * length), devices // 2)
        if isinstance(entry.get("length"), Mapping):
            spread = drawn.get("spread", self.scenario.spread)
            drawn["length"] = max(1, round(drawn["length"] / spread)) * spread
        return self.scenario.change(**drawn) if drawn else self.scenario

    def scenario_for(self, split: str, *key: int) -> Scenario:
        if not self.mix:
            return self.scenario
        rng = random_stream(self.seed, split, *key, 0)
        weights = np.array([entry.get("weight", 1) for entry in self.mix])
        return self._vary(self.mix[rng.choice(len(weights), p=weights / weights.sum())], rng)

    def draw(self, split: str, *key: int) -> Frames:
        scenario = self.scenario_for(split, *key)
        work = scenario.columns * (scenario.rows + scenario.length**2 // 8)
        count = self.batch if self.entries is None else max(1, min(self.batch, round(self.entries / work)))
        return draw_block(scenario, count, self.seed, split, *key, 1)

    def validation(self, batches: int) -> list[Frames]:
        return [self.draw("validation", number) for number in range(batches)]

    def iterate_held_out(self, batches: int) -> Iterator[Frames]:
        return (self.draw("validation", number, HELD_OUT_KEY) for number in range(batches))


@dataclass(frozen=True)
class Labelled:
    """After any shuffling, the last fifth is for validation, and the tenth before it for the verdict."""

    recording: Recording
    batch: int
    seed: int
    shuffle: bool
    rescale: bool
    holds_out: bool = True  # a run that an earlier release began has trained on that tenth too

    def __post_init__(self) -> None:
        check_int("data.batch", self.batch)
        check_flag("data.shuffle", self.shuffle)
        self.recording.require_truth("training")
        require(len(self.recording) >= 2, "training needs at least 2 frames, but was given 1")

    @property
    def boundary(self) -> int:
        return len(self.recording) * 4 // 5

    @property
    def training_count(self) -> int:
        return self.boundary - len(self.recording) // 10 * self.holds_out

    def _read(self, first: int, stop: int) -> Frames:
        own = self.recording
        frames = own.take(own.shuffled[first:stop]) if self.shuffle else own.read(first, stop)
        scale = unit_scale(frames) if self.rescale and own.units.physical else None
        return (frames if scale is None else scale.apply(frames)).to("cpu", torch.complex64)

    def draw(self, split: str, *key: int) -> Frames:
        count = min(self.batch, self.training_count)
        first = int(random_stream(self.seed, split, *key).integers(self.training_count - count + 1))
        return self._read(first, first + count)

    def validation(self, batches: int) -> list[Frames]:
        starts = range(self.boundary, len(self.recording), self.batch)[:batches]
        return [self._read(first, first + self.batch) for first in starts]

    def iterate_held_out(self, batches: int) -> Iterator[Frames]:
        starts = range(self.training_count, self.boundary, self.batch)[:batches]
        return (self._read(first, min(first + self.batch, self.boundary)) for first in starts)


@dataclass(frozen=True)
class Generated:
    """A user's own simulator, which makes one batch from each random stream."""

    source: Draw
    seed: int

    def draw(self, split: str, *key: int) -> Frames:
        frames = self.source(random_stream(self.seed, split, *key))
        require(isinstance(frames, Frames) and frames.active is not None, "source must return Frames with `active`")
        return frames

    def validation(self, batches: int) -> list[Frames]:
        return [self.draw("validation", number) for number in range(batches)]

    def iterate_held_out(self, batches: int) -> Iterator[Frames]:
        return (self.draw("validation", number, HELD_OUT_KEY) for number in range(batches))


Data = Synthetic | Labelled | Generated


class Draws:
    """One step's batches. Lightning would take a list or a dataclass apart, to convert its tensors."""

    def __init__(self, batches: list[Frames], part: int) -> None:
        self.batches, self.part = batches, part


@dataclass(frozen=True)
class StepBatches(Dataset[Draws]):
    """For each step, and each of the `parts` whose gradients it accumulates, `draws` batches on one rank."""

    data: Data
    steps: range
    parts: int
    draws: int
    rank: int

    def __len__(self) -> int:
        return len(self.steps) * self.parts

    def __getitem__(self, number: int) -> Draws:
        step, part = self.steps[number // self.parts], number % self.parts
        draws = range(part * self.draws, (part + 1) * self.draws)
        return Draws([self.data.draw("train", step, self.rank, draw) for draw in draws], part)
