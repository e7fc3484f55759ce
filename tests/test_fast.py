"""`fast` mode, with and without the fused kernels."""

import logging
from dataclasses import replace

import pytest
import torch
from helpers import DETECTORS, frames_of, home_scenario, tiny_frames

import unfold
from unfold._kernels import dispatch, simd


@pytest.mark.parametrize(
    ("name", "length"), [("stf_released", 25), ("stf_released", 35), ("stf_released", 55), ("ae_released", 30)]
)
def test_fast_decides_as_exact_does(name, length):
    frames = frames_of(home_scenario(name), 12, length=length)
    fast, exact = (unfold.load_detector(name, mode)(frames) for mode in ("fast", "exact"))
    assert fast.estimate.dtype == torch.complex64 and exact.estimate.dtype == torch.complex128
    assert (fast.active == exact.active).double().mean() >= 0.999


@pytest.mark.parametrize("name", [name for name in DETECTORS if name.startswith(("stf", "ae", "gmmv", "bench", "cov"))])
@pytest.mark.parametrize(
    "settings", [{}, {"sequences": 8, "devices": 13, "antennas": 3, "length": 21}, {"codebook": "gaussian"}]
)
def test_kernels_equal_the_layers(name, settings, monkeypatch):
    frames, detector = tiny_frames(name, 9, **({"length": 16} | settings)), unfold.load_detector(name)
    with_kernels = detector(frames)
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    layers = detector(frames)
    assert torch.equal(with_kernels.group_active, layers.group_active)
    assert torch.equal(with_kernels.index[layers.group_active], layers.index[layers.group_active])
    # A frame that never settles amplifies rounding, so the typical frame is held to the tight bound.
    assert typical_distance(with_kernels, layers) < 1e-3
    if "paper" not in name:  # whose tolerance lies at the rounding of float32
        assert (with_kernels.iterations == layers.iterations).sum() >= 8


def test_kernels_equal_the_first_layers_of_ae_structured_closely(monkeypatch):
    frames = tiny_frames("ae_structured", 9, length=16).to("cpu", torch.complex64)
    detector = unfold.load_detector("ae_structured", checkpoint="shipped_v1")
    with_kernels = list(detector.trace(frames))
    monkeypatch.setenv("UNFOLD_KERNELS", "0")
    layers = list(detector.trace(frames))
    assert 0 < typical_distance(with_kernels[0], layers[0]) < 1e-5
    assert typical_distance(with_kernels[1], layers[1]) < 1e-4


def typical_distance(first, second):
    return (first.estimate - second.estimate).abs().amax((1, 2)).median()


def test_a_broken_compiler_falls_back_with_a_notice(monkeypatch, caplog):
    def broken():
        raise RuntimeError("no compiler")

    frames, detector = tiny_frames("stf"), unfold.load_detector("stf_released")
    expected = detector(frames)
    monkeypatch.setattr(simd, "self_test", broken)
    monkeypatch.setattr(logging.getLogger("unfold"), "propagate", True)
    dispatch._compiler_works.cache_clear()
    try:
        assert torch.equal(detector(frames).active, expected.active)
    finally:
        dispatch._compiler_works.cache_clear()
    assert "no compiler" in caplog.text


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("kernels", ["1", "0"])
def test_no_nan_at_the_extremes(name, kernels, monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", kernels)
    cases = [tiny_frames(name, snr_db=snr) for snr in (-10, 60)]
    cases += [tiny_frames(name, active=0), tiny_frames(name, noise_var=0), tiny_frames(name, length=48)]
    cases += [replace(frames, y=0 * frames.y) for frames in (cases[0], cases[3])]
    cases.append(replace(cases[1], y=1e-9 * cases[1].y, noise_var=1e-18 * cases[1].noise_var))
    detector = unfold.load_detector(name)
    for frames in cases:
        found = detector(frames)
        assert found.estimate.isfinite().all() and found.score.isfinite().all()


@pytest.mark.parametrize("kernels", ["1", "0"])
def test_a_diverging_frame_stops_while_finite(kernels, monkeypatch):
    monkeypatch.setenv("UNFOLD_KERNELS", kernels)
    found = unfold.load_detector("gmmv_amp", damping=0.0, layers=400)(
        replace(f := tiny_frames("ae"), codebook=f.codebook.abs() + 0j)
    )
    assert found.estimate.isfinite().all()
    assert found.estimate.abs().max() > 1e4 and found.iterations.max() < 400


@pytest.mark.parametrize("name", DETECTORS)
def test_any_codebook_works(name):
    frames = tiny_frames(name, 4, length=20)
    codebook = (
        torch.randn(frames.codebook.shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0)) / 20**0.5
    )
    frames = replace(frames, codebook=codebook, y=frames.y + (codebook - frames.codebook) @ frames.signal)
    fast, exact = (unfold.load_detector(name, mode)(frames) for mode in ("fast", "exact"))
    assert torch.equal(fast.active, exact.active)
    assert unfold.measure(frames, fast)["nmse"] < (0.4 if "lista" in name else 0.3)  # a soft threshold is biased


def test_detection_leaves_denormals_as_it_found_them():
    unfold.load_detector("stf_released")(tiny_frames("stf"))
    assert torch.tensor(1e-30) * 1e-10 > 0
