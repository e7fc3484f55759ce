"""Codebooks that are kept in files: the user's own, and the cache of designed ones."""

import logging
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path
from torch import Tensor

from unfold.errors import require
from unfold.frames import check_columns, power
from unfold.io.atomic import atomic_path
from unfold.io.containers import load_once, stored_array
from unfold.link import codebooks
from unfold.link.scenario import Scenario
from unfold.link.settings import Held
from unfold.link.simulator import random_stream

log = logging.getLogger(__name__)

DESIGN_STREAM = 2**31  # a key that no block or step reaches


@load_once
def _own(source: Path | Held) -> Tensor:
    matrix = stored_array(source, "Phi", "codebook_file")
    require(matrix.ndim == 2 and matrix.numel(), f"Phi has shape {tuple(matrix.shape)}, but must be length × sequences")
    require(matrix.isfinite().all(), "Phi holds NaN or Inf")
    check_columns(matrix)
    level = float(power(matrix).sum(0).mean())
    if 0.9 < level < 1.1:
        return matrix
    log.warning("scaled Phi's columns from a mean energy of %.3g to 1, on which the SNR is defined", level)
    return matrix / level**0.5


def stored_codebook(scenario: Scenario) -> Tensor:
    assert scenario.codebook_file is not None
    matrix = _own(scenario.codebook_file)
    require(
        matrix.shape == (scenario.length, scenario.rows),
        f"Phi has shape {tuple(matrix.shape)}, but length={scenario.length}, devices={scenario.devices} and "
        f"sequences={scenario.sequences} need {(scenario.length, scenario.rows)}",
    )
    require(not (scenario.real and matrix.imag.any()), "real=true needs a real Phi")
    return matrix.clone()


@lru_cache(maxsize=64)
def designed_codebook(length: int, rows: int, seed: int, split: str) -> Tensor:
    """One design for each seed and split. It is kept in the user's cache folder, if that can be written."""
    path = user_cache_path("jabid-unfold") / f"designed-{length}x{rows}-{split}-{seed}.npy"
    with suppress(OSError, ValueError, EOFError):
        return torch.from_numpy(np.load(path, allow_pickle=False).reshape(length, rows))
    matrix = codebooks.designed(length, rows, random_stream(seed, split, DESIGN_STREAM))
    with suppress(OSError), atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.save(stream, matrix.numpy())
    return matrix
