"""The front end's stages as modules of their own, and its tests against their stated levels."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import errors, rayleigh
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold import frontend, link
from unfold.frontend import failures, interference, scaling
from unfold.frontend.covariance import Covariance, Fit, Impulses, Tones, Waveforms
from unfold.frontend.diagnosis import Diagnosis


def normal(seed, *shape):
    return torch.randn(*shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def sparse_frames(phi, antennas, noise_var, count=32, seed=0):
    active = normal(seed, count, phi.shape[1]).abs() > 1.65
    x = active[..., None] * normal(seed + 1, count, phi.shape[1], antennas)
    y = phi @ x + noise_var**0.5 * normal(seed + 2, count, len(phi), antennas)
    return unfold.Frames(y, phi, noise_var, 1, antennas, active=active, signal=x)


@pytest.fixture(scope="module")
def auto():
    return unfold.load_detector("auto")


def test_each_stage_wraps_a_plain_function():
    bare = unfold.load_detector("auto", interference=False)

    def function(frames):
        assert frames.active is None
        return bare(frames)

    tone, shifted = (unfold.simulate(each, 4) for each in (rayleigh(link.Tone()), rayleigh(carrier_offset=0.5)))
    assert 4 * errors(frontend.InterferenceMitigation(function), tone) < errors(bare, tone)
    assert 4 * errors(frontend.DelayOffsetSearch(function, 0.5), shifted) < errors(bare, shifted)
    wrong = replace(unfold.simulate(rayleigh(), 4), noise_var=tone.noise_var / 20)
    assert frontend.GoodnessOfFit(lambda frames: replace(function(frames), misfit=None))(wrong).misfit.all()
    small = replace(shifted, y=shifted.y * 1e-9, noise_var=shifted.noise_var * 1e-18)
    scaled = frontend.Scaling(function)
    torch.testing.assert_close(scaled(small).estimate * 1e9, scaled(shifted).estimate, rtol=1e-2, atol=1e-3)


@given(st.integers(0, 2**16), st.integers(2, 9))
def test_tones_and_impulses_equal_their_columns(seed, rows):
    phases = torch.arange(rows)[:, None] * torch.arange(4 * rows).double() / (4 * rows)
    other = normal(seed, 1, 1, rows, rows)
    for kind, columns in ((Tones, (2j * torch.pi * phases).exp() / rows**0.5), (Impulses, torch.eye(rows).cdouble())):
        powers = normal(seed + 1, 1, 1, columns.shape[1]).abs()
        fast, plain = kind(powers), Waveforms(columns[None, None], powers)
        torch.testing.assert_close(fast.matrix(rows).cdouble(), plain.matrix(rows))
        torch.testing.assert_close(fast.along(other @ other.mH), plain.along(other @ other.mH))


def cost(model, y):
    """−ln p(Y) of one group, in nats."""
    return (y.conj() * (model.inverse @ y)).real.sum() - y.shape[3] * model.inverse.logdet().real.sum()


@given(st.integers(0, 2**16))
def test_a_fixed_point_step_recovers_the_power_of_one_sequence(seed):
    column, noise = normal(seed, 1, 1, 8, 1), torch.ones(1).double()
    y = 3 * column * normal(seed + 1, 1, 1, 1, 400) + normal(seed + 2, 1, 1, 8, 400)
    start = Covariance(Waveforms(column, noise.view(1, 1, 1)), noise)
    fitted = start.refitted(y, 6)
    assert cost(fitted, y) < cost(start, y) and float(fitted.devices.powers) == pytest.approx(9, rel=0.3)


@pytest.mark.parametrize("shape", [(1, 20, 16), (8, 12, 2), (1, 40, 1)])
def test_noise_alone_passes_the_interference_tests(shape):
    y, noise = normal(0, 2000, *shape), torch.ones(2000).double()
    model = Covariance(Waveforms(y[..., :1], 0 * noise.view(-1, 1, 1)), noise)
    assert interference.suspected(Fit(y, model, noise.view(-1, 1, 1), 1.0)).sum() <= 10


@pytest.mark.parametrize("codebook", ["dft", "zadoff_chu"])
def test_long_sequences_at_a_high_snr_keep_a_finite_covariance(auto, codebook):
    scenario = rayleigh(antennas=2, length=401, devices=500, sequences=1, active=1, snr_db=80, codebook=codebook)
    frames = unfold.simulate(scenario, 2).to(torch.complex64)
    found = auto(frames.blind())
    fit = Fit.of(frames, found)
    assert (found.score > 0.99).equal(frames.active) and fit.model.refitted(fit.y, 2).inverse.isfinite().all()


def test_the_offset_search_loses_no_devices_on_correlated_antennas(auto):
    frames = unfold.simulate(rayleigh(length=14, antenna_correlation=0.9), 32)
    assert errors(auto, frames) <= 1.15 * errors(unfold.load_detector("auto", interference=False), frames)


def test_a_burst_that_hides_every_device_is_removed(auto):
    scenario = rayleigh(length=20, antennas=16, impairments=[link.Bursts()])
    frames = unfold.simulate(scenario, 32, 8, "validation")[26:27]
    assert not (unfold.load_detector("auto", interference=False)(frames).active & frames.active).any()
    assert errors(auto, frames) <= 1


def test_devices_that_share_a_direction_are_not_nulled(auto):
    frames = unfold.simulate(unfold.load_scenario("small", length=15), 16)
    assert errors(auto, frames) <= errors(unfold.load_detector("auto", interference=False), frames)


@pytest.mark.parametrize("noise_var", [1e-6, 1e-10, 0.0])
def test_noiseless_frames_are_found_and_not_flagged(auto, noise_var):
    frames = replace(sparse_frames(normal(9, 60, 120) / 60**0.5, 1, 0.0, 16), noise_var=noise_var)
    found = unfold.detect(auto, frames)
    assert not (found.active & ~frames.active).any() and not found.misfit.any()
    assert unfold.adapt(auto, frames, report=None)(frames).active.equal(found.active)


def test_noiseless_frames_with_a_stated_noise_are_named(auto, caplog):
    unfold.detect(auto, replace(sparse_frames(normal(9, 60, 120) / 60**0.5, 1, 0.0, 16), noise_var=1e-2))
    assert "dB from the stated noise_var" in caplog.messages[-1]


def test_adapt_names_a_dead_antenna(auto):
    frames, lines = unfold.simulate(unfold.load_scenario("small", length=19, snr_db=8), 16), []
    frames = replace(frames, y=frames.y * (torch.arange(frames.y.shape[2]) % 2 == 0))
    assert errors(unfold.adapt(auto, frames, report=lines.append), frames) <= 32
    assert lines[1:] == ["  antenna 1 (from 0) carries no signal"]


def test_adapt_takes_lost_samples_out_of_the_codebook(auto):
    frames, lines = unfold.simulate(rayleigh(), 32), []
    frames = replace(frames, y=frames.y.index_fill(1, torch.tensor([3, 11, 12]), 0))
    assert 2 * errors(unfold.adapt(auto, frames, report=lines.append), frames) < errors(auto, frames)
    assert lines[1:] == ["  sample 3, 11, 12 (from 0) carries no signal"]


def test_a_notice_names_only_the_cause_that_is_there(auto, caplog):
    unfold.detect(auto, sparse_frames(torch.from_numpy(np.tile(np.fft.fft(np.eye(16)) / 4, 4)), 8, 0.0025))
    assert caplog.messages[-1].endswith("Phi has equal columns, whose devices cannot be told apart")
    frames = sparse_frames(normal(9, 40, 100) / 40**0.5, 4, 0.0025)
    unfold.detect(auto, unfold.Frames(torch.cat([frames.y, 0 * frames.y[:8]]), frames.codebook, 0.0025, 1, 4))
    assert caplog.messages[-1] == "the model does not fit 8 of 40 frames (see `misfit`): 8 frames are all zeros"


def test_a_failing_diagnosis_costs_no_result(auto, caplog, monkeypatch):
    frames = unfold.simulate(rayleigh(link.ColouredNoise()), 16)
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: torch.linalg.cholesky(0 * matrix))
    assert unfold.detect(auto, frames).misfit.any() and caplog.messages[-1].endswith("(see `misfit`)")


def test_the_diagnosis_examines_the_same_frames_in_any_order(auto, monkeypatch):
    monkeypatch.setattr("unfold.frontend.diagnosis.KEPT_FRAMES", 3)
    frames, kept = unfold.simulate(rayleigh(), 8), []
    for parts in ([frames], [frames[5:], frames[:5]]):
        diagnosis = Diagnosis(False)
        for part in parts:
            diagnosis.add(part, auto(part))
        kept.append(torch.cat([own.y for _, own, _ in diagnosis.kept]))
    assert len(kept[0]) == 3 and kept[0].equal(kept[1])


def in_physical_units(frames):
    return scaling.Units.of(scaling.Levels.of(frames), frames).physical


def test_units_follow_from_the_busy_frames_and_the_codebook():
    scenario = rayleigh(snr_db=40)
    busy = unfold.simulate(scenario, 2).blind()
    idle = unfold.simulate(scenario.change(active=0, noise_var=scenario.nominal_noise_var), 6).blind()
    mostly_idle = busy.but(y=torch.cat([busy.y, idle.y]), noise_var=torch.cat([busy.noise_var, idle.noise_var]))
    for frames in (busy, idle, mostly_idle):
        assert not in_physical_units(frames)
        assert in_physical_units(frames.but(y=1e-6 * frames.y, noise_var=1e-12 * frames.noise_var))
        assert in_physical_units(frames.but(codebook=5 * frames.codebook))


def test_rescaled_noise_does_not_pass_for_devices():
    """`section_amp` assumes channels of unit gain."""
    scenario = unfold.load_scenario("large", antennas=16, length=20)
    idle = unfold.simulate(scenario.change(active=0, noise_var=scenario.nominal_noise_var), 16).blind()
    assert not frontend.Scaling(unfold.load_detector("section_amp"))(idle).active.any()


@pytest.mark.parametrize(
    ("length", "active", "declared", "failed"), [(12, 8, 8, 0), (12, 0, 8, 2), (4, 8, 8, 2), (4, 6, 6, 0)]
)
def test_declaring_every_device_fails_only_where_the_frame_cannot_show_so_many(length, active, declared, failed):
    frames = unfold.simulate(rayleigh(devices=8, length=length, active=active, noise_var=0.01), 2)
    found = unfold.load_detector("mmv_amp", layers=1)(frames)
    found = replace(found, active=(torch.arange(8) < declared).expand(2, -1))
    assert failures.count_failures(frames, found) == [0, failed]
