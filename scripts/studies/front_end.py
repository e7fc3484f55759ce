"""`auto`'s errors, flags and time on fixed validation frames of every link, to judge a change to the front end.

Usage: python scripts/studies/front_end.py OUTPUT.json [--against EARLIER.json] [--only REGEX] [--blocks N]

Run it before a change, and again after it with `--against`. Links that OUTPUT.json already has are not run again.
"""

import argparse
import json
import logging
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from common import ROOT
from receivers import ANGULAR, ASYNCHRONOUS, RAYLEIGH, SMALL, rayleigh

import unfold
from unfold import link

LINKS = {"R": RAYLEIGH, "A": ANGULAR, "S": SMALL}
BLOCK = 32  # frames on one codebook


@dataclass(frozen=True)
class RankOne(link.Impairment):
    """One waveform of power P with Rayleigh fading on each column, of a shape that the front end has no prior for."""

    shape: str

    def receive(self, y: torch.Tensor, scenario: unfold.Scenario, rng: np.random.Generator) -> torch.Tensor:
        count, length, columns = y.shape
        time, start = np.arange(length), rng.random((count, 1))
        waveform = {
            "chirp": np.exp(1j * (0.2 + 0.4 * start) * time**2),
            "qpsk": 1j ** rng.integers(0, 4, (count, length)),
            "pulse": np.exp(-(((time - length * start) / 3) ** 2) + 2j * np.pi * rng.random((count, 1)) * time),
            "fm": np.exp(1j * rng.normal(size=(count, length)).cumsum(1)),
        }[self.shape]
        waveform /= np.sqrt(np.mean(abs(waveform) ** 2, 1, keepdims=True))
        fading = rng.normal(size=(count, 1, columns)) + 1j * rng.normal(size=(count, 1, columns))
        received = scenario.mean_active / scenario.length + scenario.nominal_noise_var
        return y + torch.from_numpy((received / 2) ** 0.5 * waveform[..., None] * fading)


