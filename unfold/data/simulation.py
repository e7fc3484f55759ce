"""Frames of a scenario, with whatever files it names."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from unfold.detectors.binding import own_codebook
from unfold.errors import check_flag, check_int, require
from unfold.frames import Array, Frames
from unfold.io.atomic import refuse_overwrite
from unfold.io.channels import channel_source
from unfold.io.codebooks import designed_codebook, stored_codebook
from unfold.io.frame_file import PART_ENTRIES
from unfold.io.overwrite import check_replaceable
from unfold.io.writers import write_frames
from unfold.link.codebooks import DRAWN
from unfold.link.scenario import Scenario
from unfold.link.simulator import draw_frames, random_stream


def simulate(
    scenario: Scenario,
    frames: int,
    seed: int = 0,
    split: str = "test",
    *,
    codebook: Array | None = None,
    channels: Array | None = None,
) -> Frames:
    """Frames with their truth, on one codebook, in complex128.

    Args:
        split: test, validation or train. They never share a random stream, or a user's channel sample.
        codebook: your own Φ, L×N.
        channels: your own H, samples × subcarriers × antennas.
    """
    check_int("frames", frames)
    own = {key: values for key, values in (("codebook", codebook), ("channel", channels)) if values is not None}
    return draw_block(scenario.change(**own), frames, seed, split, mode="exact")


def simulate_to_file(scenario: Scenario, frames: int, seed: int, split: str, output: Path, signal: bool) -> None:
    """The same, written a part at a time, so that the file can be larger than memory."""
    check_int("frames", frames)
    check_flag("signal", signal)
    refuse_overwrite(output, [scenario.channel_file, scenario.codebook_file])
    check_replaceable(output)
    rng, size = random_stream(seed, split), frames_that_fit(scenario, frames)
    codebook, channels = draw_codebook(scenario, rng, seed, split), channel_source(scenario, split)

    def parts() -> Iterator[Frames]:
        for first in range(0, frames, size):
            yield draw_frames(scenario, min(size, frames - first), rng, codebook, channels)

    write_frames(output, frames, parts(), signal, simulated=True)


def on_own_codebook(scenario: Scenario, detectors: Iterable[nn.Module]) -> Scenario:
    """The scenario on the Φ of any detector that belongs to one. A detector refuses any other by itself."""
    held = (own_codebook(part) for detector in detectors for part in detector.modules())
    matrix = next((each for each in held if each is not None), None)
    if matrix is None or scenario.codebook == "file":
        return scenario
    shape = (scenario.length, scenario.rows)
    require(
        matrix.shape == shape,
        f"a detector was trained for one codebook, of shape {tuple(matrix.shape)}, but this link needs {shape}",
    )
    return scenario.change(codebook=matrix)


def draw_codebook(scenario: Scenario, rng: np.random.Generator, seed: int, split: str) -> Tensor:
    if scenario.codebook == "file":
        return stored_codebook(scenario)
    if scenario.codebook == "designed":
        require(not scenario.real, "codebook=designed is complex: real=true needs another")
        return designed_codebook(scenario.length, scenario.rows, seed, split).clone()
    drawn = DRAWN[scenario.codebook](scenario.length, scenario.rows, rng)
    return (drawn.real / drawn.real.norm(dim=0)).to(drawn.dtype) if scenario.real else drawn


def draw_block(scenario: Scenario, frames: int, seed: int, split: str, *key: int, mode: str = "fast") -> Frames:
    """Frames from the stream with this key, on a fresh codebook if its kind is random."""
    rng = random_stream(seed, split, *key)
    codebook = draw_codebook(scenario, rng, seed, split).to(torch.complex64 if mode == "fast" else torch.complex128)
    return draw_frames(scenario, frames, rng, codebook, channel_source(scenario, split))


def frames_that_fit(scenario: Scenario, wanted: int) -> int:
    return max(1, min(wanted, PART_ENTRIES // (max(scenario.rows, scenario.length) * scenario.columns)))
