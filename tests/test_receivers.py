"""A real receiver's samples: interference, loud devices, crowds, lasting faults, and the flag for what is left."""

import numpy as np
import pytest
import torch
from helpers import errors, rayleigh
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold import link
from unfold.frontend import static_impairments


@pytest.fixture(scope="module")
def auto():
    return unfold.load_detector("auto")


class Chirp(link.Impairment):
    """A waveform that no list of atoms has."""

    def receive(self, y, scenario, rng):
        wave = np.exp(1j * rng.uniform(0.2, 0.6, (len(y), 1, 1)) * np.arange(y.shape[1])[:, None] ** 2)
        return y + torch.from_numpy(wave * np.exp(2j * np.pi * rng.random((len(y), 1, y.shape[2]))))


@pytest.mark.parametrize("fault", [link.DcOffset(), link.Tone(), link.Bursts(), link.Jammer(), Chirp()], ids=type)
def test_interference_is_cured_frame_by_frame(auto, fault):
    frames = unfold.simulate(rayleigh(fault), 6)
    assert errors(auto, frames) <= 4 < 15 <= errors(unfold.load_detector("auto", interference=False), frames)


def test_the_cures_serve_a_rival_and_leave_clean_frames_alone(auto):
    frames, clean = (unfold.simulate(scenario, 6) for scenario in (rayleigh(link.Tone()), rayleigh()))
    plain, cured = (unfold.load_detector("covariance_ml", threshold=0.6, interference=each) for each in (False, True))
    assert 4 * errors(cured, frames) < errors(plain, frames)
    assert auto(clean).score.equal(unfold.load_detector("auto", interference=False)(clean).score)


@pytest.mark.parametrize(("decibels", "count"), [(40, 1), (60, 3)])
def test_loud_devices_hide_nobody(auto, decibels, count):
    frames = unfold.simulate(rayleigh(link.LoudDevices(decibels, count), snr_db=10), 4)
    found = auto(frames)
    assert (found.active != frames.active).sum() <= 1 and unfold.measure(frames, found)["nmse"] < 1e-2


def test_a_crowd_before_many_antennas_is_found_and_not_flagged(auto):
    frames = unfold.simulate(rayleigh(length=8, sequences=1, antennas=256, snr_db=5, codebook="gaussian"), 8)
    found = auto(frames)
    assert (found.active != frames.active).sum() <= 4 and not found.misfit.any()


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        (link.DcOffset(), "share a mean"),
        (link.NoisyAntennas(), "dB more noise"),
        (link.AntennaGains(), "more antennas"),
        (link.IqImbalance(6, 30), "I and Q"),
        (link.ColouredNoise(10, 8), "coloured"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_adapt_mends_a_lasting_fault_on_unseen_frames(fault, finding):
    plain, lines = unfold.load_detector("auto", interference=False), []
    fitted = unfold.adapt(plain, unfold.simulate(rayleigh(fault), 48, split="validation").blind(), report=lines.append)
    frames = unfold.simulate(rayleigh(fault), 24)
    assert finding in " ".join(lines) and plain.site is None
    assert 2 * errors(fitted, frames) < errors(plain, frames)


def test_adapt_calibrates_the_phases_of_a_linear_array(auto):
    scenario, lines = unfold.load_scenario("large", length=14, phase_error_deg=180), []
    fitted = unfold.adapt(auto, unfold.simulate(scenario, 32, split="validation"), report=lines.append)
    frames = unfold.simulate(scenario, 16)
    before, after = (unfold.measure(frames, each(frames))["nmse"] for each in (auto, fitted))
    assert "phases" in lines[-1] and after < before / 3


@pytest.mark.parametrize("scenario", [rayleigh(), unfold.load_scenario("large", array_rows=4)], ids=["flat", "planar"])
def test_adapt_finds_nothing_on_a_clean_link(auto, scenario):
    frames, lines = unfold.simulate(scenario, 32), []
    fitted = unfold.adapt(auto, frames, report=lines.append)
    assert "nothing" in lines[-1] and fitted(frames).active.equal(auto(frames).active)


@given(st.integers(0, 2**16), st.integers(1, 40))
def test_folds_of_pure_noise_agree_on_nothing(seed, size):
    folds = torch.randn(
        static_impairments.FOLDS, size, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed)
    )
    assert not static_impairments.agreed(folds, 0).any()
    torch.testing.assert_close(static_impairments.agreed(folds + 100, 0), folds.mean(0) + 100, rtol=1e-3, atol=0)


def test_the_command_adapts_any_detector_in_physical_units(cli, refused):
    for name, split in (("seen", "validation"), ("new", "test")):
        frames = unfold.simulate(rayleigh(link.DcOffset(), snr_db=15), 24, split=split)
        raw = unfold.Frames(
            frames.y * 1e-6, frames.codebook * 4, frames.noise_var * 1e-12, 2, 16, 1, frames.active, frames.index
        )
        unfold.save_frames(raw, f"{name}.h5")
    assert "unfold adapt" in cli("detect detector=somp input=new.h5 output=before.npz").err
    assert "such as DC" in cli("adapt detector=somp input=seen.h5 output=site.safetensors").out
    cli("detect detector=somp checkpoint=site.safetensors input=new.h5 output=after.npz")
    before, after = ((np.load(f"{name}.npz")["active"] != frames.active.numpy()).sum() for name in ("before", "after"))
    assert 4 * after < before
    table = cli("evaluate input=new.h5 validation_input=seen.h5 workers=1 detectors=[somp,{name:somp,adapt:true}]").out
    assert "somp (adapted)" in table
    assert "validation_input" in refused("evaluate input=new.h5 detectors=[{name:somp,adapt:true}]")
    unfold.save_frames(raw[:4], "few.h5")
    assert "at least 16 frames" in refused("adapt input=few.h5")
    cli("simulate frames=1 output=other.npz")
    assert "was adapted to" in refused("detect detector=somp checkpoint=site.safetensors input=other.npz")


@pytest.mark.parametrize(
    ("scenario", "cure"),
    [
        (rayleigh(link.NoisyAntennas(count=4)), "unfold adapt"),
        (rayleigh(link.ColouredNoise()), "unfold adapt"),
        (rayleigh(carrier_offset=2, snr_db=10), "max_offset"),
    ],
    ids=["noisy antennas", "coloured noise", "offsets"],
)
def test_what_is_not_cured_is_flagged_with_its_cause(auto, caplog, scenario, cure):
    assert unfold.detect(auto, unfold.simulate(scenario, 16)).misfit.float().mean() > 0.5
    assert cure in caplog.text


def test_clipping_is_named_from_the_whole_file(cli):
    for name, faults in (("clean", ()), ("clipped", (link.Clipping(),))):
        unfold.save_frames(unfold.simulate(rayleigh(*faults), 16), "frames.npz")
        assert ("clipped" in cli("detect detector=somp input=frames.npz").err) == (name == "clipped")
