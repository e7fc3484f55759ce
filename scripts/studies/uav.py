"""The ADER in a UAV's cell against its altitude, and against its speed with and without spreading in frequency."""

from typing import Any

from common import compare
from matplotlib.figure import Figure

import unfold

FRAME_COUNT = 512
DETECTORS = {"ae_released": "ae_released", "the same, fitted": {"name": "ae_released", "tune": True}}
DETECTORS |= {"ae_unfolded": "ae_unfolded"}
WIDE_CELL = {"length": 20, "link": {"environment": "urban", "radius_m": 1500, "power_dbm": -5}}
SPEEDS = {"speed_kmh": [0, 30, 60, 120, 180]}
PANELS: dict[str, tuple[dict[str, Any], dict[str, list[int]]]] = {
    "hovering over a wide urban cell": (WIDE_CELL, {"link.height_m": [50, 150, 400, 1000, 2500, 6000]}),
    "in flight": ({}, SPEEDS),
    "in flight, spread over 4 subcarriers": ({"spread": 4}, SPEEDS),
}

figure = Figure(figsize=(12, 3.6), layout="constrained")
for index, (axes, (title, (settings, sweep))) in enumerate(zip(figure.subplots(1, 3), PANELS.items(), strict=True)):
    link = unfold.load_scenario("uav", **settings)
    compare(f"uav-{index}", DETECTORS, link, FRAME_COUNT, sweep=sweep, validation_frames=128).plot("ader", axes)
    axes.set(title=title, xscale="linear" if index else "log")
    axes.legend(fontsize=8)
figure.savefig("results/uav.png", dpi=110)
