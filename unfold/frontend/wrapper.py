"""A module that wraps any detector."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn

from unfold.frames import Detection, Frames, put

Run = Callable[[Frames], list[Detection]]  # the last detection, after those of any earlier layers
PART_ENTRIES = 2**21  # of X, that a stage holds at once


class Wrapper(nn.Module):
    """Subclasses write `around`. `inner` is any function from `Frames` to a `Detection`, and may have a `trace`."""

    def __init__(self, inner: Any) -> None:
        super().__init__()
        self.inner = inner

    def around(self, run: Run, frames: Frames) -> list[Detection]:
        """What it makes of blind frames, if `run` is the inner detector."""
        raise NotImplementedError

    def forward(self, frames: Frames) -> Detection:
        return self.around(lambda seen: [self.inner(seen)], frames.blind())[0]

    def trace(self, frames: Frames) -> list[Detection]:
        return self.around(self.inner.trace, frames.blind()) if hasattr(self.inner, "trace") else [self(frames)]


def joined(parts: Iterable[list[Detection]]) -> list[Detection]:
    """Each layer's detection of all the parts."""
    return [Detection.cat(layer) for layer in zip(*parts, strict=True)]


def in_parts(run: Run, frames: Frames, rows: int) -> list[Detection]:
    """A few frames at a time, if X has so many rows."""
    size = max(1, PART_ENTRIES // (rows * frames.y.shape[2]))
    return joined(run(frames[first : first + size]) for first in range(0, len(frames), size))


def put_layers(layers: list[Detection], which: Tensor, new: list[Detection]) -> list[Detection]:
    return [put(old, which, each) for old, each in zip(layers, new, strict=True)]
