"""The original algorithm, the trained unfolded one and `auto`, on the same frames of the paper's links."""

from chart import Chart
from common import compare

import unfold

LINKS = {  # the family, the link, and its frames
    "small, L=25": ("stf", unfold.load_scenario("small"), 2048),
    "small, L=15": ("stf", unfold.load_scenario("small", length=15), 1024),
    "small, L=8": ("stf", unfold.load_scenario("small", length=8), 256),
    "large, L=30": ("ae", unfold.load_scenario("large"), 2048),
    "large, L=14": ("ae", unfold.load_scenario("large", length=14), 2048),
    "large, L=14, 8 subcarriers": ("ae", unfold.load_scenario("large", length=14, subcarriers=8), 256),
    "mobile": ("ae", unfold.load_scenario("mobile"), 512),
    "cdl": ("ae", unfold.load_scenario("cdl"), 1024),
}

chart = Chart("paper-links")
for number, (title, (family, link, frames)) in enumerate(LINKS.items()):
    detectors = {"original": f"{family}_released", "original, fitted": {"name": f"{family}_released", "tune": True}}
    detectors |= {"unfolded": f"{family}_unfolded", "auto": "auto"}
    chart.add(title, compare(f"paper-links-{number}", detectors, link, frames, floors=True, save=False).rows)
chart.save()
