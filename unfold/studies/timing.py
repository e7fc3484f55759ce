"""Measurements, each in a process of its own so that its peak memory is its own."""

import math
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch

from unfold.catalogue import load_detector
from unfold.data.simulation import draw_block
from unfold.detectors.base import Detector
from unfold.frames import Frames
from unfold.link.scenario import Scenario
from unfold.studies.plain import plain_jabid
from unfold.support.allocator import retain_freed_memory


def isolated(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (threads,)) as pool:
        return pool.submit(function, *arguments).result()


def _prepare(threads: int) -> None:
    """Set a timing process up as the commands set up theirs."""
    retain_freed_memory()
    torch.set_num_threads(threads)


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """The median time of some calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def peak_megabytes() -> float:
    status = Path("/proc/self/status")  # on Linux, `getrusage` starts from the parent's peak
    if status.exists() and (peak := status.read_text().partition("VmHWM:")[2]):
        return int(peak.split()[0]) / 2**10
    try:
        import resource
    except ImportError:  # on Windows
        return math.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def time_plain_loop(scenario: Scenario, count: int, name: str) -> float:
    """Seconds per frame."""
    frames = draw_block(scenario, count, 0, "test", mode="exact")
    columns = scenario.columns if name.startswith("stf") else scenario.antennas

    def run(some: Frames) -> None:
        for y, noise_var in zip(some.y, some.noise_var.tolist(), strict=True):
            for part in y.split(columns, 1):
                plain_jabid(part, some.codebook, noise_var, some.sequences, name)

    run(frames[:1])
    return seconds(partial(run, frames)) / count


def time_products(scenario: Scenario, repeats: int) -> float:
    """Seconds per frame for Φx and Φᴴr alone in float32: the best of real and complex forms, in either order."""
    frames = max(1, Detector.chunk_entries // (scenario.rows * scenario.columns))
    best, generator = torch.inf, torch.Generator().manual_seed(0)
    for dtype, planes in ((torch.float32, 2), (torch.complex64, 1)):
        forward = torch.randn(planes * scenario.rows, planes * scenario.length, dtype=dtype, generator=generator)
        x = torch.randn(frames * scenario.columns, len(forward), dtype=dtype, generator=generator)
        fit, matched, backward = x @ forward, torch.empty_like(x), forward.T.contiguous()
        products = [(x, forward, fit), (fit, backward, matched)]
        transposed = [(b.T.contiguous(), a.T.contiguous(), out.T.contiguous()) for a, b, out in products]
        for form in (products, transposed):
            best = min(best, sum(seconds(partial(torch.mm, a, b, out=out), repeats) for a, b, out in form))
    return best / frames


def time_detector(scenario: Scenario, count: int, name: str, repeats: int) -> dict[str, float]:
    detector, frames = load_detector(name), draw_block(scenario, count, 0, "test")
    iterations = float(detector(frames).iterations.double().mean())  # also loads the kernels
    per_frame = seconds(partial(detector, frames), repeats) / count
    singles = (
        [seconds(partial(detector, frames[at : at + 1])) for at in range(min(count, 15))] if count > 1 else [per_frame]
    )
    peak = peak_megabytes()
    return {
        "frames_per_s": 1 / per_frame,
        "iterations": iterations,
        "layer_over_products": per_frame / iterations / time_products(scenario, 3 * repeats),
        "latency_ms": 1e3 * statistics.median(singles),
        "peak_mb": peak,
        "training_step_ms": math.nan,  # which `training_time` measures
        "simulation_share": 1
        / (1 + per_frame * count / seconds(partial(draw_block, scenario, count, 0, "test"), repeats)),
    }
