"""A detector and a denoiser of your own. docs/own-detector.md shows how to train and compare them."""

from dataclasses import replace

import torch
from torch import nn

from unfold import Detection, Frames
from unfold.layers import AmpState, Observation, Posterior, SpikeAndSlab


class MatchedFilter(nn.Module):
    """Correlate with every sequence, and declare the devices with the most energy active."""

    def __init__(self, slope: float = 1.0) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(slope))
        self.offset = nn.Parameter(torch.tensor(0.0))

    def forward(self, frames: Frames) -> Detection:
        matched = frames.codebook.mH @ frames.y
        shape = (len(frames), frames.devices, frames.sequences, frames.groups, frames.antennas)
        energy, index = matched.abs().square().view(shape).sum(4).max(2)
        level = energy.sum(2) / energy.sum(2).mean(1, keepdim=True)
        score = torch.sigmoid(self.slope * level.log() + self.offset)
        estimate = matched * score.repeat_interleave(frames.sequences, 1)[..., None]
        return Detection.joint(score, 0.5, index, estimate)


class Shrunk(SpikeAndSlab):
    """The paper's denoiser, with a learned shrinkage of its estimate in each layer."""

    def __init__(self, rule: nn.Module, layers: int) -> None:
        super().__init__(rule)
        self.shrinkage = nn.Parameter(torch.ones(layers))

    def forward(self, state: AmpState, seen: Observation, depth: int) -> Posterior:
        posterior = super().forward(state, seen, depth)
        return replace(posterior, mean=self.shrinkage[depth] * posterior.mean)
