"""Estimate the noise variance of a file that does not give it."""

from dataclasses import replace

import torch

from unfold.catalogue import load_detector
from unfold.frames import Frames, energy, power
from unfold.frontend.covariance import by_group, sent_sequences, strongest_devices

ROUNDS = 4


def estimate_noise_var(frames: Frames) -> float:
    """One σ² for all the frames: the median power per dimension that the detected sequences cannot explain.

    It starts from an SNR of 10 dB. Each round detects with the last estimate and projects the sequences found out of
    each group. At least one dimension is always left.
    """
    received = float(power(frames.y).mean())
    if received == 0:
        return 0.0
    frames = replace(frames.blind(), y=frames.y / received**0.5, gains=None)
    frames = replace(frames, codebook=frames.codebook / power(frames.codebook).sum(0).sqrt().clamp_min(1e-300))
    detector, noise_var = load_detector("stf_structured", interference=False), 0.1
    y, rows = by_group(frames.y, frames.antennas), frames.y.shape[1]
    for _ in range(ROUNDS):
        found = detector(replace(frames, noise_var=frames.noise_var.new_tensor(noise_var)))
        counts = found.active.sum(1).clamp_max(rows - 1)
        devices, powers = strongest_devices(found, counts)
        sent = sent_sequences(frames, found, devices).to(y) * (powers > 0)[:, None, None]
        leftover = energy(y - sent @ (torch.linalg.pinv(sent) @ y), 1)
        noise_var = float((leftover / (frames.y.shape[2] * (rows - counts))).median())
    return noise_var * received
