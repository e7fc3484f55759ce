"""Metrics, intervals, thresholds, floors and operation counts, against values worked out another way."""

import math

import numpy as np
import pytest
import torch
from helpers import frames_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammainc, gammaincc

import unfold
from unfold.evaluation.counting import DETAILED_BLOCKS
from unfold.evaluation.floors import genie_floors
from unfold.evaluation.intervals import Moments
from unfold.evaluation.thresholds import best_threshold
from unfold.evaluation.totals import Totals
from unfold.studies.complexity import efficiency, multiplications


def test_metrics_on_a_worked_example():
    frames = frames_of("small", 1, devices=10, active=4, sequences=4, subcarriers=1)
    sending, silent = frames.active[0].nonzero()[:, 0], (~frames.active[0]).nonzero()[:, 0]
    score, index = frames.active.double(), frames.index.clone()
    score[0, sending[0]], score[0, silent[:2]] = 0, 1
    index[0, sending[1], 0] ^= 3
    rates = unfold.measure(frames, unfold.Detection.joint(score, 0.5, index, frames.signal * 0.9))
    expected = {"ader": 0.3, "ber": (3 * 4 + 2) / (6 * 4), "nmse": 0.01, "miss_rate": 1 / 4, "false_alarm_rate": 2 / 6}
    assert {key: rates[key] for key in expected} == pytest.approx(expected)


def clustered_errors(rng, codebooks, rate):
    """Errors come in bursts within a frame, at a rate that varies from codebook to codebook."""
    bursts = rng.poisson(rate * 3200 / 4 * rng.gamma(3, 1 / 3, codebooks))
    return bursts + rng.poisson(3 * bursts)


@pytest.mark.parametrize(("codebooks", "rate"), [(16, 1e-2), (60, 2e-3), (100, 4e-4)])
def test_intervals_cover_clustered_errors(codebooks, rate):
    rng, covered, naive = np.random.default_rng(0), 0, 0
    for _ in range(1000):
        errors, moments = clustered_errors(rng, codebooks, rate), Moments(2)
        moments.add(np.stack([errors, np.full(codebooks, 3200)], 1))
        found = moments.rate(0, 1, event=1)
        covered += found.low <= rate <= found.high
        naive += abs(found.value - rate) <= 1.96 * math.sqrt(found.value / (3200 * codebooks))
    assert 930 <= covered <= 975
    assert naive < 700


def test_paired_intervals_cover_and_gain_from_pairing():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        errors, moments, size = clustered_errors(rng, 40, 1e-2), Moments(4), np.full(40, 3200)
        moments.add(np.stack([rng.binomial(errors, 0.6), size, errors, size], 1))
        ratio, alone = moments.paired_ratio((0, 1), (2, 3)), moments.rate(0, 1, event=1)
        covered += ratio.low <= 0.6 <= ratio.high
        assert ratio.high / ratio.low < alone.high / alone.low
    assert 925 <= covered <= 975


def test_equal_counts_in_every_cluster_still_leave_doubt():
    totals = Totals(1)
    one_miss = [1, 100, 0.1, 1, 0.3, 1, 1, 10, 0, 90, 1, 100, 20, 1]
    totals.add_clusters(np.array([one_miss] * 8), 8, 1)
    for metric in ("ader", "ber", "miss_rate"):
        rate = totals.rate(0, metric)
        assert rate.low < 0.7 * rate.value and rate.high > 1.5 * rate.value


def test_no_errors_give_a_bound_with_its_assumption():
    moments = Moments(2)
    moments.add(np.array([[0, 90.0]] * 3))
    found = moments.rate(0, 1)
    assert found.value is None and found.high == pytest.approx(3 / 270, rel=0.01)
    assert f"{found:.1e}" == "no errors in 270 decisions: below 1.1e-02 if errors are independent"


@pytest.mark.parametrize("codebooks", [1, 2, 8, 40])
@pytest.mark.parametrize("bunch", [1, 3, 8])
@pytest.mark.parametrize("errors", [1, 4, 12, 40, 300])
def test_rates_and_ratios_are_covered_from_one_error_up(codebooks, bunch, errors):
    """Two detectors share most of their errors, which come in geometric bunches, on codebooks that differ by 15%."""
    rng, rates, ratios = np.random.default_rng(errors), [], []
    for _ in range(400):
        mean = errors / bunch / codebooks / 32 * rng.gamma(44, 1 / 44, (codebooks, 1))
        starts = rng.poisson(mean * np.array([0.8, 0.2, 0.7])[:, None, None], (3, codebooks, 32))
        shared, first, second = starts + rng.negative_binomial(np.maximum(starts, 1), 1 / bunch) * (starts > 0)
        frames = np.stack([shared + first, np.full_like(first, 100), shared + second, np.full_like(first, 100)], 2)
        moments = Moments(4)
        moments.add(frames.sum(1))
        if codebooks <= DETAILED_BLOCKS:
            moments.by_frame, flat = Moments(4), frames.reshape(-1, 4)
            vars(moments.by_frame).update(clusters=len(flat), sums=flat.sum(0), products=flat.T @ flat)
        if frames[..., 0].any():
            rate = moments.rate(0, 1, event=1)
            rates.append(rate.low <= errors / codebooks / 3200 <= rate.high)
        if frames[..., ::2].any():
            ratio = moments.paired_ratio((0, 1), (2, 3))
            ratios.append(ratio.low <= 1 / 1.5 <= ratio.high and ratio.low < ratio.high)
    assert np.mean(rates) >= 0.93 and np.mean(ratios) >= 0.93


