"""The PRACH signal: preambles, waveforms, the simulator, and the dictionary's fast products."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

import unfold
from unfold import prach
from unfold.prach import standard
from unfold.prach.dictionary import dictionary_of
from unfold.prach.ofdm import Placement
from unfold.prach.simulation import draw_devices, received_grid, received_samples

B4 = prach.Cell("B4", 30e3, 0, 14)


@st.composite
def cells(draw, formats=tuple(standard.FORMATS)):
    name = draw(st.sampled_from(formats))
    length = standard.FORMATS[name][0]
    spacing = draw(st.sampled_from(standard.SPACINGS[length]))
    return prach.Cell(name, spacing, draw(st.integers(0, length - 2)), draw(st.integers(0, 15)))


def test_the_tables_hold_every_root_once_and_the_standards_landmarks():
    for length, roots in standard.ROOTS.items():
        assert sorted(roots) == list(range(1, length))
    assert [prach.Cell(0, root_index=index, zero_correlation_zone=1).roots for index in (0, 22)] == [[129], [1]]
    assert prach.Cell("A1", 15e3, 137, 15).roots[:3] == [70, 1, 138]
    assert (B4.window, B4.shifts, len(B4.roots)) == (46, 3, 22)
    assert B4.duration * 30.72e6 == pytest.approx(468 + 12 * 1024)
    assert prach.Cell(0).duration * 30.72e6 == pytest.approx(3168 + 24576)


@given(cells(), st.integers(0, 63))
def test_a_preamble_is_the_dft_of_its_shifted_root(cell, number):
    root, n = cell.roots[number // cell.shifts], np.arange(cell.length)
    sequence = np.roll(np.exp(-1j * np.pi * root * n * (n + 1) / cell.length), -cell.window * (number % cell.shifts))
    np.testing.assert_allclose(cell.preambles()[number], np.fft.fft(sequence) / cell.length**0.5, atol=1e-7)


def test_the_waveform_is_a_prefix_and_the_repeated_symbol():
    spectrum = np.zeros(1024, complex)
    spectrum[np.arange(139) - 137] = B4.preambles()[5] / 139**0.5
    symbol = np.fft.ifft(spectrum, norm="forward")
    expected = np.concatenate([np.zeros(16), symbol[-468:], np.tile(symbol, 12)])
    np.testing.assert_allclose(prach.waveform(B4, 5, 30.72e6, -137 * 30e3, 16 / 30.72e6), expected, atol=1e-7)


@given(cells(), st.floats(1.3, 6), st.floats(0, 1), st.floats(0, 1e-5))
def test_demodulation_undoes_the_waveform_at_any_rate(cell, oversampling, position, start):
    rate = oversampling * cell.bandwidth
    place = rate, position * (rate - cell.bandwidth) - rate / 2, start
    grid = prach.demodulate(cell, prach.waveform(cell, 9, *place), *place).numpy()
    assert grid.shape == (1, cell.repeats, cell.length, 1)
    assert np.mean(abs(grid[0, :, :, 0] * cell.length**0.5 - cell.preambles()[9]) ** 2) < 0.01


def test_a_simulated_recording_demodulates_to_the_simulated_grid():
    traffic, place = prach.Traffic(3, 30, offset=(-9e3, 9e3)), Placement(B4, 7.68e6, -2.0123e6, 1.01e-4, 5e-4)
    pieces, sent = zip(*received_samples(place, traffic, 3, np.random.default_rng(0)), strict=True)
    grids = prach.demodulate(B4, np.concatenate(pieces), place.sample_rate, place.frequency, place.start, place.period)
    assert len(grids) == 3
    for grid, devices in zip(grids.numpy(), sent[1:], strict=True):
        assert np.mean(abs(grid - received_grid(B4, devices, np.random.default_rng(1))) ** 2) < 3  # 2 from the noise


@pytest.mark.parametrize("channel", standard.CHANNELS)
def test_the_snr_is_that_of_one_subcarrier_antenna_and_repeat(channel):
    sent = prach.simulate(B4, prach.Traffic(4, 3, channel=channel), 100)
    assert sent.grid.abs().square().mean() == pytest.approx(1 + 4 * 10**0.3, rel=0.08)
    assert (sent.active.sum(1) == 4).all() and 7e-6 < sent.delay.max() <= 8e-6 and sent.offset.abs().max() <= 400


def test_the_fading_has_jakes_autocorrelation():
    cell = prach.Cell(2)
    shifts = draw_devices(cell, prach.Traffic(offset=0, doppler=200), np.random.default_rng(0)).shift[0]
    lags = np.linspace(0, cell.duration, 9)
    np.testing.assert_allclose(
        np.cos(2 * np.pi * np.outer(lags, shifts)).mean(1), j0(2 * np.pi * 200 * lags), atol=1e-3
    )


@given(cells(("A1", "C0")))
def test_the_fast_products_are_those_of_the_dictionarys_matrix(cell):
    dictionary, generator = dictionary_of(cell), torch.Generator().manual_seed(0)
    rows = dictionary.columns(torch.arange(64)[:, None], dictionary.delays).flatten(0, 1)
    powers, y = torch.rand(1, *dictionary.index.shape, generator=generator) ** 8, rows[:2] + rows[-2:]
    covariance = dictionary.covariance(powers)
    close = {"rtol": 1e-3, "atol": 1e-3}
    torch.testing.assert_close(covariance[0], (rows.T * powers.flatten()) @ rows.conj(), **close)
    quadratic = ((rows.conj() @ covariance[0]) * rows).sum(1).real
    torch.testing.assert_close(dictionary.quadratic(covariance).flatten(), quadratic, **close)
    torch.testing.assert_close(dictionary.levels(y).flatten(), (y @ rows.mH).abs().square().mean(0), **close)
    assert dictionary.delays.min() >= -0.5 and dictionary.delays.max() < cell.window - 0.5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: prach.Cell(3), "format 3"),
        (lambda: prach.Cell("B5", 30e3), "unknown format"),
        (lambda: prach.Cell("B4"), "spacing"),
        (lambda: prach.Cell("B4", 480e3), "480000"),
        (lambda: prach.Cell(0, 15e3), "1250"),
        (lambda: prach.Cell(0, restricted_set="type_a"), "restricted_set=type_a"),
        (lambda: prach.Cell("B4", 30e3, 138), "root_index must be at most 137"),
        (lambda: prach.Cell(0, zero_correlation_zone=16), "zero_correlation_zone"),
        (lambda: prach.Traffic(65), "devices"),
        (lambda: prach.Traffic(snr_db=(3, 1)), "snr_db"),
        (lambda: prach.simulate(B4, prach.Traffic(delay=1e-3), 1), "within the prefix"),
        (lambda: prach.demodulate(B4, np.ones(20000, complex), 30.72e6, 12e6), "outside the recording"),
        (lambda: prach.demodulate(B4, np.ones(12000, complex), 30.72e6, 0), "too short"),
        (lambda: prach.demodulate(B4, np.ones(20000), 30.72e6, 0), "complex"),
        (lambda: prach.demodulate(B4, np.ones((2, 20000), complex), 30.72e6, 0), "time × antennas"),
        (lambda: prach.demodulate(B4, np.full(20000, np.nan, complex), 30.72e6, 0), "NaN"),
        (lambda: prach.demodulate(B4, np.ones(20000, complex), 30.72e6, 0, period=1e-4), "period"),
        (lambda: prach.detect(B4, np.ones((1, 4, 139, 2), complex)), "12 × 139"),
        (lambda: prach.detect(B4, np.ones((1, 12, 139, 2), complex), "best"), "unknown method"),
        (lambda: prach.detect(B4, np.ones((1, 12, 139, 2), complex), false_alarm=0), "false_alarm"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(make, cause):
    with pytest.raises(unfold.InputError, match=cause):
        make()
