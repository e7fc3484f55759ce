"""The structured layers' parameter update: the noise level."""

from dataclasses import replace

import torch
from torch import nn

from unfold.detectors.structured.network import Pointwise, bounded
from unfold.detectors.structured.state import FRAME_HINTS, Belief, Extrinsic, StructuredState
from unfold.frames import power


class NoiseUpdate(nn.Module):
    """Move each covariance's σ² toward the residual that the layer could not explain.

    That absorbs a misjudged σ², and the noise that channel variation within a sequence adds. The latter arrives from
    the directions of the strong devices, which is why each angular bin has its own level.

    Takes a `StructuredState`, the step's `Extrinsic` and the denoiser's `Belief`, and gives the next state.
    """

    def __init__(self, layers: int, enabled: bool = True, hinted: bool = False) -> None:
        super().__init__()
        self._last = layers - 1
        hints, count = (FRAME_HINTS * hinted, 0), layers - 1 if enabled else 0
        self.networks = nn.ModuleList(Pointwise(4, 16, 1, pooled=True, hints=hints) for _ in range(count))

    def forward(self, state: StructuredState, seen: Extrinsic, belief: Belief, depth: int) -> StructuredState:
        if depth >= len(self.networks):
            return replace(state, belief=belief, seen=seen if depth == self._last else None)
        received = power(state.y).mean((1, 3))
        excess = (state.noise / state.given_noise).log()
        features = torch.stack([2 * seen.misfit, 2 * seen.freedom - 1, excess, (received / state.noise).log1p() / 2], 1)
        weight = (received / received.mean(1, keepdim=True).clamp_min(1e-12))[:, None]
        correction = self.networks[depth](features, seen.context, weight)[:, 0]
        factor = bounded((seen.misfit + seen.misfit.mean(1, keepdim=True)) / 4 + correction, 2.0)
        return replace(state, belief=belief, noise=(state.noise * factor).maximum(state.given_noise / 4))
