"""The time of a training step, beside that of a plain loop."""

import copy
import logging
import math
import statistics
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

from lightning.pytorch import Callback

from unfold.catalogue import load_detector
from unfold.data.simulation import draw_block, frames_that_fit
from unfold.detectors import binding
from unfold.link.scenario import Scenario
from unfold.studies.plain_training import PlainNetwork, plain_module_step, plain_network_step
from unfold.studies.timing import seconds
from unfold.support.resources import read_option
from unfold.training.run import train

NETWORK_LAYERS, NETWORK_BATCH = 6, 256  # as in the published benchmark
STEPS_PER_REPEAT = 4


class ByTurns(Callback):
    """Times each step of a run, its data and its logging included, and then one step of a plain loop."""

    def __init__(self, plain_step: Callable[[], None]) -> None:
        self.plain_step, self.resumed = plain_step, math.nan
        self.ours: list[float] = []
        self.plain: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.ours.append(time.perf_counter() - self.resumed)
        self.plain.append(seconds(self.plain_step))
        self.resumed = time.perf_counter()


def time_training_step(scenario: Scenario, name: str, repeats: int) -> dict[str, float]:
    """A step of `train` with the default loss, beside a plain loop's."""
    detector: Any = load_detector(name)
    batch = frames_that_fit(scenario, read_option("", "train")["data"]["batch"])
    if hasattr(PlainNetwork, name) and scenario.real and scenario.columns == scenario.sequences == 1:
        detector, batch = load_detector(name, layers=NETWORK_LAYERS), NETWORK_BATCH
        clock = ByTurns(plain_network_step(name, scenario, NETWORK_LAYERS, batch))
    else:
        if binding.belongs_to_one(detector):
            scenario = scenario.change(codebook=(blank := draw_block(scenario, 1, 0, "train")).codebook)
            binding.give_codebook(detector, blank)
        clock = ByTurns(plain_module_step(copy.deepcopy(detector), scenario, batch))
    steps = STEPS_PER_REPEAT * repeats + 2
    settings: dict[str, Any] = {"data": {"batch": batch}, "optimizer": {"learning_rate": 1e-4}}
    settings |= {"validation": {"every": steps, "batches": 1}, "callbacks": [clock]}
    recipe = read_option("recipe", "default")  # that of the plain loop
    settings |= {"evolution": None, "loss": {key: recipe[key] for key in ("nmse", "activity", "soft_errors")}}
    logging.getLogger("unfold.training").setLevel(logging.ERROR)  # so short a run improves on nothing
    with TemporaryDirectory() as folder:
        train(detector, scenario, steps, output=folder, report=None, **settings)
    ours, plain = statistics.median(clock.ours[2:]), statistics.median(clock.plain[1:-1])
    return {"training_step_ms": 1e3 * ours, "step_over_plain": ours / plain}
