"""An iteration as a layer, and the loop that runs it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.detectors.base import Detector
from unfold.detectors.codebook import Codebook
from unfold.errors import check_int
from unfold.frames import Detection, Frames, is_concrete, take

RECOMPUTE_ABOVE = 2**23  # entries of X times layers, past which the backward pass recomputes each layer


class Layer[State](nn.Module):
    """One iteration. Assign to `step`, `denoiser` or `update` to replace that part.

        seen = step(state, depth)
        posterior = denoiser(state, seen, depth)
        state = update(state, seen, posterior, depth)

    One `Layer` serves every iteration: `depth`, from 0, selects per-layer parameters.
    """

    def __init__(self, step: nn.Module, denoiser: nn.Module, update: nn.Module) -> None:
        super().__init__()
        self.step = step
        self.denoiser = denoiser
        self.update = update

    def forward(self, state: State, depth: int) -> State:
        seen = self.step(state, depth)
        posterior = self.denoiser(state, seen, depth)
        return self.update(state, seen, posterior, depth)

    if TYPE_CHECKING:
        __call__ = forward


class Unrolled[State](Detector):
    """A detector that repeats a `Layer` up to `layers` times. Subclasses write `start` and `decide`.

    The state is a dataclass whose tensors all start with the frame axis.
    """

    any_depth = True  # lowering `layers` just leaves out the last ones

    def __init__(self, layer: Layer[State], layers: int, mode: str = "fast", per_group: bool = False) -> None:
        super().__init__(mode, per_group)
        check_int("layers", layers)
        self.layer = layer
        self.layers = layers

    def start(self, frames: Frames, codebook: Codebook) -> State:
        """The state before the first layer."""
        raise NotImplementedError

    def decide(self, state: State, depth: int) -> Detection:
        """The detection after the layer numbered `depth`, from 0."""
        raise NotImplementedError

    def advance(self, state: State, depth: int) -> State:
        return self.layer(state, depth)

    def finished(self, old: State, new: State) -> Tensor | None:
        """Which frames stop here: F bool, or None without a stopping rule."""
        return None

    def detect(self, frames: Frames, codebook: Codebook) -> Detection:
        return iterate(self.start(frames, codebook), range(self.layers), self.advance, self.finished, self.decide)

    def _see_layers(self, frames: Frames) -> list[Detection]:
        entries = frames.y.shape[0] * frames.codebook.shape[1] * frames.y.shape[2]
        recompute = torch.is_grad_enabled() and entries * self.layers > RECOMPUTE_ABOVE
        return self.over_chunks(frames, partial(self.trace_chunk, recompute=recompute))

    def trace_chunk(self, frames: Frames, codebook: Codebook, recompute: bool) -> list[Detection]:
        return self.unroll(self.start(frames, codebook), 0, recompute)

    def unroll(self, state: State, first: int, recompute: bool) -> list[Detection]:
        """The detection after each layer from `first` on."""
        return unroll(state, range(first, self.layers), self.advance, self.decide, recompute)


def unroll[State](
    state: State,
    depths: range,
    advance: Callable[[State, int], State],
    decide: Callable[[State, int], Detection],
    recompute: bool,
) -> list[Detection]:
    """The detection after each layer, with no early stop."""
    found: list[Detection] = []
    for depth in depths:
        again = recompute and found  # the first layer fills the codebook's caches, so it would not replay alike
        state = checkpoint(advance, state, depth, use_reentrant=False) if again else advance(state, depth)
        found.append(decide(state, depth))
    return found


def iterate[State](
    state: State,
    depths: range,
    advance: Callable[[State, int], State],
    finished: Callable[[State, State], Tensor | None],
    decide: Callable[[State, int], Detection],
) -> Detection:
    """Iterate until each frame meets its stopping rule, dropping it from the work when it does."""
    live, parts, order = None, [], []
    for depth in depths:
        old, state = state, advance(state, depth)
        done = finished(old, state)
        done = done if done is not None and is_concrete(done) else None
        if depth == depths[-1] or (done is not None and done.all()):
            break
        if done is not None and done.any():
            live = torch.arange(len(done), device=done.device) if live is None else live
            parts.append(decide(take(state, done), depth))
            order.append(live[done])
            state, live = take(state, ~done), live[~done]
    last = decide(state, depth)
    return last if live is None else merge([*parts, last], [*order, live])


def branch[State](state: State, key: Tensor, run: Callable[[State, int], list[Detection]]) -> list[Detection]:
    """Call `run` on the frames that share each value of `key`, F, and put each of its outputs back in order."""
    values = key.unique().tolist()
    if len(values) == 1:
        return run(state, values[0])
    members = [(key == value).nonzero()[:, 0] for value in values]
    outputs = [run(take(state, frames), value) for frames, value in zip(members, values, strict=True)]
    return [merge(list(parts), members) for parts in zip(*outputs, strict=True)]


def merge(parts: list[Detection], members: list[Tensor]) -> Detection:
    return take(Detection.cat(parts), torch.cat(members).argsort())
