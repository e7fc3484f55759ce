"""The shipped unfolded detectors beside the better original, on random test links that served no training or tuning.

Usage: python scripts/studies/random_links.py [stf] [ae]. It writes results/random-links-FAMILY.csv.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import FAMILIES

import unfold
from unfold.evaluation.report import write_csv

LINK_COUNT, FRAME_COUNT, SEED = 60, 24, 2027
STF_GROUPS = [(1, 1), (2, 1), (2, 2), (4, 2), (8, 2)]  # subcarriers and sub-frames


def draw_log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_link(family: str, rng: np.random.Generator) -> dict[str, Any]:
    device_count = round(draw_log_uniform(rng, 12, 300))
    active_count = max(1, round(device_count * rng.uniform(0.03, 0.2)))
    choices: dict[str, list[Any]] = {
        "sequences": [1, 2, 4, 8],
        "antennas": [1, 2, 4, 8] if family == "stf" else [8, 16, 32, 64],
        "codebook": ["qpsk", "gaussian"],
        "channel": ["uniform", "steep", "rayleigh"],
        "power_spread_db": [0, 6],
    }
    link = {"devices": device_count, "active": active_count}
    link["length"] = max(4, round(active_count * draw_log_uniform(rng, 1.2, 10)))
    link["snr_db"] = round(rng.uniform(0, 35) if family == "stf" else rng.uniform(-5, 30))
    if family == "stf":
        link["subcarriers"], link["subframes"] = STF_GROUPS[rng.integers(len(STF_GROUPS))]
    return link | {key: values[rng.integers(len(values))] for key, values in choices.items()}


def compare_family(family: str) -> None:
    rng, names = np.random.default_rng(SEED), [f"{family}_{kind}" for kind in ("paper", "released", "unfolded")]
    detectors, rows = {name: unfold.load_detector(name) for name in names}, []
    for index in range(LINK_COUNT):
        link = draw_link(family, rng)
        frames = unfold.simulate(unfold.load_scenario(FAMILIES[family], **link), FRAME_COUNT, seed=index)
        assert frames.active is not None
        errors = {name: int(detector(frames).active.ne(frames.active).sum()) for name, detector in detectors.items()}
        original, unfolded = min(errors[name] for name in names[:2]), errors[names[2]]
        is_lost = unfolded > 1.25 * original + 4 * math.sqrt(original + 2)
        rows.append(link | errors | {"ratio": (unfolded + 2) / (original + 2), "lost": int(is_lost)})
    write_csv(Path(f"results/random-links-{family}.csv"), rows)
    logs = np.log([row["ratio"] for row in rows])
    low, mean, high = np.exp(logs.mean() + np.array([-2, 0, 2]) * logs.std(ddof=1) / math.sqrt(LINK_COUNT))
    print(
        f"{names[2]}: geometric mean {mean:.2f} [{low:.2f}, {high:.2f}], worst {math.exp(logs.max()):.2f}, "
        f"{sum(row['lost'] for row in rows)} of {LINK_COUNT} links lost, "
        f"{sum(min(row[name] for name in names[:2]) == 0 for row in rows)} on which an original made no error"
    )


if __name__ == "__main__":
    for family_name in sys.argv[1:] or FAMILIES:
        compare_family(family_name)
