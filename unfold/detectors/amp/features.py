"""What a receiver knows of each frame before it detects: the features on which learned settings may depend."""

import torch
from torch import Tensor

from unfold.frames import Frames, power

# The value of each quantity at which its feature is zero.
FEATURE_REFERENCES = {"L/N": 1 / 8, "L": 25.0, "C": 32.0, "I": 2.0, "rms(Y)/sigma": 3.0}
FEATURE_SCALE = 0.3  # so that one learning rate suits the slopes and the other weights
MAX_RATIO = 32.0  # to the reference, either way; settings are not extrapolated beyond it


def compute_features(frames: Frames) -> Tensor:
    """0.3·ln(quantity/reference) for each of FEATURE_REFERENCES: F×5. A frame's row does not depend on its batch."""
    (length, rows), columns = frames.codebook.shape, frames.y.shape[2]
    snr = power(frames.y).mean((1, 2)) / frames.noise_var
    sizes = snr.new_tensor([length / rows, length, columns, frames.sequences]).expand(snr.shape[0], -1)
    quantities = torch.cat([sizes, snr.clamp_min(1e-12).sqrt()[:, None]], 1)
    ratios = quantities / snr.new_tensor(list(FEATURE_REFERENCES.values()))
    return FEATURE_SCALE * ratios.clamp(1 / MAX_RATIO, MAX_RATIO).log()
