import csv
import multiprocessing
import os
import signal
import sys
import time
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import torch

import unfold
from unfold.cli.main import main
from unfold.support.resources import options_of

ROOT = Path(__file__).parents[1]
DETECTORS = [name for name in options_of("detector") if name != "custom"]
TINY = "scenario.devices=20 scenario.active=3 scenario.length=12 scenario.subcarriers=2"
UNFOLD = [sys.executable, "-m", "unfold"]


def frames_of(scenario, count, seed=0, **settings):
    return unfold.simulate(unfold.load_scenario(scenario, **settings), count, seed)


def tiny_scenario(**settings):
    return unfold.load_scenario("small", **{"devices": 20, "active": 3, "length": 12, "subcarriers": 2} | settings)


def home_scenario(name):
    return "small" if name.startswith("stf") else "large"


def tiny_frames(name, count=3, seed=0, **settings):
    sizes = {
        "devices": 20,
        "active": 3,
        "length": 12,
        "subcarriers": 2,
        "antennas": 2 if name.startswith("stf") else 12,
    }
    return frames_of(home_scenario(name), count, seed, **(sizes | settings))


def assert_identical(first, second):
    for field in fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        assert torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b, field.name


def read_csv(path, ignore=()):
    with open(path, newline="", encoding="utf-8") as stream:
        return [{key: value for key, value in row.items() if key not in ignore} for row in csv.DictReader(stream)]


def signal_when(command, ready, number):
    """Start a command in a process of its own, signal it once `ready()`, and return its exit code."""

    def run():
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore Ctrl-C
        main(command.split())

    child = multiprocessing.get_context("fork").Process(target=run)  # which need not import PyTorch again
    child.start()
    try:
        deadline = time.monotonic() + 180
        while not ready():
            assert child.is_alive() and time.monotonic() < deadline
            time.sleep(0.02)
        os.kill(child.pid, number)
        child.join(60)
        assert child.exitcode is not None
        return child.exitcode
    finally:
        child.kill()


def save_v73(path, arrays):
    """As MATLAB does: a text header, columns first, at least two axes, and complex numbers as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = np.atleast_2d(value).T
            stored = np.empty(value.shape, [("real", "<f8"), ("imag", "<f8")] if np.iscomplexobj(value) else "<f8")
            if np.iscomplexobj(value):
                stored["real"], stored["imag"] = value.real, value.imag
            else:
                stored[...] = value
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def rayleigh(*impairments, **settings):
    """L=20, M=16 at 5 dB, where `auto` errs on fewer than one device in a thousand."""
    own = {"channel": "rayleigh", "length": 20, "antennas": 16, "impairments": list(impairments)}
    return unfold.load_scenario("large", **own | settings)


def errors(detector, frames):
    return int((unfold.detect(detector, frames).active != frames.active).sum())
