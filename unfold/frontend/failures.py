"""Two ways in which any detector can fail outright, which its output alone shows."""

import logging
from collections.abc import Iterable

import torch

from unfold.frames import Detection, Frames, energy

log = logging.getLogger(__name__)

NEARLY_ALL = 0.9  # of the devices
ONLY_NOISE = 2.0  # Y's power over σ², below which there is less signal than noise
FAILURES = (
    "diverged in {} of {} frames, where zero would be a better estimate",
    "declared nearly every device active in {} of {} frames, which cannot show so many",
)


@torch.no_grad()
def count_failures(frames: Frames, found: Detection) -> list[int]:
    """The frames with each of FAILURES. ‖ΦX̂‖ > 2‖Y‖ implies that ‖Y − ΦX̂‖ > ‖Y‖, whatever the delays and offsets."""
    peak = frames.y.abs().amax((1, 2), keepdim=True).maximum(frames.noise_var.sqrt()[:, None, None]).clamp_min(1e-30)
    fit = energy(frames.codebook.to(peak.dtype.to_complex()) @ (found.estimate / peak), 1)
    received, noise = energy(frames.y / peak, 1), frames.noise_var / peak.flatten().square() * frames.y[0].numel()
    diverged = ~fit.isfinite() | ((fit > 4 * received.maximum(noise)) & (found.iterations > 1))
    declared = found.active.sum(1)
    unseen = (declared > frames.length) | (received < ONLY_NOISE * noise)
    return [int(diverged.sum()), int((unseen & (declared > NEARLY_ALL * frames.devices)).sum())]


def report_failures(name: str, counts: Iterable[int], frames: int) -> None:
    for failure, count in zip(FAILURES, counts, strict=True):
        if count:
            log.warning("%s %s", name, failure.format(count, frames))
