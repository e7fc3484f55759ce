"""A detector's weights as the values that they stand for, under names that MATLAB takes."""

import re

import numpy as np
import torch
from torch import nn

from unfold.detectors import binding
from unfold.detectors.amp.detectors import Jabid
from unfold.detectors.amp.settings import Setting
from unfold.detectors.classic.networks import Network
from unfold.detectors.classic.state import Factor, FreeMatrix


@torch.no_grad()
def values_in_effect(detector: nn.Module) -> dict[str, np.ndarray]:
    """Each setting and factor, with a row for each layer; a classic network's matrices; and any other weight."""
    layers, values = getattr(detector, "layers", 1), {}
    for path, part in detector.named_modules():
        if isinstance(part, Setting | Factor):
            key = path if part.name in values else part.name
            if key is not None:
                values[key] = torch.tensor(part.schedule(layers))
            if isinstance(part, Setting) and part.slope is not None:
                values[f"{key}_slope"] = part.slope
        elif not isinstance(part, FreeMatrix):
            own = (*part.named_parameters(path, recurse=False), *part.named_buffers(path, recurse=False))
            values |= {
                name: each for name, each in own if each.numel() and name not in (binding.CODEBOOK, binding.SIZES)
            }
    if isinstance(threshold := getattr(detector, "threshold", None), int | float):
        values["threshold"] = torch.tensor(threshold)
    if (codebook := binding.own_codebook(detector)) is not None:
        values["Phi"] = codebook if codebook.imag.any() else codebook.real
    if isinstance(detector, Network):
        values |= detector.matrices()
    doubles = {name: each.cpu().to(torch.promote_types(each.dtype, torch.float64)) for name, each in values.items()}
    arrays = {re.sub(r"\W", "_", name).lstrip("_"): each.numpy(force=True) for name, each in doubles.items()}
    if isinstance(detector, Jabid) and detector.profile is not None:
        arrays["profile"] = np.array(detector.profile)
    return arrays