@dataclass(frozen=True)
class CorrelatedNoise(link.Impairment):
    """More noise, of power 3σ², with a correlation of 0.9 between neighbouring antennas."""

    def receive(self, y: torch.Tensor, scenario: unfold.Scenario, rng: np.random.Generator) -> torch.Tensor:
        steps, shape = np.arange(scenario.antennas), (*y.shape[:2], y.shape[2] // scenario.antennas, scenario.antennas)
        white = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * (1.5 * scenario.nominal_noise_var) ** 0.5
        return y + torch.from_numpy(white @ np.linalg.cholesky(0.9 ** abs(steps[:, None] - steps)).T).flatten(2)


@dataclass(frozen=True)
class LostSamples(link.Impairment):
    """The same two samples are zero in every frame."""

    def receive(self, y: torch.Tensor, scenario: unfold.Scenario, rng: np.random.Generator) -> torch.Tensor:
        return y.index_fill(1, torch.tensor([3, 11]), 0)


@dataclass(frozen=True)
class Case:
    scenario: unfold.Scenario
    options: dict[str, Any] = field(default_factory=dict)
    adapt: bool = False
    share: float = 1.0  # of the blocks, for a costly link


def suite_cases() -> Iterator[tuple[str, Case]]:
    for title, settings in yaml.safe_load((ROOT / "conf/figures/suite.yaml").read_bytes())["links"].items():
        settings = {key: value for key, value in settings.items() if key != "told"}
        options = settings.pop("front", None)
        scenario = unfold.load_scenario(settings.pop("scenario"), **settings)
        if options is None:
            yield f"clean/{title}", Case(scenario, share=0.5 if scenario.devices > 100 else 1)
            continue
        options = dict(options)
        adapt = options.pop("adapt", False)
        yield f"league/{title}", Case(scenario, options, adapt, 0.125 if scenario.devices > 100 else 0.5)


def cases() -> Iterator[tuple[str, Case]]:
    yield from suite_cases()
    part: link.Impairment
    for name, scenario in LINKS.items():
        yield f"clean/{name}", Case(scenario)
        for fault in (link.DcOffset(), link.Tone(), link.Bursts(), link.Jammer()):
            yield f"interference/{name} {type(fault).__name__}", Case(scenario.change(impairments=[fault]))
        for part in (link.DcOffset(), link.NoisyAntennas()):
            yield f"adapted/{name} {type(part).__name__}", Case(scenario.change(impairments=[part]), {}, True, 0.5)
    for name in "RA":
        for shape in ("chirp", "qpsk", "pulse", "fm"):
            yield f"rank one/{name} {shape}", Case(LINKS[name].change(impairments=[RankOne(shape)]), share=0.5)
        lasting = [link.AntennaGains(), link.NoisyAntennas(count=3), link.ColouredNoise(), link.DeadAntennas(4)]
        lasting.append(LostSamples())
        distortions = (link.Clipping(), link.PhaseNoise(15), link.IqImbalance(4, 25))
        for part in (*lasting, link.Neighbours(), CorrelatedNoise(), *distortions):
            faulty = LINKS[name].change(impairments=[part])
            yield f"flags/{name} {type(part).__name__}", Case(faulty, share=0.25)
            if part in lasting:
                yield f"adapted/{name} {part}", Case(faulty, adapt=True, share=0.5)
    yield "adapted/phases", Case(unfold.load_scenario("large", length=14, phase_error_deg=180), adapt=True, share=0.5)
    yield "flags/R offsets to 2", Case(LINKS["R"].change(carrier_offset=2), share=0.25)
    for decibels, count in ((40, 1), (60, 3)):
        loud = [link.LoudDevices(decibels, count)]
        yield f"loud/{decibels} dB", Case(rayleigh(snr_db=10, impairments=loud), share=0.5)
        yield f"loud/S {decibels} dB", Case(LINKS["S"].change(snr_db=15, impairments=loud), share=0.25)
    for active in (10, 16):
        for antennas in (32, 128, 400):
            crowd = rayleigh(active=active, antennas=antennas, sequences=1, codebook="gaussian", length=8, snr_db=10)
            yield f"clean/crowd of {active}, M={antennas}", Case(crowd, share=0.25)
    yield "clean/nearly empty", Case(rayleigh(active=1, active_min=0), share=0.5)
    yield "clean/60 dB", Case(rayleigh(snr_db=60), share=0.5)
    yield "clean/power spread", Case(LINKS["S"].change(snr_db=12, power_spread_db=10))
    for title, scenario in ASYNCHRONOUS.items():
        told = {"max_offset": scenario.carrier_offset or None, "fractional_delays": scenario.fractional_delays}
        if scenario.devices <= 100:  # the suite has the larger one
            yield f"searched/{title}", Case(scenario, told, share=0.25)
        if 0 < scenario.carrier_offset <= 0.5 and not scenario.guard:
            yield f"offsets/{title}", Case(scenario, share=0.5)


def measure(case: Case, blocks: int) -> dict[str, Any]:
    detector: Any = unfold.load_detector("auto", **case.options)
    if case.adapt:
        detector = unfold.adapt(detector, unfold.simulate(case.scenario, 256, split="train").blind(), report=None)
    errors, flagged, seconds = [], 0, []
    for seed in range(max(2, round(case.share * blocks))):
        frames = unfold.simulate(case.scenario, BLOCK, seed, "validation").to(torch.complex64)
        began = time.process_time()
        found = detector(frames.blind())
        seconds.append(time.process_time() - began)
        errors.append(int((found.active != frames.active).sum()))
        flagged += int(found.misfit.sum())
    return {"errors": errors, "flagged": flagged / (BLOCK * len(errors)), "ms": 1e3 * np.mean(seconds[1:]) / BLOCK}


def line(title: str, now: dict[str, Any], before: dict[str, Any] | None) -> str:
    """z is the paired difference of the blocks' errors, over its standard error."""
    text = f"{title[:44]:<45}{sum(now['errors']):>6} errors {now['flagged']:>6.1%} flagged {now['ms']:>6.1f} ms"
    if before is None:
        return text
    new, old = np.array(list(zip(now["errors"], before["errors"], strict=False))).T
    z = (new - old).sum() / max(np.sqrt(np.square(new - old).sum()), 1)
    return f"{text} | {old.sum():>5} {before['flagged']:>6.1%} {before['ms']:>6.1f} | z {z:+.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", default="")
    parser.add_argument("--blocks", type=int, default=16)
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    results = json.loads(asked.output.read_text()) if asked.output.exists() else {}
    earlier = json.loads(asked.against.read_text()) if asked.against else {}
    for title, case in cases():
        if re.search(asked.only, title):
            results[title] = results.get(title) or measure(case, asked.blocks)
            asked.output.write_text(json.dumps(results, indent=0))
            print(line(title, results[title], earlier.get(title)), flush=True)
