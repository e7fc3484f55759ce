"""Random, designed and learned codebooks under `auto`, on the same channels and noise within each kind.

The learned one starts from the training split's design, and is trained with the detector that then scores it.
"""

from common import compare

import unfold

LINKS = {
    "rayleigh": (unfold.load_scenario("large", length=14, channel="rayleigh"), 4096),
    "small": (unfold.load_scenario("small", length=12), 2048),
}
FINE_TUNING = {
    "checkpoint": "shipped",
    "optimizer": {"learning_rate": 3e-4, "codebook_rate": 0.01, "warmup": 10, "clip": 8.0},
    "loss": {"activity": 1.0, "index": 0.5, "balance": True},
    "data": {"batch": 16},
    "validation": {"batches": 16},
}

for title, (scenario, frames) in LINKS.items():
    compare(f"codebooks-{title}", "auto", scenario, frames, sweep={"codebook": ["qpsk", "designed"]})
    run, start = f"runs/codebook-{title}", scenario.change(codebook="designed")
    trained = unfold.train("auto", start, 150, output=run, learn_codebook="unit_modulus", **FINE_TUNING)
    learned = scenario.change(codebook="file", codebook_file=f"{run}/codebook.npz")
    compare(f"codebooks-{title}-learned", {"learned": trained}, learned, frames)
