"""`unfold bench`."""

import math
import platform
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate
from tqdm import tqdm

from unfold.catalogue import load_detector, load_scenario
from unfold.data.simulation import frames_that_fit
from unfold.errors import check_flag, check_int, require
from unfold.evaluation.report import write_csv
from unfold.io.writers import check_format
from unfold.link.scenario import Scenario
from unfold.studies.timing import isolated, time_detector, time_plain_loop
from unfold.studies.training_time import time_training_step

TITLES = {
    "detector": "\ndetector",
    "frames_per_s": "\nframes/s",
    "over_plain": "× plain\nloop",
    "iterations": "\nlayers",
    "layer_over_products": "layer /\nproducts",
    "latency_ms": "one frame\n(ms)",
    "training_step_ms": "training\nstep (ms)",
    "step_over_plain": "step /\nplain step",
    "peak_mb": "peak\n(MB)",
    "simulation_share": "simulation\nshare",
}


def run(config: dict[str, Any]) -> None:
    counts = config["threads"] if isinstance(config["threads"], list) else [config["threads"]]
    for key, value in [("frames", config["frames"]), ("repeats", config["repeats"]), *(("threads", n) for n in counts)]:
        check_int(key, value)
    check_flag("plain", config["plain"])
    check_format(Path(config["output"]), [".csv"])
    listed = isinstance(config["cases"], list) and config["cases"] and counts
    require(
        listed
        and all(isinstance(case, Mapping) and isinstance(case.get("detectors"), list) for case in config["cases"]),
        "cases must be a list such as [{scenario: small, detectors: [stf_released]}]",
    )
    jobs = []
    for case in config["cases"]:
        changes = {key: value for key, value in case.items() if key not in ("scenario", "detectors")}
        scenario = load_scenario(case.get("scenario", "small"), **changes)
        for name in case["detectors"]:
            load_detector(name)
        label = " ".join([scenario.name, *(f"{key}={value}" for key, value in changes.items())])
        jobs += [(label, scenario, case["detectors"], threads) for threads in counts]

    print(f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, PyTorch {torch.__version__}", flush=True)
    rows = []
    for label, scenario, names, threads in jobs:
        frames = frames_that_fit(scenario, config["frames"])
        print(f"\n{label}: {frames} frames, threads={threads}", flush=True)
        timed = _time_case(scenario, names, frames, threads, config["repeats"], config["plain"])
        cells = [[_shown(row.get(key)) for key in TITLES] for row in timed]
        print(tabulate(cells, list(TITLES.values()), floatfmt=".4g"), flush=True)
        rows += [{"scenario": label, "threads": threads, "frames": frames, **row} for row in timed]
    write_csv(Path(config["output"]), rows)


def _time_case(
    scenario: Scenario, names: list[str], frames: int, threads: int, repeats: int, with_plain: bool
) -> list[dict[str, Any]]:
    """A row for the plain loop, and one for each detector."""
    alone = partial(isolated, threads)
    rows: list[dict[str, Any]] = []
    plain = None
    if with_plain:
        released = "ae_released" if scenario.antennas >= 8 else "stf_released"
        plain = alone(time_plain_loop, scenario, frames, released)
        rows.append({"detector": f"plain loop of {released}", "frames_per_s": 1 / plain, "over_plain": 1.0})
    for name in tqdm(names, unit="detector", leave=False, disable=None):
        times = alone(time_detector, scenario, frames, name, repeats)
        if not load_detector(name).analytic:
            times |= alone(time_training_step, scenario, name, repeats)
        rows.append({"detector": name, "over_plain": plain and plain * times["frames_per_s"], **times})
    return rows


def _shown(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
