"""What the initial EP iterations gain, apart from what training gains. Untrained detectors have tuned thresholds."""

from chart import Chart
from common import compare

import unfold

LINKS = {
    "small, L=15": ("stf", unfold.load_scenario("small", length=15)),
    "small, independent subcarriers": (
        "stf",
        unfold.load_scenario("small", length=19, snr_db=3, independent_subcarriers=True),
    ),
    "large, L=14": ("ae", unfold.load_scenario("large", length=14)),
    "the same on Rayleigh fading": ("ae", unfold.load_scenario("large", length=14, channel="rayleigh")),
    "cell_free": ("ae", unfold.load_scenario("cell_free")),
}

chart = Chart("ablation")
for number, (title, (family, link)) in enumerate(LINKS.items()):
    name = {"name": f"{family}_structured", "interference": False}
    untrained = name | {"checkpoint": "untrained", "tune": True}
    detectors = {
        "covariance_ml": "covariance_ml",
        "untrained, without EP": untrained | {"rounds": 0},
        "untrained": untrained,
        "trained, without EP (shipped_v1)": name | {"checkpoint": "shipped_v1"},
        "shipped": name,
    }
    chart.add(title, compare(f"ablation-{number}", detectors, link, 256, validation_frames=128, save=False).rows)
chart.save()
