"""`auto` under a receiver's impairments, at extremes of power and load, and on asynchronous devices.

Usage: python scripts/studies/receivers.py [FRAMES] [impairments] [extremes] [asynchronous]
"""

import sys
from typing import Any

from chart import Chart
from common import compare

import unfold
from unfold import link


def rayleigh(**settings: Any) -> unfold.Scenario:
    return unfold.load_scenario("large", channel="rayleigh", **settings)


RAYLEIGH, SMALL = rayleigh(length=20, antennas=16), unfold.load_scenario("small", length=19, snr_db=8)
ANGULAR = unfold.load_scenario("large", length=20)
LINKS = {"Rayleigh, M=16": RAYLEIGH, "large": ANGULAR, "small": SMALL}
INTERFERENCE = {
    "none": [],
    "a tone": [link.Tone()],
    "bursts": [link.Bursts()],
    "a jammer": [link.Jammer()],
    "neighbouring cells": [link.Neighbours()],
    "clipping at the RMS": [link.Clipping()],
    "phase noise, 15° a sample": [link.PhaseNoise(15)],
}
STATIC = {
    "DC": [link.DcOffset()],
    "antenna gains": [link.AntennaGains()],
    "a noisy antenna": [link.NoisyAntennas()],
    "an antenna that hears only noise": [link.DeadAntennas(1)],
    "coloured noise": [link.ColouredNoise()],
    "I/Q imbalance, 4 dB and 25°": [link.IqImbalance(4, 25)],
    "unknown antenna phases": [link.PhaseErrors(180)],
}
SHORT, FAINT = rayleigh(length=14, antennas=16, snr_db=10), rayleigh(antennas=16, snr_db=0)
ASYNCHRONOUS = {
    "offsets to ±0.5; L=14, 10 dB": SHORT.change(carrier_offset=0.5),
    "the same on large, 5 dB": unfold.load_scenario("large", length=14, carrier_offset=0.5),
    "the same on small, L=19, 8 dB": SMALL.change(carrier_offset=0.5),
    "offsets to ±0.4; L=30, M=32, 10 dB": rayleigh(snr_db=10, carrier_offset=0.4),
    "offsets to ±2; L=30, 0 dB": FAINT.change(carrier_offset=2),
    "whole delays to 3; L=14, 10 dB": SHORT.change(guard=3),
    "fractional delays to 3; L=30, 0 dB": FAINT.change(guard=3, fractional_delays=True),
    "delays and offsets; L=20, 5 dB": RAYLEIGH.change(guard=3, carrier_offset=0.5),
    "the scenario asynchronous": unfold.load_scenario("asynchronous"),
}


def measure(chart: Chart, case: str, detectors: Any, scenario: unfold.Scenario, frames: int, panel: str = "") -> None:
    title = f"{chart.path.name}-{len(chart.rows)}"
    print(panel, case)
    rows = compare(title, detectors, scenario, frames, validation_frames=128, save=False).rows
    chart.add(case, [row | {"detector": row["detector"].partition(" (told")[0]} for row in rows], panel)


def impairments(chart: Chart, frames: int) -> None:
    for panel, scenario in LINKS.items():
        for case, parts in (INTERFERENCE | STATIC).items():
            detectors: list[Any] = ["auto", {"name": "auto", "adapt": True}] if case in STATIC else ["auto"]
            measure(chart, case, detectors, scenario.change(impairments=parts), frames, panel)


def extremes(chart: Chart, frames: int) -> None:
    cases = {
        "one device 40 dB stronger": rayleigh(snr_db=10, impairments=[link.LoudDevices(40)]),
        "three 60 dB stronger": rayleigh(snr_db=10, impairments=[link.LoudDevices(60, 3)]),
        "60 dB of SNR": rayleigh(snr_db=60),
        "K_a of 0 or 1": rayleigh(active=1, active_min=0),
    }
    overloaded = rayleigh(sequences=1, codebook="gaussian", length=8, snr_db=10)
    for active in (10, 16):
        for antennas in (32, 128, 400):
            cases[f"L=8, K_a={active}, M={antennas}"] = overloaded.change(active=active, antennas=antennas)
    for case, scenario in cases.items():
        measure(chart, case, ["auto", "covariance_ml"], scenario, frames)


def asynchronous(chart: Chart, frames: int) -> None:
    for case, scenario in ASYNCHRONOUS.items():
        ranges = {"max_offset": scenario.carrier_offset or None, "fractional_delays": scenario.fractional_delays}
        detectors = {name: {"name": name, **ranges} for name in ("auto", "covariance_ml")}
        if scenario.carrier_offset:
            detectors["auto, not given the range of offsets"] = {"name": "auto"}
        measure(chart, case, detectors, scenario, frames // (4 if scenario.devices > 100 else 1))


if __name__ == "__main__":
    studies = {each.__name__: each for each in (impairments, extremes, asynchronous)}
    for wanted in sys.argv[2:] or studies:
        studies[wanted](drawn := Chart(wanted), int(sys.argv[1]) if sys.argv[1:] else 256)
        drawn.save()
