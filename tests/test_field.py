"""The field's problems: one sequence for each device, its channels and codebooks, side information and its rivals."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DETECTORS, TINY, assert_identical, frames_of, read_csv, tiny_frames, tiny_scenario
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.frames import power


def channels(count=600, **settings):
    """count·10 × Ñ × M."""
    frames = frames_of("large", count, devices=10, sequences=1, length=1, **{"antennas": 8} | settings)
    return frames.signal.flatten(0, 1).unflatten(1, (-1, frames.antennas))


def covariance(samples):
    return samples.T @ samples.conj() / len(samples)


@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_takes_one_sequence(name):
    frames = tiny_frames(name, 8, sequences=1, length=16, snr_db=20)
    rates = unfold.measure(frames, found := unfold.load_detector(name)(frames))
    assert frames.index is None and found.llr is None and "ber" not in rates
    assert unfold.measure(frames, found.top(3))["miss_rate"] < 0.15


def test_one_sequence_through_files_training_and_tables(cli):
    cli(f"simulate {TINY} scenario.sequences=1 frames=10 output=frames.mat")
    for output in ("r.npz", "r.csv"):
        assert "BER" not in cli(f"detect detector=auto input=frames.mat output={output}").out
    assert not {"index", "llr"} & set(np.load("r.npz")) and "index_0" not in read_csv("r.csv")[0]
    assert "BER" not in cli("train input=frames.mat trainer.max_steps=1 output=run").out
    printed = cli(
        f"evaluate {TINY} scenario.sequences=1 detectors=[run/best.safetensors] frames=4 workers=1 output=out"
    ).out
    assert "miss rate" in printed and "genie floor" in printed and "ber" not in read_csv("out/results.csv")[0]


def test_rayleigh_fading():
    h = channels(channel="rayleigh", subcarriers=6)
    torch.testing.assert_close(covariance(h[:, 0]), torch.eye(8).cdouble(), atol=0.05, rtol=0)
    assert power(h).square().mean() == pytest.approx(2, rel=0.05)
    assert covariance(h[..., 0])[0, 5].abs() == pytest.approx(np.sinc(5 * 32 / 512), abs=0.04)  # uniform delays
    assert covariance(channels(channel="rayleigh", antenna_correlation=0.8)[:, 0])[1, 4].real == pytest.approx(
        0.512, abs=0.04
    )


@pytest.mark.parametrize("channel", ["rayleigh", "uniform", "cell_free"])
def test_independent_subcarriers(channel):
    h = channels(channel=channel, subcarriers=3, independent_subcarriers=True, sites=4)
    torch.testing.assert_close(covariance(h.mT.flatten(0, 1)), torch.eye(3).cdouble(), atol=0.05, rtol=0)


@pytest.mark.parametrize("link", [{"channel": "rayleigh"}, {}, {"independent_subcarriers": True}])
def test_the_rician_factor_sets_the_fourth_moment(link):
    h, factor = channels(rician_factor_db=6, **link), 10**0.6
    assert power(h).mean() == pytest.approx(1, rel=0.03)
    assert power(h).square().mean() == pytest.approx((2 + 4 * factor + factor**2) / (1 + factor) ** 2, rel=0.05)


def test_cell_free_gains():
    scenario = unfold.load_scenario("cell_free")
    gains = scenario.medium.site_gains(scenario, np.random.default_rng(0), 4000)
    # Against the same geometry drawn here: the variance of the dB between two sites is the path loss's, and 2·4².
    sites, places = np.random.default_rng(0).random((16, 2)), np.random.default_rng(1).random((40000, 1, 2))
    loss = 37 * np.log10(np.sqrt(np.square(places - sites).sum(2) + 0.02**2))
    assert np.var(10 * np.log10(gains[:, 0] / gains[:, 1])) == pytest.approx(
        np.var(loss[:, 0] - loss[:, 1]) + 32, rel=0.08
    )
    assert np.allclose(gains.mean(1), 1)
    level = power(channels(channel="cell_free", antennas=32)[:, 0]).log()
    assert np.corrcoef(level[:, 0], level[:, 1])[0, 1] > 0.6  # the two antennas of a site


def test_a_planar_array_sees_one_path_as_a_product_of_two_lines():
    h = channels(20, antennas=12, array_rows=3, paths_min=1, paths_max=1).view(-1, 3, 4)
    across, up = h[:, :, 1:] / h[:, :, :-1], h[:, 1:] / h[:, :-1]
    torch.testing.assert_close(across, across[:, :1, :1].expand_as(across))
    torch.testing.assert_close(up, up[:, :1, :1].expand_as(up))
    assert (
        (across[:, 0, 0].angle() ** 2 + up[:, 0, 0].angle() ** 2) <= math.pi**2 + 1e-9
    ).all() and up.angle().std() > 1


def test_phase_errors_are_fixed_for_each_antenna():
    turn = (channels(3, antennas=256, phase_error_deg=30) / channels(3, antennas=256))[:, 0]
    torch.testing.assert_close(turn, turn[:1].expand_as(turn))
    assert turn.angle().rad2deg().abs().max() <= 30 and turn[0].angle().rad2deg().std() == pytest.approx(
        30 / 3**0.5, rel=0.1
    )


def test_neighbouring_bins():
    used = power(torch.fft.fft(h := channels(100, channel="dft_bins", antennas=16)[:, 0])) > 1e-12
    assert used.sum(1).unique().tolist() == list(range(8, 15)) and ((used != used.roll(1, 1)).sum(1) == 2).all()
    assert power(h).mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("change", "distortion"),
    [({"adc_bits": 1}, 0.3634), ({"adc_bits": 3}, 0.0374), ({"carrier_offset": 0.1}, (0.2 * math.pi) ** 2 / 36)],
)
def test_the_radios_faults_distort_as_theory_says(change, distortion):
    frames = frames_of("large", 60, channel="rayleigh", active=50, noise_var=0, **change)
    clean = frames.codebook @ frames.signal
    assert power(frames.y - clean).mean() / power(clean).mean() == pytest.approx(distortion, rel=0.08)


def coherence(kind, **sizes):
    matrix = frames_of("large", 1, codebook=kind, **sizes).codebook
    torch.testing.assert_close(power(matrix).sum(0), torch.ones(matrix.shape[1]).double())
    assert (power(matrix).std() < 1e-9) == (kind != "gaussian")
    return (matrix.mH @ matrix).fill_diagonal_(0).abs(), matrix


def test_codebooks():
    sizes = {"length": 13, "devices": 40}
    assert coherence("zadoff_chu", **sizes)[0].max() == pytest.approx(13**-0.5)
    matrix = coherence("dft", **sizes)[1]
    torch.testing.assert_close(matrix @ matrix.mH, torch.eye(13).cdouble() * 80 / 13)
    fourth = {kind: coherence(kind, **sizes)[0].pow(4).sum() for kind in ("qpsk", "gaussian", "designed")}
    assert fourth["designed"] < 0.5 * min(fourth["qpsk"], fourth["gaussian"])


def test_designs_are_cached_seeded_and_kept_apart_by_split(monkeypatch):
    from unfold.io.codebooks import designed_codebook

    scenario = tiny_scenario(codebook="designed")
    first, other_seed, training = (unfold.simulate(scenario, 1, *key).codebook for key in ((0,), (1,), (0, "train")))
    designed_codebook.cache_clear()
    monkeypatch.setattr("unfold.link.codebooks.designed", None)
    assert torch.equal(unfold.simulate(scenario, 1).codebook, first)
    assert not torch.equal(first, other_seed) and not torch.equal(first, training)


@pytest.mark.parametrize("constraint", ["unit_modulus", "unit_norm"])
def test_a_learned_codebook_is_read_back(cli, constraint):
    link = "scenario.devices=10 scenario.active=2 scenario.length=5 scenario.subcarriers=1"
    cli(
        f"train {link} detector.layers=3 learn_codebook={constraint} "
        "trainer.max_steps=20 validation.batches=2 output=run"
    )
    matrix = np.load("run/codebook.npz")["Phi"]
    assert np.allclose(np.linalg.norm(matrix, axis=0), 1) and (np.abs(matrix).std() < 1e-6) == (
        constraint == "unit_modulus"
    )
    assert np.abs(np.sin(2 * np.angle(matrix))).min() < 0.99  # no longer QPSK
    cli(f"simulate {link} scenario.codebook=file scenario.codebook_file=run/codebook.npz frames=1")
    assert np.array_equal(np.load("frames.npz")["Phi"], matrix)
    sweep = "scenario.codebook=file scenario.codebook_file=run/codebook.npz sweep=codebook values=[qpsk,file]"
    cli(f"evaluate {link} {sweep} detectors=[run/best.safetensors] frames=4 workers=1 floors=false output=out")
    assert [row["codebook"] for row in read_csv("out/results.csv")] == ["qpsk", "file"]


def test_a_codebook_from_python():
    matrix = tiny_frames("stf", codebook="gaussian").codebook
    assert torch.equal(unfold.simulate(tiny_scenario(), 1, codebook=matrix).codebook, matrix)
    with pytest.raises(unfold.InputError, match="length=12"):
        unfold.simulate(tiny_scenario(codebook=matrix[1:]), 1)


def test_gains_are_true_and_change_nothing_else():
    link = {"devices": 50, "active": 10, "antennas": 400, "length": 2}
    told, plain = frames_of("rayleigh", 4, known_gains=True, **link), frames_of("rayleigh", 4, **link)
    assert_identical(replace(told, gains=None), plain)
    torch.testing.assert_close(power(told.signal).mean(2)[told.active], told.gains[told.active], rtol=0.2, atol=0)
    assert told.gains[~told.active].log().std() == pytest.approx(7.5 * math.log(10) / 10 / 3**0.5, rel=0.15)


class Spy(torch.nn.Module):
    def forward(self, frames):
        score = torch.full((len(frames), frames.devices), float(frames.gains is not None))
        return unfold.Detection.joint(
            score,
            0.5,
            torch.zeros(len(frames), frames.devices, frames.groups).long(),
            0 * frames.codebook.mH @ frames.y,
        )


def test_side_information_is_given_only_when_asked_for_and_is_marked():
    entries = [
        Spy(),
        {"detector": Spy(), "gains": True},
        {"name": "cl_mp", "top": 3},
        {"name": "auto", "array": "linear"},
    ]
    rows = unfold.evaluate(entries, tiny_scenario(antennas=8), 2, floors=False).rows
    assert [row["detector"] for row in rows] == ["Spy", "Spy (told gains)", "cl_mp (told top 3)", "auto (told array)"]
    assert [row["misses"] for row in rows[:2]] == [6, 0] and rows[2]["misses"] == rows[2]["false_alarms"]


def test_a_files_gains_are_read_only_when_named(cli, refused):
    cli(f"simulate {TINY} scenario.known_gains=true scenario.power_spread_db=9 frames=3")
    assert unfold.load_frames("frames.npz").gains is None
    assert "told top 2, told gains" in cli("detect detector=mmv_amp input=frames.npz names.gains=gains top=2").out
    assert (np.load("result.npz")["active"].sum(1) == 2).all()
    assert "no use for" in refused("detect detector=somp input=frames.npz names.gains=gains")
    assert "names.gains" in refused("evaluate input=frames.npz detectors=[{name:auto,gains:true}]")


@given(st.lists(st.floats(-200, 200, width=32), min_size=1, max_size=12, unique=True), st.data())
def test_top_ranks_saturated_scores_by_their_log_odds(values, data):
    log_odds, count = torch.tensor([values]), data.draw(st.integers(0, len(values)))
    index, estimate = torch.zeros(1, len(values), 1).long(), torch.zeros(1, len(values), 1).cfloat()
    found = replace(unfold.Detection.joint(log_odds.sigmoid(), 0.5, index, estimate), log_odds=log_odds).top(count)
    assert sorted(log_odds[found.active].tolist()) == sorted(values)[len(values) - count :]


def small_benchmark(antennas=6, **settings):
    return frames_of("rayleigh", 3, devices=120, active=8, length=24, antennas=antennas, **settings)


def test_cl_mp_equals_a_plain_loop():
    frames = small_benchmark()
    found, phi = unfold.load_detector("cl_mp", "exact", top=8)(frames), frames.codebook.numpy()
    for y, noise_var, active, estimate in zip(
        frames.y.numpy(), frames.noise_var.numpy(), found.active, found.estimate, strict=True
    ):
        sample, gamma = y @ y.conj().T / 6, np.zeros(120)
        for _ in range(8):
            b = np.linalg.solve(phi * gamma @ phi.conj().T + noise_var * np.eye(24), phi)
            gain = (phi.conj() * b).sum(0).real
            t = np.where(gamma > 0, 0, (b.conj() * (sample @ b)).sum(0).real / gain - 1)
            gamma[t.argmax()] = t.max() / gain[t.argmax()]
        assert np.array_equal(active, gamma > 0)
        whitened = np.linalg.solve(phi * gamma @ phi.conj().T + noise_var * np.eye(24), y)
        np.testing.assert_allclose(estimate, gamma[:, None] * (phi.conj().T @ whitened), atol=1e-9)


def test_cl_mp_stops_by_itself():
    frames = small_benchmark(noise_var=0.005)
    assert torch.equal(unfold.load_detector("cl_mp")(frames).top(8).active, frames.active)
    assert unfold.measure(frames, unfold.load_detector("cl_mp")(frames))["ader"] < 0.01


@pytest.mark.parametrize("antennas", [1, 6])
@pytest.mark.parametrize("form", ["matrix", "trace"])
def test_mmv_amp_equals_a_plain_loop_with_a_numerical_jacobian(form, antennas):
    frames, rate = small_benchmark(known_gains=True, antennas=antennas)[0], 8 / 120
    y, phi, beta = frames.y[0].numpy(), frames.codebook.numpy(), frames.gains[0].numpy()[:, None]
    x, residual, identity = np.zeros((120, antennas)), y, np.eye(antennas)

    def denoise(u, tau):
        logit = math.log(rate / (1 - rate)) + (np.abs(u) ** 2).sum(1, keepdims=True) * (1 / tau - 1 / (beta + tau))
        return beta / (beta + tau) * u / (1 + np.exp(antennas * np.log(1 + beta / tau) - logit))

    for _ in range(5):
        tau, u = np.mean(np.abs(residual) ** 2), phi.conj().T @ residual + x
        slopes = [
            [(denoise(u + way * e, tau) - denoise(u - way * e, tau)).mean(0) / (2 * way) for e in identity]
            for way in (1e-6, 1e-6j)
        ]
        x = denoise(u, tau)
        jacobian = np.mean(slopes, 0) if form == "matrix" else np.trace(np.mean(slopes, 0)) / antennas * identity
        residual = y - phi @ x + 120 / 24 * residual @ jacobian
    detector = unfold.load_detector("mmv_amp", "exact", layers=5, damping=0.0, activity_rate=rate, jacobian=form)
    np.testing.assert_allclose(detector(frames).estimate[0], x, atol=1e-6)


def test_mmv_amp_unfolds_and_trains(cli):
    options = "detector=mmv_amp detector.layers=5 detector.learn=[damping,threshold,variance_scale]"
    link = "scenario=rayleigh scenario.devices=60 scenario.active=6 scenario.length=16 scenario.antennas=4"
    assert "best (step 20)" in cli(f"train {link} {options} trainer.max_steps=20 validation.batches=3 output=run").out
    assert unfold.load_detector("mmv_amp", checkpoint="run/best.safetensors").layer.update.damping.raw.ne(0).all()


def test_the_published_benchmark():
    entries = [{"name": name, "top": 50} for name in ("covariance_ml", "cl_mp", "auto")]
    rows = unfold.evaluate([*entries, entries[2] | {"gains": True}], "rayleigh", 32, floors=False).rows
    descent, pursuit, auto, told = (row["miss_rate"] for row in rows)
    assert descent == pytest.approx(6.6e-2, rel=0.3) and pursuit == pytest.approx(6.3e-2, rel=0.3)
    assert auto < 1.1 * pursuit and told < 0.8 * pursuit


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate scenario=cell_free scenario.antennas=20", "sites=16 does not divide"),
        ("simulate scenario=rayleigh scenario.array_rows=4", "array_rows has no meaning"),
        ("simulate scenario=large scenario.array_rows=5", "array_rows=5 does not divide"),
        ("simulate scenario=cell_free scenario.rician_factor_db=3", "rician_factor_db has no meaning"),
        ("simulate scenario=rayleigh scenario.speed_kmh=30", "speed_kmh"),
        ("simulate scenario.codebook=file", "codebook_file"),
        ("simulate scenario.codebook=gausian", "did you mean 'gaussian'"),
        ("evaluate detectors=[{name:somp,gains:true}]", "no use for gains"),
        ("evaluate detectors=[{name:somp,top:101}]", "top=101 exceeds"),
        ("evaluate detectors=[{name:auto,top:5,tune:true}]", "top needs no threshold"),
        ("evaluate scenario=large detectors=[{name:auto,array:planar}]", "array_rows"),
        ("evaluate scenario=large detectors=[{name:auto,array:planar,array_rows:5}]", "array_rows=5 does not divide"),
        ("train scenario=mobile learn_codebook=unit_norm", "learn_codebook needs"),
        ("train learn_codebook=unit_norm data.mix=[{length:[20,30]}]", "keeps length"),
    ],
)
def test_nonsense_gets_one_line(refused, command, message):
    assert message in refused(command)
    assert not Path("results").exists()
