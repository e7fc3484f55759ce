"""Look for divergence of `auto` on settings that are drawn across all its ranges at once.

Usage: python scripts/studies/divergence.py [SETTINGS]. A frame has diverged if any output is not finite, or if its
estimate has over four times the power of the true X plus the noise. Frames that share settings would diverge together,
so the settings are the independent trials.
"""

import sys
from typing import Any

import numpy as np
import torch
from common import share

import unfold

FRAMES = 4
CHOICES: dict[str, list[Any]] = {
    "channel": ["uniform", "uniform", "rayleigh"],
    "codebook": ["qpsk", "gaussian"],
    "snr_db": [-5, 0, 5, 10, 20, 30, 40],
    "devices": [50, 100, 200],
    "active": [0, 1, 5, 10, 20, 30],
    "sequences": [1, 2, 4],
    "length": [8, 14, 20, 30, 60],
    "power_spread_db": [0, 5, 15],
    "noise_error_db": [-3, 0, 3],
}
SHAPES = [(1, 1), (2, 8), (4, 4), (8, 1), (16, 2), (32, 1), (64, 1)]  # antennas and subcarriers


def main(settings: int = 600) -> None:
    rng, detector, diverged = (
        np.random.default_rng(0),
        unfold.load_detector("auto"),
        torch.zeros(settings, dtype=torch.bool),
    )
    for seed in range(settings):
        drawn = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
        drawn["antennas"], drawn["subcarriers"] = SHAPES[rng.integers(len(SHAPES))]
        frames = unfold.simulate(unfold.load_scenario("large", **drawn), FRAMES, seed)
        assert frames.signal is not None
        found = detector(frames)
        available = frames.signal.abs().square().sum((1, 2)) + frames.noise_var * frames.y[0].numel()
        if not ((found.estimate.abs().square().sum((1, 2)) < 4 * available).all() and found.score.isfinite().all()):
            diverged[seed] = True
            print("diverged:", drawn)
    print(f"settings, of {FRAMES} frames each, with a diverged frame: {share(diverged)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
