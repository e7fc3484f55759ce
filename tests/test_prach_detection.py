"""The three PRACH detectors. scripts/studies/prach.py measures their rates in full."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from unfold import prach
from unfold.prach import standard, training
from unfold.prach.detection import METHODS, aligned_frames, cancelled
from unfold.prach.network import WhiteningStep
from unfold.prach.study import LOADED, STANDARD, measure

B4, FORMAT_0 = prach.Cell("B4", 30e3, 0, 14), prach.Cell(0, root_index=0, zero_correlation_zone=1)


def mistakes(cell, traffic, occasions, method="unfolded"):
    sent = prach.simulate(cell, traffic, occasions)
    found = prach.detect(cell, sent.grid, method).active
    return int((sent.active & ~found).sum()), int((found & ~sent.active).sum())


@pytest.mark.parametrize("name", standard.FORMATS)
@pytest.mark.parametrize("zone", [0, 1, 12])
def test_one_set_of_weights_finds_a_noiseless_preamble_in_every_cell(name, zone):
    cell = prach.Cell(name, standard.SPACINGS[standard.FORMATS[name][0]][-1], 17, zone)
    place = 2 * cell.bandwidth, -cell.bandwidth / 3
    method = "greedy" if zone == 0 and name in "12" else "unfolded"  # 64 long roots are slow
    found = prach.detect(cell, prach.demodulate(cell, prach.waveform(cell, 41, *place), *place), method)
    assert found.active.nonzero().tolist() == [[0, 41]] and abs(found.delay[0, 41]) * cell.bandwidth < 0.1


@pytest.mark.parametrize(
    "cell", [B4, FORMAT_0, prach.Cell(0, None, 22, 1), prach.Cell(2, None, 5, 3), prach.Cell("C0", 15e3, 9, 12)]
)
def test_a_strong_device_at_a_large_offset_is_measured_and_brings_no_other(cell):
    reach = 0.4 * cell.spacing
    sent = prach.simulate(cell, prach.Traffic(1, 20, channel="awgn", offset=(-reach, reach)), 12)
    found = prach.detect(cell, sent.grid)
    assert found.active.equal(sent.active) and found.delay[~sent.active].isnan().all()
    assert (found.delay - sent.delay)[sent.active].abs().max() * cell.bandwidth < 0.5
    if cell.roots != [1]:  # on which an offset is hardly different from a delay
        assert (found.offset - sent.offset)[sent.active].abs().max() < 0.02 * cell.spacing
    assert found.snr_db[sent.active].median() == pytest.approx(20, abs=2)


def test_a_correlator_takes_an_offsets_leakage_for_preambles():
    assert mistakes(FORMAT_0, prach.Traffic(1, 10, offset=400), 12, "correlator")[1] > 12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cell", "gains"), [(prach.Cell("A1", 30e3, 3, 6), [1]), (FORMAT_0, [1, 30, 0])])
def test_false_alarm_is_the_rate_on_noise_whatever_each_antennas_gain(cell, gains, method):
    count = 120 if method == "unfolded" else 400
    noise = prach.simulate(cell, prach.Traffic(0, antennas=len(gains)), count).grid * torch.tensor(gains)
    assert 0.08 < prach.detect(cell, noise, method, false_alarm=0.2).active.any(1).float().mean() < 0.25


@pytest.mark.parametrize("title", STANDARD)
def test_the_standards_tests_are_met(title):
    (row,) = measure(STANDARD[title], 40, ["unfolded"])
    assert (row["miss_rate"].value or 0) <= 1 / 40 and (row["false_preambles"].value or 0) <= 2 / 40


def test_under_load_the_network_is_far_ahead():
    unfolded, greedy, correlator = measure(LOADED.but(devices=16), 16)
    assert (unfolded["miss_rate"].value or 0) < 0.03 < greedy["miss_rate"].value < 0.5 < correlator["miss_rate"].value
    assert (unfolded["false_preambles"].value or 0) < 0.3


@pytest.mark.parametrize(("cell", "snr_db"), [(B4, -9.9), (FORMAT_0, -6.6)])
def test_unequal_powers_hide_few(cell, snr_db):
    assert sum(mistakes(cell, prach.Traffic(8, (snr_db, snr_db + 20)), 12)) <= 4


@pytest.mark.parametrize("method", METHODS)
def test_the_result_depends_on_neither_the_units_nor_the_other_occasions(method):
    grid = prach.simulate(B4, prach.Traffic(3, -3), 3).grid.to(torch.complex128)
    grid[2] = 0
    found = prach.detect(B4, grid, method)
    assert found.active[:2].any(1).all() and not found.active[2].any()
    for scale in (1e-200, 1e200):
        scaled = prach.detect(B4, (scale * grid[1:2]).numpy(), method)
        torch.testing.assert_close(scaled.snr_db, found.snr_db[1:2], equal_nan=True, atol=0.1, rtol=0)


def test_spurs_and_a_tone_are_not_reported_but_a_wider_range_shows_them():
    noise = prach.simulate(FORMAT_0, prach.Traffic(0, antennas=1), 1).grid
    preambles = torch.from_numpy(FORMAT_0.preambles())[:, None, :, None]
    grid = noise + 300 * (preambles[7] + 0.01 * preambles[30])
    assert prach.detect(FORMAT_0, grid).active.nonzero()[:, 1].tolist() == [7]
    assert prach.detect(FORMAT_0, grid, dynamic_range_db=45).active.nonzero()[:, 1].tolist() == [7, 30]
    grid[:, :, 400] += 2000
    assert prach.detect(FORMAT_0, grid).active.nonzero()[:, 1].tolist() == [7]


def test_another_cells_preambles_are_unexplained():
    sent = prach.simulate(prach.Cell("B4", 30e3, 60, 14), prach.Traffic(2, 10), 16)
    found = prach.detect(B4, sent.grid)
    assert found.active.sum() <= 2 and found.unexplained.min() > 0.8


def test_the_low_rank_step_is_the_dense_one_if_few_columns_have_power():
    frames = aligned_frames(B4, [cancelled(B4, prach.simulate(B4, prach.Traffic(3), 1).grid[0])])
    state = prach.Network().start(frames.to(torch.complex64), None)
    state = replace(state, powers=5.0 * (torch.arange(state.powers.numel()) % 150 == 0).view_as(state.powers))
    for fast, dense in zip(WhiteningStep.low_rank(state), WhiteningStep.dense(state), strict=True):
        torch.testing.assert_close(fast, dense, rtol=1e-3, atol=1e-3)


def test_the_framework_trains_the_network_on_its_own_source(tmp_path):
    start = prach.Network(layers=2)
    options = {"output": tmp_path, "report": None, "validation": {"batches": 2}, "loss": {"activity": 1.0}}
    batch = training.draw(np.random.default_rng(3))
    trained = unfold.train(start, lambda rng: batch, 20, **options)
    assert trained.layer.denoiser.networks[0].to_factor.any()
    stored = unfold.load_detector(start, checkpoint=tmp_path / "best.safetensors")
    grid = prach.simulate(B4, prach.Traffic(2), 2).grid
    np.testing.assert_array_equal(*(prach.detect(B4, grid, each).delay for each in (trained, stored)))
    with pytest.raises(unfold.InputError, match="source must return Frames"):
        unfold.train(start, lambda rng: None, 1, output=tmp_path / "other", report=None)
