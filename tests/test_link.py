import numpy as np
import pytest
import torch
from helpers import assert_identical, frames_of
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.frames import power
from unfold.io.channels import channel_source
from unfold.link.budget import LinkBudget
from unfold.link.multipath import spread_reception


@given(st.integers(0, 5), st.sampled_from([2, 4, 8]), st.integers(1, 3), st.integers(1, 3), st.integers(1, 3))
def test_frames_follow_the_signal_model(active, sequences, antennas, subframes, subcarriers):
    sizes = {"sequences": sequences, "antennas": antennas, "subframes": subframes, "subcarriers": subcarriers}
    frames = frames_of("small", 2, devices=7, active=active, length=5, noise_var=0, **sizes)
    torch.testing.assert_close(frames.y, frames.codebook @ frames.signal)
    torch.testing.assert_close(frames.codebook.abs(), torch.full((5, 7 * sequences), 5**-0.5, dtype=torch.float64))
    blocks = frames.signal.view(2, 7, sequences, subcarriers * subframes, antennas)
    sent = torch.nn.functional.one_hot(frames.index, sequences).mT.bool() & frames.active[..., None, None]
    assert torch.equal(blocks.ne(0).any(4), sent) and frames.active.sum() == 2 * active
    channel = blocks.sum(2).unflatten(2, (subcarriers, subframes))
    assert torch.equal(channel, channel[:, :, :, :1].expand_as(channel))


@pytest.mark.parametrize("settings", [{}, {"power_spread_db": 10}, {"active_min": 2}, {"channel": "steep"}])
def test_snr_is_signal_power_over_noise_power(settings):
    frames = frames_of("small", 1500, subcarriers=1, **settings)
    clean = frames.codebook @ frames.signal
    assert power(frames.y - clean).mean() == pytest.approx(float(frames.noise_var.mean()), rel=0.02)
    assert power(clean).mean() / frames.noise_var.mean() == pytest.approx(10**1.5, rel=0.05)


def test_a_random_number_of_devices_covers_its_range():
    assert frames_of("large", 100, active=4, active_min=0).active.sum(1).unique().tolist() == [0, 1, 2, 3, 4]


def test_seeds_repeat_and_splits_differ():
    scenario = unfold.load_scenario("small")
    assert_identical(unfold.simulate(scenario, 2, 5), unfold.simulate(scenario, 2, 5))
    assert not torch.equal(unfold.simulate(scenario, 2, 5).codebook, unfold.simulate(scenario, 2, 5, "train").codebook)


def test_the_link_budget_gives_the_papers_snr():
    assert LinkBudget().snr_db(1e9, 1e7) == pytest.approx(17.84, abs=0.005)
    assert unfold.load_scenario("small", link={"power_dbm": 4}).snr == pytest.approx(10**0.784, rel=2e-3)


def test_the_steep_profile():
    scenario = unfold.load_scenario("mobile", channel="steep")
    paths = scenario.medium.paths(scenario, np.random.default_rng(0), (50,), torch.cdouble)
    for gain, delay in zip(paths.gain.real, paths.delay, strict=True):
        gain, delay = gain[gain > 0], delay[gain > 0]
        assert 8 <= len(gain) <= 14 and gain.sum() == pytest.approx(1) and gain[-1] / gain[0] > 0.999e-3
        assert delay[0] == 0 and delay[-1] <= 31 and (delay.diff() >= 1).all() and (gain.diff() < 0).all()


