"""Evolution strategies: a gradient from the loss at perturbed weights, for a detector with few of them.

Backpropagation through many AMP layers sees neither a missed device, whose score has saturated, nor a rare divergence,
and on a frame that does not converge it is chaotic. This estimate sees them all, since it only runs the detector.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from unfold.errors import check_int, check_positive, require


@dataclass(frozen=True)
class Evolution:
    """`conf/train.yaml` explains the fields."""

    pairs: int
    scale: float

    @classmethod
    def of(cls, settings: Any) -> Self:
        valid = isinstance(settings, Mapping) and settings.keys() == {"pairs", "scale"}
        require(valid, f"evolution must be a mapping such as {{pairs: 8, scale: 0.05}}, not {settings!r}")
        check_int("evolution.pairs", settings["pairs"], 2)
        check_positive("evolution.scale", settings["scale"])
        return cls(**settings)

    def surrogate(self, weights: Sequence[Tensor], loss: Callable[[], Tensor]) -> Tensor:
        """The mean loss, with the gradient mean_i d_i·ε_i.

        d_i is loss(w + ε_i) − loss(w − ε_i), over the root mean square of them all if that exceeds one. Scaling small
        differences up too would weigh a batch without errors like one that diverges, and training would drift to the
        edge of stability.
        """
        steps = [[self._step(each) for each in weights] for _ in range(self.pairs)]
        with torch.no_grad():
            start, losses = [each.clone() for each in weights], []
            for step in steps:
                for sign in (1, -1):
                    _assign(weights, [own + sign * self.scale * part for own, part in zip(start, step, strict=True)])
                    losses.append(loss())
            _assign(weights, start)
            up, down = torch.stack(losses).view(-1, 2).T
            slopes = (up - down) / (up - down).square().mean().sqrt().clamp_min(1) / self.pairs
        flat = parameters_to_vector(weights)
        along = (torch.stack([parameters_to_vector(step) for step in steps]).conj() @ flat).real
        return (up + down).mean() / 2 + slopes @ (along - along.detach())

    @staticmethod
    def _step(weights: Tensor) -> Tensor:
        """Half of its variance is shared along the first axis, which is a setting's layers."""
        own, shared = torch.randn_like(weights), torch.randn_like(weights)
        return (own + (shared[:1] if weights.ndim else shared)) / 2**0.5


def _assign(weights: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for each, value in zip(weights, values, strict=True):
        each.copy_(value)
