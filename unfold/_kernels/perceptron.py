"""`network.Pointwise`, a few points at a time, so that its hidden layers never leave the first-level cache."""

import numpy as np

from unfold._kernels.simd import stage
from unfold._kernels.tiles import LaneArray, affine
from unfold.detectors.structured.network import Weights

BLOCK = 4  # sets of lanes that pass through the network together


@stage
def network(weights: Weights, frame: int, inputs: LaneArray, hidden: LaneArray, outputs: LaneArray) -> None:
    """From inputs×n to outputs×n, through two hidden layers, 2×width×n."""
    width, bias = len(weights.first), weights.biases[frame]
    affine(weights.first, inputs, hidden[0], bias[:width], 0.0)
    affine(weights.second, hidden[0], hidden[1], bias[width : 2 * width], 0.0)
    affine(weights.last, hidden[1], outputs, bias[2 * width :], -np.inf)
