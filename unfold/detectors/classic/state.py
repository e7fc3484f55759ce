"""What the networks carry from layer to layer, and the two kinds of weight that they learn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from unfold.detectors.amp.mmv import MmvState
from unfold.errors import require
from unfold.frames import is_concrete, is_transformed

_last_results: dict[Any, Any] = {}

FREE_SHARE = 0.05  # of a typical entry, for each unit of a free matrix, so that one learning rate suits all the weights


@dataclass(frozen=True)
class NetworkState(MmvState):
    """Every array is real if Φ and Y are."""

    matrix: Tensor  # Φ with columns of unit norm: L×N
    noise: Tensor  # σ²: F×1×1×1
    message: Tensor  # what the next step starts from: X, or its extrinsic part
    strength: Tensor  # |u|² of each row that the last denoiser saw, which decides the index: F×B×N×1
    weights: tuple[Tensor, ...]  # what the step's `prepare` made of Φ
    matched: Tensor | None = None  # BY, from a step whose layers all start from it


def remembered[Function: Callable[..., Any]](function: Function) -> Function:
    """A costly function of Φ and plain values, which keeps its last result, since a network's Φ never changes."""

    @wraps(function)
    def recall(matrix: Tensor, *options: Any) -> Any:
        if not (is_concrete(matrix) and type(matrix) is Tensor) or _tracked(matrix):
            return function(matrix, *options)
        key = (options, matrix.shape, matrix.dtype, matrix.device)
        last = _last_results.get(function)
        if last is None or last[0] != key or not last[1].equal(matrix):
            last = _last_results[function] = key, matrix.clone(), function(matrix, *options)
        return last[2]

    return cast(Function, recall)


def _tracked(matrix: Tensor) -> bool:
    """Whether a result made from it would belong to one graph, one transform or one mode."""
    return matrix.requires_grad or is_transformed() or torch.is_inference_mode_enabled()


class Factor(nn.Module):
    """A positive number that starts at one: one for each of `rows` layers, or one for all.

    `save_detector` writes it under `name`, unless it is part of a matrix.
    """

    def __init__(self, name: str | None, rows: int, pace: float = 1.0) -> None:
        super().__init__()
        self.name, self.pace, self.raw = name, pace, nn.Parameter(torch.zeros(rows))

    def forward(self, depth: int) -> Tensor:
        return (self.pace * self.raw[min(depth, len(self.raw) - 1)]).exp()

    def schedule(self, layers: int) -> list[float]:
        return [float(self(depth)) for depth in range(layers)]

    if TYPE_CHECKING:
        __call__ = forward


class FreeMatrix(nn.Module):
    """What training adds to a matrix: for each of `rows` layers, or once for all. It is nothing until `bind`."""

    raw: nn.Parameter | None  # rows×n×m×(1 or 2), as real and imaginary parts

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows = rows
        self.register_parameter("raw", None)

    def bind(self, height: int, width: int, real: bool) -> None:
        self.raw = nn.Parameter(torch.zeros(self.rows, height, width, 1 if real else 2))

    def forward(self, start: Tensor, typical: Tensor | float) -> Tensor:
        """rows×n×m, from a start of n×m or rows×n×m whose entries are of the `typical` size."""
        if self.raw is None:
            return start.expand(self.rows, -1, -1)
        require(
            self.raw.shape[1:3] == start.shape[-2:], "this network was trained for another grid of delays and offsets"
        )
        free = self.raw[..., 0] if self.raw.shape[3] == 1 else torch.view_as_complex(self.raw)
        return start + FREE_SHARE * typical * free.to(start.dtype)

    if TYPE_CHECKING:
        __call__ = forward
