"""How often `fast` and `exact` mode make the same activity decision."""

from common import FAMILIES, blocks

import unfold

FRAMES = 96

for family, length in (("stf", 25), ("stf", 35), ("stf", 55), ("ae", 30)):
    fast, exact = (unfold.load_detector(f"{family}_released", mode) for mode in ("fast", "exact"))
    scenario = unfold.load_scenario(FAMILIES[family], length=length)
    differing = sum(int((fast(frames).active != exact(frames).active).sum()) for frames in blocks(scenario, FRAMES))
    print(f"{family}_released, L={length}: {differing} of {FRAMES * scenario.devices} decisions differ")
