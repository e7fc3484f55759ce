"""The PRACH detectors on the standard's tests, under load and at unequal powers; and their time.

Usage: python scripts/studies/prach.py [SHARE of the occasions] [SPLIT]. With SHARE=0 it only takes the time.
"""

import sys
import time
from dataclasses import replace

import torch

from unfold import prach
from unfold.prach.detection import METHODS
from unfold.prach.study import LOADED, STANDARD, Case, measure
from unfold.support.allocator import retain_freed_memory

LTE = replace(STANDARD["format 0, TDLC300"], cell=prach.Cell(0, None, 0, 1)).but(offset=(-400, 400))
CASES: dict[str, tuple[Case, int]] = {
    "B4, AWGN, −18.5 dB": (STANDARD["B4, AWGN"].but(snr_db=-18.5), 2000),
    "B4, TDLC300, −11.9 dB": (STANDARD["B4, TDLC300"].but(snr_db=-11.9), 2000),
    "format 0, AWGN, −15.5 dB": (STANDARD["format 0, AWGN"].but(snr_db=-15.5), 1500),
    "format 0, TDLC300, −7.6 dB": (STANDARD["format 0, TDLC300"].but(snr_db=-7.6), 1500),
    "B4, noise alone": (LOADED.but(devices=0), 10000),
    "format 0, noise alone": (LTE.but(devices=0), 10000),
    **{f"B4, {count} devices at −9.9 dB": (LOADED.but(devices=count), 500) for count in (8, 16, 24)},
    "B4, 8 devices from −9.9 to 10.1 dB": (LOADED.but(devices=8, snr_db=(-9.9, 10.1)), 500),
    "format 0, 8 devices from −6.6 to 13.4 dB": (LTE.but(devices=8, snr_db=(-6.6, 13.4)), 500),
    "B4, one device from 0 to 20 dB": (LOADED.but(snr_db=(0, 20)), 500),
    "format 0, one device from 0 to 20 dB": (LTE.but(snr_db=(0, 20)), 500),
}


def rates(share: float, split: str) -> None:
    for title, (case, occasions) in CASES.items():
        for row in measure(case, round(share * occasions), split=split):
            missed = "" if row["miss_rate"] is None else f"missed {row['miss_rate']:.2g}; "
            print(
                f"{title}, {row['occasions']}, {row['detector']}: {missed}false {row['false_preambles']:.2g}",
                flush=True,
            )


def times() -> None:
    for title, case in {"B4": LOADED, "format 0": LTE}.items():
        for devices in (0, 1, 8, 24) if case is LOADED else (0, 1, 8):
            grid, taken = prach.simulate(case.cell, case.but(devices=devices).traffic, 64).grid, []
            for method in METHODS:
                prach.detect(case.cell, grid[:8], method)
                began = time.process_time()
                prach.detect(case.cell, grid, method)
                taken.append(f"{method} {1e3 * (time.process_time() - began) / len(grid):.2f} ms")
            print(f"{title}, {devices} devices: {', '.join(taken)}", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    retain_freed_memory()
    if wanted := float(sys.argv[1]) if sys.argv[1:] else 1:
        rates(wanted, sys.argv[2] if sys.argv[2:] else "test")
    times()
