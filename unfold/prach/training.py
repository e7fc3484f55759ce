"""The batches that the shipped network is trained on, as the `source` of `unfold.train`."""

from dataclasses import replace

import numpy as np

from unfold.frames import Frames
from unfold.prach import standard
from unfold.prach.cell import Cell
from unfold.prach.detection import aligned_frames, cancelled
from unfold.prach.simulation import Traffic, draw_occasions

OCCASIONS = 4
PEAK_SNR_DB = 22.3  # of one column on one antenna, in the standard's fading tests


def _loaded(rng: np.random.Generator) -> tuple[Cell, Traffic]:
    """A wide cell, near the most devices that two antennas resolve."""
    cell = Cell(str(rng.choice(["B4", "B4", "A3", "C2"])), 30e3, int(rng.integers(138)), int(rng.integers(13, 16)))
    lowest = _snr_db(cell, PEAK_SNR_DB + rng.uniform(-1, 3))
    return cell, Traffic(int(rng.integers(10, 27)), (lowest, lowest + rng.choice([0, 0, 0, 0, 5, 20])))


def _of_any_kind(rng: np.random.Generator) -> tuple[Cell, Traffic]:
    """But for loads that no detector resolves, which would teach it that noise is full of devices."""
    name = str(rng.choice([*standard.FORMATS, "0", "B4", "B4", "C0"]))
    length = standard.FORMATS[name][0]
    zone = rng.integers(16) if length == standard.SHORT else rng.choice([1, 1, 1, 2, 5])
    cell = Cell(name, rng.choice(standard.SPACINGS[length]), int(rng.integers(length - 1)), int(zone))
    antennas = int(rng.choice([1, 1, 2, 2, 2, 4, 8]))
    devices = int(rng.choice([0, 0, 1, 1, 1, 2, 4, 8, 8, *([12, 16] if antennas > 1 else [])]))
    fitting = [key for key in standard.CHANNELS if Traffic(channel=key).longest_delay(cell)]
    channel, offset = str(rng.choice(fitting)), float(rng.choice([100, 400, 400, 0.4 * cell.spacing]))
    lowest = _snr_db(cell, PEAK_SNR_DB - 7 * np.log10(antennas / 2) + rng.uniform(-12 if devices < 4 else -4, 12))
    snr_db = lowest, lowest + rng.choice([0, 0, 10, 25])
    return cell, Traffic(devices, snr_db, antennas, channel, offset=(-offset, offset))


def _snr_db(cell: Cell, peak_snr_db: float) -> float:
    return peak_snr_db - 10 * np.log10(cell.length * cell.repeats)


def draw(rng: np.random.Generator) -> Frames:
    """A few occasions of one cell."""
    cell, traffic = (_loaded if rng.random() < 0.45 else _of_any_kind)(rng)
    traffic = replace(traffic, delay=(0, traffic.longest_delay(cell)))
    sent = draw_occasions(cell, traffic, OCCASIONS if cell.length == standard.SHORT else OCCASIONS // 2, rng)
    frames = aligned_frames(cell, [cancelled(cell, grid) for grid in sent.grid], sent.active)
    # Another cell's preambles are noise that repeats too, so the bound on the noise can be far too low.
    return frames.but(noise_var=frames.noise_var * (traffic.devices > 8 or rng.random() < 0.7))
