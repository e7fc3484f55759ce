"""Channels and frames, as other people's programs store them."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import frames_of

import unfold

rng = np.random.default_rng(0)
H = rng.normal(size=(60, 4, 6)) + 1j * rng.normal(size=(60, 4, 6))
T = H.transpose(0, 2, 1)


def drawn(channel, split="test", **settings):
    scenario = unfold.load_scenario("small", subcarriers=4, antennas=6, channel=channel, **settings)
    return unfold.simulate(scenario, 12, split=split)


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (T[:, None] * 1e-6, "samples,_,antennas,subcarriers"),
        (T[:, None, None, :, None], "samples,_,_,antennas,_,subcarriers"),
        (H.T, "antennas,subcarriers,samples"),
        (np.stack([T.real, T.imag], -1), "samples,antennas,subcarriers,iq"),
        (np.concatenate([T.real, T.imag], 1).reshape(60, -1), "samples,iq*antennas:6*subcarriers"),
    ],
)
def test_channels_in_any_order(stored, axes):
    torch.testing.assert_close(drawn(stored, channel_axes=axes.split(",")).y, drawn(H).y)


def test_what_is_done_to_channels_is_said(caplog):
    blocked = np.tile(H, (1, 2, 1)).real * (np.arange(60) % 3 > 0)[:, None, None]
    frames = drawn(blocked * np.logspace(0, -2, 60)[:, None, None])
    for words in ("first 4 subcarriers", "H is real", "left out 20", "splits differ"):
        assert words in caplog.text
    powers = frames.signal.abs().square().mean(2).unflatten(1, (-1, 2)).sum(2)[frames.active]
    assert powers.min() > 0 and powers.mean() == pytest.approx(1, abs=0.25)
    signal = drawn(H * np.logspace(0, -2, 60)[:, None, None], power_control=True, sequences=1).signal
    assert signal.abs().square().mean(2).max() == pytest.approx(1)


@pytest.fixture
def frames(cli):
    return frames_of("large", 5, devices=20, active=3, length=12, antennas=4, sequences=1)


def test_the_real_form_of_a_complex_problem(frames, caplog):
    phi = frames.codebook.numpy()
    stacked = {
        name: np.concatenate([each.real, each.imag], 1) for name, each in (("Y", frames.y), ("X", frames.signal))
    }
    stacked |= {"Phi": np.block([[phi.real, -phi.imag], [phi.imag, phi.real]]), "active": np.tile(frames.active, 2)}
    scipy.io.savemat("frames.mat", stacked | {"noise_var": 0.5})
    read = unfold.load_frames("frames.mat", sequences=1, antennas=4)
    assert all(getattr(read, name).equal(getattr(frames, name)) for name in ("y", "codebook", "signal", "active"))
    assert read.noise_var[0] == 1 and "complex problem" in caplog.text


@pytest.mark.parametrize(("kind", "middle"), [("u1", 127.5), ("u2", 32768), ("u2", 2048)])
def test_unsigned_samples_lose_their_offset(frames, kind, middle):
    scale = middle / 4
    np.savez(
        "frames.npz",
        Y=np.round(torch.view_as_real(frames.y).numpy() * scale + middle).astype(kind),
        Phi=frames.codebook,
    )
    read = unfold.load_frames("frames.npz", sequences=1, antennas=4, noise_var=1)
    assert (read.y - frames.y * scale).abs().max() < 1.5


def test_a_frame_in_each_column(frames, caplog):
    np.savez("frames.npz", Y=frames.y[..., 0].T, Phi=frames.codebook, sequences=1, antennas=1, noise_var=1)
    assert unfold.load_frames("frames.npz", frame_axis="last").y.equal(frames.y[..., :1])
    assert len(unfold.load_frames("frames.npz")) == 1 and "frame_axis=last" in caplog.text


@pytest.mark.parametrize("name", ["capture.cfile", "capture.sigmf-data", "capture.dat"])
def test_raw_samples_are_named(frames, refused, name):
    frames.y.numpy().astype("c8").tofile(name)
    line = refused(f"detect input={name}")
    assert "raw samples" in line and "numpy.fromfile" in line and "truncated" not in line
