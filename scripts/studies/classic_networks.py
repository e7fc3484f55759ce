"""The classic networks, each trained for the very link and codebook and with a tuned threshold, beside `auto`.

Usage: python scripts/studies/classic_networks.py [STEPS]. It prints the validation scores, to show that they are flat.
"""

import sys
import time
from typing import Any

from chart import Chart
from common import compare
from lightning.pytorch import Callback, Trainer

import unfold

LINKS = {  # and the frames of a batch
    "large, L=14": (unfold.load_scenario("large", length=14), 32),
    "the same on Rayleigh fading": (unfold.load_scenario("large", length=14, channel="rayleigh"), 32),
    "cell_free": (unfold.load_scenario("cell_free"), 32),
    "small": (unfold.load_scenario("small"), 16),
    "asynchronous": (unfold.load_scenario("asynchronous"), 8),
}
NETWORKS = ("lista", "alista", "lamp", "lvamp")
FRAMES, VALIDATIONS = 1024, 5


class PrintScore(Callback):
    def on_validation_end(self, trainer: Trainer, _: Any) -> None:
        print(f"{trainer.callback_metrics['validation/score']:.2f}", end=" ", flush=True)


def trained(name: str, link: unfold.Scenario, batch: int, steps: int) -> Any:
    """With Adam, whose rate falls along a cosine. LISTA and ALISTA work near instability, so theirs suits the batch."""
    rates = {"lista": 0.006 * batch / 32, "alista": 0.03 * batch / 32, "lamp": 0.02, "lvamp": 0.03}
    began = time.process_time()
    network = unfold.train(
        name,
        link,
        steps,
        report=None,
        data={"batch": batch},
        optimizer={"learning_rate": rates[name], "warmup": 20},
        validation={"every": max(steps // VALIDATIONS, 1), "batches": 16},
        callbacks=[PrintScore()],
    )
    print(f"{name}, in {time.process_time() - began:.0f} s", flush=True)
    return network


if __name__ == "__main__":
    chart, steps = Chart("classic-networks"), int(sys.argv[1]) if sys.argv[1:] else 1000
    for number, (title, (link, batch)) in enumerate(LINKS.items()):
        link = link.change(codebook=unfold.simulate(link, 1, split="train").codebook)
        entries: dict[str, Any] = {"auto": "auto"}
        for name in NETWORKS:
            entries[name] = {"detector": trained(name, link, batch, steps), "tune": True}
        chart.add(title, compare(f"classic-networks-{number}", entries, link, FRAMES, workers=1, save=False).rows)
        chart.save()
