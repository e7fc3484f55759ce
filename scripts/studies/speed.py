"""Time this checkout beside another, on one thread and the same frames, taking turns. Run it on an idle Linux machine.

Usage: python scripts/studies/speed.py OTHER_CHECKOUT [beside] [links] [growth] [large] [commands]
For the other: git worktree add /tmp/before 5b5e817
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from common import suite

import unfold

ROOT, TURNS = Path(__file__).parents[2], 7
# As the commands set the allocator up.
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
BESIDE: list[tuple[str, dict[str, Any], int, bool]] = [  # scenario, changes, frames, one at a time
    ("large", {"length": 14}, 64, False),
    ("cell_free", {}, 64, False),
    ("small", {}, 64, False),
    ("large", {"length": 14, "channel": "rayleigh"}, 128, False),
    ("large", {}, 128, False),
    ("large", {}, 16, True),
]


def serve() -> None:
    """In either checkout: for each request, the seconds per frame, and the peak memory in MB."""
    loaded: dict[str, Any] = {}  # a kernel checks itself once for each detector
    for line in sys.stdin:
        name, options, path, singly = json.loads(line)
        loaded[name] = detector = loaded.get(name) or unfold.load_detector(name, **options)
        frames = unfold.load_frames(path)
        began = time.perf_counter()
        for part in [frames[at : at + 1] for at in range(len(frames))] if singly else [frames]:
            detector(part)
        peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
        print(json.dumps([(time.perf_counter() - began) / len(frames), peak]), flush=True)


@contextmanager
def timer(checkout: Path) -> Iterator[Any]:
    environment = os.environ | ENVIRONMENT | {"PYTHONPATH": str(checkout)}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, __file__, "serve"], env=environment, text=True, **pipes) as worker:

        def ask(name: str, path: str, singly: bool = False, **options: Any) -> list[float]:
            assert worker.stdin and worker.stdout
            print(json.dumps([name, options, path, singly]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        yield ask


def stored(folder: str, scenario: str, frames: int, **changes: Any) -> str:
    path = f"{folder}/frames.npz"
    unfold.save_frames(unfold.simulate(unfold.load_scenario(scenario, **changes), frames).blind(), path)
    return path


def medians(*jobs: Any, turns: int = TURNS) -> list[float]:
    """Milliseconds per frame for each job, after a turn that loads the kernels."""
    taken = [[job()[0] for job in jobs] for _ in range(turns + 1)][1:]
    return [1e3 * statistics.median(times) for times in zip(*taken, strict=True)]


def beside(other: Path, folder: str) -> None:
    with timer(other) as before, timer(ROOT) as now:
        for scenario, changes, frames, singly in BESIDE:
            path = stored(folder, scenario, frames, **changes)
            old, new = medians(*(partial(ask, "auto", path, singly) for ask in (before, now)))
            print(
                f"auto, {scenario} {changes}{', alone' * singly}: {old:.2f} ms, now {new:.2f}: {old / new:.2f}×",
                flush=True,
            )
        path = stored(folder, "rayleigh", 32)
        times = medians(
            partial(now, "auto", path), partial(now, "covariance_ml", path), partial(now, "cl_mp", path, top=50)
        )
        print("the published benchmark: auto {:.1f} ms, covariance_ml {:.1f}, cl_mp {:.1f}".format(*times), flush=True)


def links(other: Path, folder: str) -> None:
    with timer(other) as before, timer(ROOT) as now:
        for title, scenario in suite():
            unfold.save_frames(
                unfold.simulate(scenario, 16 if scenario.devices > 100 else 64).blind(), path := f"{folder}/frames.npz"
            )
            old, new = medians(*(partial(ask, "auto", path) for ask in (before, now)), turns=3)
            print(f"auto, {title}: {old:.2f} ms, now {new:.2f}: {old / new:.2f}×", flush=True)


def growth(other: Path, folder: str) -> None:
    for scenario, antennas in (("small", 20), ("large", 320)):
        for title, frames, changes in (
            ("base", 32, {}),
            ("frames", 320, {}),
            ("devices", 32, {"devices": 1000}),
            ("antennas", 16, {"antennas": antennas}),
        ):
            with timer(ROOT) as now:
                job = partial(now, "auto", stored(folder, scenario, frames, **changes))
                print(f"auto, {scenario}, {title}: {medians(job)[0]:.1f} ms a frame, {job()[1]:.0f} MB", flush=True)


def large(other: Path, folder: str) -> None:
    for scenario in ("large", "small"):
        with timer(ROOT) as now:
            seconds, peak = now("auto", stored(folder, scenario, 1, devices=10000, active=200, length=500))
            print(f"auto, {scenario}, K=10,000: {seconds:.1f} s, {peak:.0f} MB", flush=True)


def commands(other: Path, folder: str) -> None:
    path = stored(folder, "small", 1)
    for words in (
        ["-m", "unfold", "--help"],
        ["-c", "import torch"],
        ["-m", "unfold", "detect", "detector=auto", f"input={path}"],
    ):
        times = []
        for _ in range(TURNS):
            began = time.perf_counter()
            subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, check=True)
            times.append(time.perf_counter() - began)
        print(f"python {' '.join(words[:4])}: {min(times):.2f} s")


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve()
    else:
        parts = {part.__name__: part for part in (beside, links, growth, large, commands)}
        with TemporaryDirectory() as scratch:
            for wanted in sys.argv[2:] or parts:
                parts[wanted](Path(sys.argv[1]).absolute(), scratch)
