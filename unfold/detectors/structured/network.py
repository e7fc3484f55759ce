"""The small networks that correct the structured layers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.detectors.structured.state import CONTEXT

POOL_SLACK = 0.5  # added to the sum of the pooling weights, which may all be zero
LEAST_PROBABILITY = 1e-15  # added before a logarithm is taken
LEAST_EXPONENT = -40.0  # below a softmax's largest


class Weights(NamedTuple):
    """A `Pointwise` network's three affine maps."""

    first: Tensor
    second: Tensor
    last: Tensor
    biases: Tensor  # of all three, as each frame's context sets them: F×(2·hidden + outputs)


class Pointwise(nn.Module):
    """A two-layer network applied to each of a set of points, whatever their number.

    It also reads the frame's context and, if `pooled`, a weighted mean of its own hidden units over the points.
    Its outputs start at zero, so an untrained detector is the plain model-based algorithm. `hints` counts further
    features of the frame and of each point; their weights start at zero too, so adding them changes nothing.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, pooled: bool, hints: tuple[int, int] = (0, 0)) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(hidden, inputs) / math.sqrt(inputs))
        self.second = nn.Parameter(torch.randn(hidden, hidden) / math.sqrt(hidden))
        self.last = nn.Parameter(torch.zeros(outputs, hidden))
        self.pool = nn.Parameter(torch.zeros(hidden, hidden)) if pooled else None
        self.context = nn.Parameter(torch.zeros(CONTEXT, 2 * hidden + outputs))
        self.bias = nn.Parameter(torch.cat([0.3 * torch.randn(2 * hidden), torch.zeros(outputs)]))
        self.frame_hints = nn.Parameter(torch.zeros(hints[0], 2 * hidden + outputs)) if hints[0] else None
        self.point_hints = nn.Parameter(torch.zeros(hidden, hints[1])) if hints[1] else None

    def forward(self, features: Tensor, context: Tensor, weight: Tensor | None = None) -> Tensor:
        """features F×inputs×points, context F×CONTEXT and the pooling weight F×1×points give F×outputs×points."""

        def affine(matrix: Tensor, values: Tensor, bias: Tensor) -> Tensor:
            return torch.bmm(matrix.expand(len(values), -1, -1), values).add_(bias)

        weights, pool = self.weights(context), self.pooling(context)
        features = features[:, : weights.first.shape[1]]  # less any hints that it lacks
        first, second, last = weights.biases[..., None].split([len(self.first), len(self.second), len(self.last)], 1)
        hidden = affine(weights.first, features, first).relu_()
        if pool is not None and weight is not None:
            second = affine(pool, hidden @ weight.mT / (weight.sum(2, keepdim=True) + POOL_SLACK), second)
        return affine(weights.last, affine(weights.second, hidden, second).relu_(), last)

    def pooling(self, like: Tensor) -> Tensor | None:
        return None if self.pool is None else (self.pool / 4).to(like)

    def weights(self, context: Tensor) -> Weights:
        reader = self.context if self.frame_hints is None else torch.cat([self.context, self.frame_hints])
        entrance = self.first if self.point_hints is None else torch.cat([self.first, self.point_hints], 1)
        biases = torch.addmm(self.bias.to(context), context[:, : len(reader)], reader.to(context), alpha=0.5)
        return Weights(entrance.to(context), self.second.to(context), (self.last / 4).to(context), biases)


def remember(outputs: Tensor) -> Tensor:
    """Outputs that the next layer's network will read, held within ±2."""
    return 2 * (outputs / 2).tanh()


def compress(values: Tensor) -> Tensor:
    """A smooth sign(x)·ln(1 + |x|). It is like asinh, which PyTorch does not vectorise."""
    size = (values.square() + 1).sqrt()
    return values / size * size.add(1).log()


def bounded(values: Tensor, reach: float) -> Tensor:
    """A factor between exp(±reach) that is 1 at zero."""
    return (reach * (values / reach).tanh()).exp()


def index_posterior(log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """The softmax over the sequence axis, second to last, and the log of the mean likelihood along it."""
    if log_likelihood.shape[-2] == 1:
        return torch.ones_like(log_likelihood), log_likelihood
    peak = log_likelihood.detach().amax(-2, keepdim=True)
    weight = (log_likelihood - peak).clamp_min(LEAST_EXPONENT).exp()
    total = weight.sum(-2, keepdim=True)
    return weight / total, peak + (total / log_likelihood.shape[-2]).log()