def test_a_short_run_has_a_useful_interval():
    (row,) = unfold.evaluate("ae_released", unfold.load_scenario("large", length=16), 64, floors=False).rows
    assert row["misses"] + row["false_alarms"] == 39 and row["ader_high"] < 6 * row["ader_low"]


def test_equal_detectors_have_a_ratio_of_some_width():
    _, row = unfold.evaluate({"one": "somp", "same": "somp"}, "large", 32, floors=False).rows
    assert row["ader_ratio"] == 1 and row["ader_ratio_low"] < 0.98 and row["ader_ratio_high"] > 1.02


@given(st.lists(st.tuples(st.floats(0, 1, width=32), st.booleans()), min_size=1, max_size=30))
def test_the_best_threshold_is_the_best(cases):
    score, active = (torch.tensor(part) for part in zip(*cases, strict=True))
    errors = [int(((score > threshold) != active).sum()) for threshold in (best_threshold(score, active), -1, *score)]
    assert errors[0] == min(errors)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_false_alarm_target_is_met(labelled):
    generator = torch.Generator().manual_seed(0)
    score = torch.rand(200_000, generator=generator) ** 4
    active = torch.rand(200_000, generator=generator) < score
    threshold = unfold.threshold_for_false_alarms(score, 0.02, active if labelled else None)
    assert (score[~active] > threshold).double().mean() == pytest.approx(0.02, rel=0.05)


def test_floors_match_the_closed_forms_for_one_path():
    scenario = unfold.load_scenario("small", antennas=1, subcarriers=1, paths_min=1, paths_max=1)
    snr = 1 / scenario.nominal_noise_var
    level = (math.log(9) + math.log1p(2 * snr)) * (1 + 1 / (2 * snr))
    floors = genie_floors(scenario)
    assert floors["ader"].value == pytest.approx(
        0.9 * math.exp(-level) - 0.1 * math.expm1(-level / (1 + 2 * snr)), rel=0.03
    )
    assert floors["ber"].value == pytest.approx((1 - math.sqrt(snr / (2 + snr))) / 2, rel=0.02)
    assert genie_floors(unfold.load_scenario("mobile")) == {}


@pytest.mark.parametrize("antennas", [1, 8])
def test_the_rayleigh_floor_is_the_energy_detectors_error(antennas):
    scenario = unfold.load_scenario("large", channel="rayleigh", antennas=antennas, sequences=1, snr_db=0)
    snr = 1 / scenario.nominal_noise_var
    level = (math.log(9) + antennas * math.log1p(snr)) * (1 + 1 / snr)
    ((name, floor),) = genie_floors(scenario).items()
    expected = 0.9 * gammaincc(antennas, level) + 0.1 * gammainc(antennas, level / (1 + snr))
    assert name == "ader" and floor.value == pytest.approx(expected, rel=0.03)


def test_table_one():
    small, large = unfold.load_scenario("small"), unfold.load_scenario("large")
    assert multiplications("stf", small) == 200 * (
        4 * 200 * 25 * 32 + 7.25 * 6400 + 1.25 * 400 * 32 + 0.75 * 400 * 32**2
    )
    assert multiplications("ae", large) == 200 * (4 * 6400 * 30 + 7.75 * 6400 + 2 * 6400)
    assert multiplications("somp", large) == 10 * 6400 * 30 + 3025 + 60 * 385 + 1920 * 55
    assert efficiency(1e-2, 1e8) == 0.25


def test_stf_released_gives_figure_six():
    rates = []
    for seed in range(8):
        frames = frames_of("small", 32, seed)
        rates.append(unfold.measure(frames, unfold.load_detector("stf_released")(frames)))
    for name, published, tolerance in (("ader", 3.1e-3, 0.35), ("ber", 0.039, 0.3), ("nmse", 0.025, 0.15)):
        assert np.mean([rate[name] for rate in rates]) == pytest.approx(published, rel=tolerance)