@pytest.mark.parametrize("channel", ["steep", "uniform"])
def test_spreading_equals_time_domain_ofdm(channel):
    scenario = unfold.load_scenario(
        "mobile", channel=channel, length=12, antennas=3, subcarriers=2, subframes=2, speed_kmh=3000
    )
    rng, size, prefix, symbols = np.random.default_rng(1), 512, 32, 3
    paths = scenario.medium.paths(scenario, rng, (1, 2), torch.cdouble)
    sent = rng.standard_normal((1, 2, 4, 12)) + 1j * rng.standard_normal((1, 2, 4, 12))
    expected, samples = np.zeros((12, 2, 2, 3), complex), np.arange(size)
    for subframe, symbol in np.ndindex(2, symbols):
        clock = (subframe * symbols + symbol) * (size + prefix) + prefix + samples
        received = np.zeros((size, 3), complex)
        for device, path in np.ndindex(2, 14):
            gain, delay, sine, doppler = (
                float(v[0, device, path]) if not v.is_complex() else complex(v[0, device, path])
                for v in (paths.gain, paths.delay, paths.direction, paths.doppler)
            )
            values = sent[0, device].reshape(2, 2, 4, symbols)[:, subframe, :, symbol].ravel()
            # The symbol's waveform as it was `delay` samples earlier; the cyclic prefix makes it periodic.
            waveform = np.exp(2j * np.pi * np.outer(samples - delay, np.arange(8) / size - 0.5)) @ values
            received += np.outer(
                gain * np.exp(2j * np.pi * doppler * clock) * waveform, np.exp(1j * np.pi * sine * np.arange(3))
            )
        tones = np.fft.fftshift(np.fft.fft(received, axis=0), axes=0)[:8] / size
        expected[symbol::symbols, :, subframe] = tones.reshape(2, 4, 3).transpose(1, 0, 2)
    np.testing.assert_allclose(
        spread_reception(scenario, paths, torch.from_numpy(sent))[0][0], expected.reshape(12, -1), atol=1e-10
    )


def test_without_motion_or_spreading_it_is_the_static_model():
    still, creeping = (
        frames_of("mobile", 2, spread=1, speed_kmh=speed, subcarriers=3, subframes=2) for speed in (0, 1e-12)
    )
    torch.testing.assert_close(still.y, creeping.y)
    torch.testing.assert_close(still.signal, creeping.signal)


@pytest.mark.parametrize("channel", ["cdl_c", "uma", "rma"])
def test_sionna_channels_are_seeded_and_of_unit_power(channel):
    before = torch.get_rng_state()
    first, again, other = (
        frames_of("large", 16, seed, channel=channel, antennas=8, subcarriers=2) for seed in (1, 1, 2)
    )
    assert torch.equal(torch.get_rng_state(), before)
    assert_identical(first, again)
    assert not torch.equal(first.y, other.y)
    channels = first.signal.view(16, 100, 2, 2, 8).sum(2)[first.active]
    assert power(channels).mean() == pytest.approx(1, rel=0.2)
    assert len(power(torch.fft.fft(channels)).sum(1).argmax(1).unique()) >= 6  # devices come from many directions


def test_a_channel_file_keeps_its_splits_apart(tmp_path):
    np.savez(tmp_path / "h.npz", H=np.arange(1, 101)[:, None, None] * np.full((1, 8, 2), 1e-6j))
    scenario = unfold.load_scenario("small", channel="file", channel_file=str(tmp_path / "h.npz"))
    draws = [
        channel_source(scenario, split)(scenario, np.random.default_rng(0), 2000)
        for split in ("train", "validation", "test")
    ]
    values = [set(draw[:, 0, 0].imag.tolist()) for draw in draws]
    assert [len(part) for part in values] == [60, 10, 30] and len(set.union(*values)) == 100
    assert np.mean(np.square(list(set.union(*values)))) == pytest.approx(1)


@pytest.mark.parametrize("real", [False, True])
def test_a_dense_link_has_the_same_frames_by_either_product(monkeypatch, real):
    scenario = unfold.load_scenario("sparse_recovery", devices=40, active=8, length=20, sequences=2, real=real)
    dense = unfold.simulate(scenario, 4)
    monkeypatch.setattr("unfold.link.simulator.DENSE", 0)
    gathered = unfold.simulate(scenario, 4)
    torch.testing.assert_close((dense.y, dense.signal), (gathered.y, gathered.signal), rtol=0, atol=1e-12)
