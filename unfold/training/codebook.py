"""A codebook that is learned with the detector."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from unfold.errors import check_choice, require
from unfold.frames import Frames, power
from unfold.io.writers import write_arrays
from unfold.link.scenario import Scenario

CONSTRAINTS = ("unit_modulus", "unit_norm")


class LearnedCodebook(nn.Module):
    """Φ, L×N, with columns of unit norm. Under `unit_modulus` only the phases of its entries are free."""

    def __init__(self, start: Tensor, constraint: str) -> None:
        super().__init__()
        check_choice("learn_codebook", constraint, CONSTRAINTS)
        self.constraint = constraint
        free = start.angle() if constraint == "unit_modulus" else torch.view_as_real(start * math.sqrt(len(start)))
        self.free = nn.Parameter(free.float().clone())

    def matrix(self, free: Tensor) -> Tensor:
        if self.constraint == "unit_modulus":
            return torch.complex(free.cos(), free.sin()) / math.sqrt(len(free))
        entries = torch.view_as_complex(free)
        return entries / power(entries).sum(0).sqrt()

    def forward(self, frames: Frames) -> Frames:
        return replace_codebook(frames, self.matrix(self.free))

    def save(self, path: Path, free: Tensor) -> None:
        """As `codebook=file` reads it."""
        matrix = self.matrix(free).detach().to(torch.complex128).numpy(force=True)
        write_arrays(path, len(matrix), [{"Phi": matrix}], {})


def replace_codebook(frames: Frames, codebook: Tensor) -> Frames:
    """The same channels and noise, received through another codebook."""
    assert frames.signal is not None
    codebook = codebook.to(frames.y.dtype)
    return replace(frames, y=frames.y + (codebook - frames.codebook) @ frames.signal, codebook=codebook)


def check_learnable(scenario: Scenario, shape: tuple[int, ...]) -> None:
    require(
        (scenario.length, scenario.rows) == shape,
        "learn_codebook needs a data.mix that keeps length, devices and sequences",
    )
    require(scenario.linear, "learn_codebook needs Y = ΦX + noise: no motion, spreading, delays or other impairments")
