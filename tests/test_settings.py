"""The settings of the unfolded detectors: options, profiles, slopes and exported values."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_identical, errors, frames_of, home_scenario, tiny_frames
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.detectors.amp.settings import Setting

NAMES = ["stf_unfolded", "ae_unfolded"]


def export_values(detector, directory):
    unfold.save_detector(detector, directory / "values.npz")
    return dict(np.load(directory / "values.npz"))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("options", [{"threshold": 0.5}, {"damping": 0.3}, {"damping": 0.0}, {"log_odds_scale": 3.0}])
def test_a_given_value_is_the_value_in_effect(tmp_path, name, options):
    ((key, value),), shipped = options.items(), export_values(unfold.load_detector(name), tmp_path)
    unfold.save_detector(unfold.load_detector(name, **options), tmp_path / "saved.safetensors")
    values = export_values(unfold.load_detector(name, checkpoint=tmp_path / "saved.safetensors"), tmp_path)
    np.testing.assert_allclose(values[key], value, rtol=1e-6)
    assert not values.get(f"{key}_slope", np.zeros(1)).any()
    assert np.array_equal(values["onsager_scale"], shipped["onsager_scale"])


@pytest.mark.parametrize("name", ["ae_released", "ae_unfolded", "stf_paper", "mmv_amp"])
def test_a_list_gives_one_value_to_each_layer(name):
    frames = tiny_frames(name, antennas=3)

    def load_with_damping(damping):
        return unfold.load_detector(name, checkpoint="untrained", layers=3, damping=damping)

    listed, constant = (unfold.trace(load_with_damping(damping), frames) for damping in ([0.25, 0.25, 0.8], 0.25))
    assert_identical(listed[1], constant[1])
    assert not listed[2].estimate.equal(constant[2].estimate)
    torch.testing.assert_close(
        load_with_damping([0.25, 0.25, 0.8])(frames).estimate, listed[2].estimate, rtol=1e-3, atol=1e-4
    )
    with pytest.raises(unfold.InputError, match="damping lists 2 values for 3 layers"):
        load_with_damping([0.1, 0.2])


def test_neighbour_weights_can_be_listed_for_each_layer(tmp_path):
    weights = [[1.0, 0.5], [1.0, 0.0], [0.25, 1.0]]
    detector = unfold.load_detector("ae_unfolded", checkpoint="untrained", layers=3, neighbour_weights=weights)
    assert export_values(detector, tmp_path)["neighbour_weights"].tolist() == weights


@pytest.mark.parametrize("kernels", ["0", "1"])
def test_a_frame_that_stops_early_takes_the_last_threshold(monkeypatch, kernels):
    monkeypatch.setenv("UNFOLD_KERNELS", kernels)
    detection = unfold.load_detector("stf_released", threshold=[1.0] * 199 + [0.5])(tiny_frames("stf", length=30))
    assert detection.iterations.max() < 200 and detection.active.any()


@pytest.mark.parametrize("family", ["stf", "ae"])
@pytest.mark.parametrize("profile", ["paper", "released"])
@pytest.mark.parametrize("mode", ["exact", "fast"])
def test_an_untrained_network_is_its_profiles_original(family, profile, mode):
    frames = frames_of(home_scenario(family), 2)
    unfolded = unfold.load_detector(f"{family}_unfolded", mode, "untrained", profile=profile)
    original = unfold.load_detector(f"{family}_{profile}", mode, layers=unfolded.layers)
    assert_identical(unfolded(frames), original(frames))


def test_a_checkpoint_and_a_table_name_their_profile(cli):
    link = "scenario.devices=20 scenario.active=3 scenario.length=12 scenario.antennas=8"
    brief = "trainer.max_steps=1 validation.batches=1"
    cli(f"train detector=ae_unfolded detector.profile=released {link} {brief} output=run")
    detector = unfold.load_detector("ae_unfolded", checkpoint="run/last.safetensors")
    unfold.save_detector(detector, "values.mat")
    assert scipy.io.loadmat("values.mat")["profile"].item() == "released" and detector.decision == "peak_sum"
    with pytest.raises(unfold.InputError, match="trained with profile=paper, not released"):
        unfold.load_detector("ae_unfolded", profile="released")
    with pytest.raises(unfold.InputError, match="trained with profile=released, not paper"):
        unfold.load_detector(unfold.load_detector("ae_unfolded"), checkpoint="run/last.safetensors")


@pytest.mark.parametrize("name", NAMES)
def test_exported_values_and_slopes_give_each_frames_setting(tmp_path, name):
    """By the formulas of docs/files.md."""
    detector, frames, states = unfold.load_detector(name), tiny_frames(name), []
    values = export_values(detector, tmp_path)
    detector.layer.register_forward_pre_hook(lambda _, arguments: states.append(arguments[0]))
    detector(frames)
    state = states[0]
    amplitude = (state.y.abs().square().mean((1, 2)) / state.noise_var.flatten()).sqrt().numpy()
    features = 0.3 * np.log([[12 / 40 * 8, 12 / 25, state.y.shape[2] / 32, 2 / 2, each / 3] for each in amplitude])
    fraction = (values["variance_scale"][2] - 0.4) / 2.1
    expected = 0.4 + 2.1 / (1 + (1 / fraction - 1) * np.exp(-2 * features @ values["variance_scale_slope"]))
    np.testing.assert_allclose(detector.layer.step.variance_scale(2, state.y, state.features).flatten(), expected, 1e-4)
    assert values["variance_scale_slope"].any() and values["activity_cap"][0] < 1


@given(st.sampled_from([0.0, 0.1, 0.9]), st.floats(1e-4, 0.9999))
def test_the_last_value_can_be_assigned(start, value):
    setting = Setting("threshold", start, 3)
    setting.assign_last(value)
    assert setting.schedule(3) == pytest.approx([start, start, value], rel=2e-3)


@pytest.mark.parametrize("change", [{"length": 200}, {"length": 100, "sequences": 1}, {"devices": 10, "active": 2}])
def test_long_sequences_bring_no_false_alarms(change):
    frames = frames_of("large", 16, seed=3, **change)
    assert (
        errors(unfold.load_detector("ae_unfolded"), frames) <= errors(unfold.load_detector("ae_released"), frames) + 2
    )


def test_a_threshold_can_be_fitted_far_below_float32s_epsilon():
    setting = Setting("threshold", 0.7, 1)
    setting.assign_last(1e-15)
    assert setting.schedule(1) == pytest.approx([1e-15], rel=1e-4, abs=0)
