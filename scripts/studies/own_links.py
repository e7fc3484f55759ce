"""What `unfold.train` gains at its defaults on ten links, with all its settings and with the paper's own alone.

Usage: python scripts/studies/own_links.py [stf] [ae]. It writes results/own-links-FAMILY.csv.
"""

import sys
import time
from pathlib import Path
from typing import Any

from common import compare

import unfold
from unfold.evaluation.report import write_csv

FRAME_COUNT = 1024
FEW = {"devices": 50, "active": 6}
LINKS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "ae": {
        "L=10, M=16": ("large", FEW | {"length": 10, "antennas": 16}),
        "Rayleigh, L=12, M=16": ("large", FEW | {"length": 12, "antennas": 16, "channel": "rayleigh"}),
        "I=4, Gaussian, L=16, M=16": (
            "large",
            FEW | {"length": 16, "antennas": 16, "sequences": 4, "codebook": "gaussian"},
        ),
        "mobile, L=24": ("mobile", FEW | {"length": 24}),
        "uav, L=16, M=16": ("uav", FEW | {"length": 16, "antennas": 16}),
    },
    "stf": {
        "L=14, Ñ=2": ("small", FEW | {"length": 14, "subcarriers": 2}),
        "Rayleigh, L=16, 5 dB": ("small", FEW | {"length": 16, "subcarriers": 4, "snr_db": 5, "channel": "rayleigh"}),
        "I=4, L=24, 8 dB": ("small", FEW | {"length": 24, "subcarriers": 4, "sequences": 4, "snr_db": 8}),
        "±6 dB, Gaussian, L=20": ("small", FEW | {"length": 20, "power_spread_db": 6, "codebook": "gaussian"}),
        "uav, L=16, M=4": ("uav", FEW | {"length": 16, "antennas": 4, "subcarriers": 2, "subframes": 2}),
    },
}
PAPER_SETTINGS = {"ae": ["damping", "neighbour_weights", "threshold"], "stf": ["damping", "threshold"]}


def measure_link(family: str, index: int, link: unfold.Scenario) -> list[dict[str, Any]]:
    """A row for each detector. The ratios are the trained networks' errors over that detector's."""
    name, detectors, seconds = f"{family}_unfolded", dict[str, Any](), {}
    for label, options in (("all", {}), ("paper's", {"learn": PAPER_SETTINGS[family]})):
        start_time = time.process_time()
        detectors[label] = unfold.train({"name": name, **options}, link, threads=1, report=None)
        seconds[label] = round(time.process_time() - start_time)
    for profile in ("paper", "released"):
        detectors[profile] = f"{family}_{profile}"
        detectors[f"{profile}, fitted"] = {"name": f"{family}_{profile}", "tune": True}
    detectors["paper, equal depth"] = {"name": f"{family}_paper", "layers": detectors["all"].layers}
    results = compare(f"own-links-{family}-{index}", detectors, link, FRAME_COUNT, workers=1, save=False)
    (totals,), rows = results.totals, []
    for position, label in enumerate(detectors):
        ratios = {
            f"{key}_ratio": totals.ratio(trained, position, "ader") for trained, key in enumerate(("all", "papers"))
        }
        row = {"detector": label, "frames": FRAME_COUNT, "errors": totals.count(position, "ader")}
        rows.append(row | ratios | {"training_s": seconds.get(label)})
    return rows


if __name__ == "__main__":
    for family_name in sys.argv[1:] or LINKS:
        table = []
        for link_index, (title, (scenario, settings)) in enumerate(LINKS[family_name].items()):
            link_rows = measure_link(family_name, link_index, unfold.load_scenario(scenario, **settings))
            table += [{"link": title, **row} for row in link_rows]
            write_csv(Path(f"results/own-links-{family_name}.csv"), table)
