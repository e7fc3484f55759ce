"""The state before a structured detector's first layer."""

import math

import torch
from torch import Tensor

from unfold.detectors.codebook import Codebook
from unfold.detectors.structured.limits import Limits
from unfold.detectors.structured.profiles import KINDS
from unfold.detectors.structured.state import CONTEXT, Belief, Population, StructuredState
from unfold.frames import Frames, power

LOWEST_NOISE = 1e-5  # relative to the received power
NOMINAL_SIZES = (28, 100, 2, 8, 4)  # of L, K, I, M and G; the networks read the logarithms of the sizes over these,
LARGEST_LOG_SIZES = (1.2, 2.3, 1.4, 2.8, 1.4)  # and beyond those seen in training they act as they do at the edge
FIRST_ODDS = -2.0
FIRST_LOAD = 0.5  # EM starts from this many active devices for each entry of a sequence,
FIRST_SPREAD = 1.5  # with this deviation of their log-power


def first_state(
    frames: Frames, codebook: Codebook, y: Tensor, groups: int, limits: Limits, pooled: bool
) -> StructuredState:
    """Scale y, F×A×Q×L, to unit power, and share that evenly among the sequences: over all slots, if `pooled`."""
    count, length, devices, sequences = len(frames), frames.length, frames.devices, frames.sequences
    received = power(frames.y).mean((1, 2)).maximum(frames.noise_var) * length
    y = y / received.sqrt()[:, None, None, None]
    noise = (frames.noise_var / received + LOWEST_NOISE / length)[:, None]
    energy = power(y).mean((1, 3)) * length
    signal = (energy.mean(1, keepdim=True) - noise * length).maximum(noise * length / 10)
    even_share = (signal if pooled else energy) / (devices * sequences)
    sizes = zip(
        (length, devices, sequences, frames.antennas, frames.groups), NOMINAL_SIZES, LARGEST_LOG_SIZES, strict=True
    )
    nothing = noise.new_zeros(count, 2 * y.shape[1], y.shape[2], sequences, devices)

    log_gains = noise.new_zeros(count, 1, devices)
    if frames.gains is not None:
        gains = frames.gains * codebook.norms.square().view(devices, -1).mean(1)
        log_gains = (gains.log() - gains.log().mean(1, keepdim=True))[:, None]
    expected = min(FIRST_LOAD * length, devices / 2)
    return StructuredState(
        y=y,
        scale=received.sqrt(),
        codebook=codebook,
        given_noise=noise,
        noise=noise.expand(count, y.shape[2]),
        sizes=noise.new_tensor([min(math.log(size / nominal), top) for size, nominal, top in sizes]).expand(count, -1),
        groups=groups,
        antennas=frames.antennas,
        subframes=frames.subframes,
        belief=Belief(
            mean=nothing,
            variance=even_share[:, None, :, None, None].expand(-1, -1, -1, sequences, devices).contiguous(),
            log_odds=torch.full_like(log_gains, FIRST_ODDS),
            index_log_prob=noise.new_full((count, groups, sequences, devices), -math.log(sequences)),
            channel=nothing,
        ),
        population=Population(
            activity=noise.new_full((count, 1, 1), math.log(expected / (devices - expected))),
            log_power=(signal[..., None] / expected / log_gains.exp().mean(2, keepdim=True)).log(),
            spread=noise.new_full((count, 1, 1), FIRST_SPREAD),
            kinds=noise.new_full((count, len(KINDS), 1), 1 / len(KINDS)),
            noise_rise=noise.new_ones(count),
            context=noise.new_zeros(count, CONTEXT),
        ),
        log_gains=log_gains,
        searched=frames.searched,
        turning=frames.turning and frames.subframes > 1,
        real=frames.real,
        limits=limits,
    )
