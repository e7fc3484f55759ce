"""The UAV's cell, and the link budget."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.link import Channel, Multipath
from unfold.link.budget import ENVIRONMENTS
from unfold.training.data import Synthetic


def draw_placement(scenario, count=200_000):
    return scenario.draw_placement(np.random.default_rng(0), (count,))


def compute_snr_db(scenario, placement):
    return 10 * np.log10(placement.gain / scenario.length / scenario.nominal_noise_var)


@pytest.mark.parametrize("active", [1, 10, 20])
@pytest.mark.parametrize("channel", ["uniform", "steep"])
def test_a_budgets_snr_is_that_of_each_device(active, channel):
    scenario = unfold.load_scenario("large", active=active, channel=channel, link={"distance_m": 500})
    frames = unfold.simulate(scenario, 256)
    device_power = frames.signal.abs().square().sum(1).mean() / active / scenario.length
    assert 10 * math.log10(device_power / frames.noise_var.mean()) == pytest.approx(17.84, abs=0.3)


def test_full_power_follows_the_position_and_the_line_of_sight():
    scenario = unfold.load_scenario("uav", link={"target_snr_db": None, "environment": "urban"})
    placement = draw_placement(scenario)
    cosine = np.hypot(placement.along, placement.across)
    slant = 100 / np.sqrt(1 - cosine**2)
    assert np.quantile((slant * cosine / 500) ** 2, [0.1, 0.5, 1]) == pytest.approx([0.1, 0.5, 1], abs=0.01)
    loss = 20 * np.log10(4 * np.pi * slant / 0.3) + np.where(placement.line_of_sight, 1, 20)
    np.testing.assert_allclose(compute_snr_db(scenario, placement), 14 - loss + 174 - 70, atol=1e-6)
    elevation = np.degrees(np.arccos(cosine))
    probability = 1 / (1 + 9.61 * np.exp(-0.16 * (elevation - 9.61)))
    for band in (elevation < 15, elevation > 25):
        assert placement.line_of_sight[band].mean() == pytest.approx(probability[band].mean(), abs=0.01)


def test_power_control_aims_at_the_target_up_to_full_power():
    ample = unfold.load_scenario("uav", link={"power_dbm": 60, "target_snr_db": 7, "control_error_db": 3})
    snr_db = compute_snr_db(ample, draw_placement(ample))
    assert (snr_db.mean(), snr_db.std()) == pytest.approx((7, 3), abs=0.03)
    limited = ample.change(link={"power_dbm": 0})
    full = limited.change(link={"target_snr_db": None})
    expected = np.minimum(snr_db, compute_snr_db(full, draw_placement(full)))
    np.testing.assert_allclose(compute_snr_db(limited, draw_placement(limited)), expected, atol=1e-6)


@given(st.floats(100, 1000), st.sampled_from([None, 0, 20]), st.floats(0, 4), st.sampled_from(sorted(ENVIRONMENTS)))
def test_the_gains_have_a_mean_of_one(height_m, target_snr_db, control_error_db, environment):
    link = {"height_m": height_m, "target_snr_db": target_snr_db, "control_error_db": control_error_db}
    gain = draw_placement(unfold.load_scenario("uav", link=link | {"environment": environment}), 50_000).gain
    assert gain.mean() == pytest.approx(1, abs=5 * gain.std() / gain.size**0.5 + 1e-3)


def test_only_a_line_of_sight_is_rician():
    for environment, expected_variance in (([0, 0, 0, 1], 21 / 121), ([0, 0, 200, 0], 1)):
        link = {"environment": environment, "control_error_db": 0}
        frames = unfold.simulate(unfold.load_scenario("uav", antennas=1, sequences=1, link=link), 2000)
        channel_power = frames.signal[frames.active].abs().square()
        assert channel_power.mean() == pytest.approx(1, abs=0.03)
        assert channel_power.var() == pytest.approx(expected_variance, rel=0.08)


def test_known_gains_angles_and_doppler_shifts_belong_to_one_position():
    options = {"devices": 1, "active": 1, "sequences": 1, "rician_factor_db": 100, "known_gains": True, "array_rows": 4}
    link = {"environment": [0, 0, 0, 1], "target_snr_db": None, "power_dbm": 100}
    scenario = unfold.load_scenario("uav", speed_kmh=180, link=link, **options)
    frames = unfold.simulate(scenario, 64)
    y = frames.y / frames.codebook
    along, across = ((y[:, 0, element] / y[:, 0, 0]).angle() / math.pi for element in (1, 8))
    doppler_hz = (y[:, 1, 0] / y[:, 0, 0]).angle() / (2 * math.pi) * 1e7 / 544
    torch.testing.assert_close(doppler_hz, 50 / 0.3 * along, atol=0.1, rtol=0)
    gain_below = frames.gains[:, 0] / (1 - along**2 - across**2)  # free-space loss grows with the slant range squared
    torch.testing.assert_close(gain_below, gain_below.mean().expand(64), rtol=0.01, atol=0)


def test_spreading_in_frequency_shortens_the_time_that_motion_acts():
    def compute_distortion(spread):
        frames = unfold.simulate(
            unfold.load_scenario("uav", speed_kmh=180, spread=spread, link={"target_snr_db": 30}), 8
        )
        return (frames.y - frames.codebook @ frames.signal).norm() / frames.y.norm()

    assert compute_distortion(4) < 0.6 * compute_distortion(1)


def test_every_key_can_be_swept_and_mixed():
    scenario = unfold.load_scenario("uav", devices=20, active=3, length=12, antennas=4)
    changes = {"height_m": 900, "radius_m": 50, "power_dbm": -20, "environment": [1, 30, 60, 0.1]}
    changes = {
        f"link.{key}": value for key, value in (changes | {"target_snr_db": None, "control_error_db": 6}).items()
    }
    rows = unfold.evaluate("somp", scenario, 8, points=[{}, *({key: value} for key, value in changes.items())]).rows
    assert len({row["nmse"] for row in rows}) == len(changes) + 1
    mixed = Synthetic(scenario, [{key: [value] for key, value in changes.items()}], 1, None, 0)
    assert mixed.scenario_for("train", 0) == scenario.change(**changes)


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        ("large", {"channel": "uav"}, "needs link.radius_m"),
        ("large", {"link": {"target_snr_db": 5}}, "need link.radius_m"),
        ("uav", {"link": {"distance_m": 50}}, "link.distance_m has no effect"),
        ("uav", {"link": {"environment": [1, 2, 3]}}, "LoS loss in dB"),
        ("uav", {"link": {"radius": 3}}, "did you mean 'radius_m'"),
    ],
)
def test_bad_cells_are_refused(scenario, settings, message):
    with pytest.raises(unfold.InputError, match=message):
        unfold.load_scenario(scenario, **settings)


class Forwarding(Multipath):
    def __call__(self, scenario, rng, count):
        return super().__call__(scenario, rng, count)


class Unchecked(Channel):
    def check(self, scenario):
        pass


@pytest.mark.parametrize(("channel", "spread"), [(Forwarding(speed_kmh=180), 1), (Forwarding(), 4), (Unchecked(), 4)])
def test_a_static_subclass_refuses_motion_and_spreading(channel, spread):
    with pytest.raises(unfold.InputError, match="cannot have speed_kmh or spread"):
        unfold.simulate(unfold.load_scenario("large", length=32, channel=channel, spread=spread), 1)
