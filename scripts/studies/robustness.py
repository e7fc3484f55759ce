"""Is a structured detector anywhere significantly worse than either analytic profile, in ADER or BER?

Usage: python scripts/studies/robustness.py [FRAMES]. One setting moves at a time, in and beyond the trained ranges.
"""

import sys
from typing import Any

from common import FAMILIES, compare

RANGES: dict[str, list[Any]] = {
    "snr_db": [-10, 0, 30, 50],
    "length": [8, 60],
    "devices": [50, 400],
    "active": [0, 1, 20, 40],
    "sequences": [1, 8],
    "power_spread_db": [10, 20],
    "noise_error_db": [-10, -3, 3, 10],
    "codebook": ["gaussian", "zadoff_chu", "dft"],
}
ANTENNAS = {"stf": [1, 8], "ae": [2, 8, 128]}


def main(frames: int = 64) -> None:
    for family, scenario in FAMILIES.items():
        points = [{key: value} for key, values in (RANGES | {"antennas": ANTENNAS[family]}).items() for value in values]
        names = [f"{family}_{kind}" for kind in ("structured", "released", "paper")]
        rows = compare(f"robustness-{family}", names, scenario, frames, points=points, frames_per_codebook=8).rows
        for metric in ("ader", "ber"):
            better, worse = [], []
            for number, point in enumerate(points):
                others = [
                    row for row in rows[3 * number + 1 : 3 * number + 3] if row[f"{metric}_ratio_low"] is not None
                ]
                better += [point] * bool(others and all(row[f"{metric}_ratio_low"] > 1 for row in others))
                worse += [point] * any(row[f"{metric}_ratio_high"] < 1 for row in others)
            print(f"{names[0]}, {metric}: of {len(points)} points, better at {len(better)}, and worse at {worse}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
