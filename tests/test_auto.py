"""`auto`, and the channel_kind that lets the structured detectors work on any channel."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, assert_identical, frames_of, home_scenario, read_csv, tiny_frames
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.catalogue import configure_detector
from unfold.detectors.structured import bases, channel_kind, profiles
from unfold.evaluation.thresholds import best_threshold, decision_scores

SHORT = {"length": 14}


def ader(detector, frames, tuned_on=None):
    found = detector(frames)
    if tuned_on is not None:
        found = found.at_threshold(best_threshold(*decision_scores(tuned_on, detector(tuned_on))))
    return unfold.measure(frames, found)["ader"]


@pytest.mark.parametrize("name", ["stf_structured", "ae_structured"])
def test_auto_says_which_detector_it_is(cli, name):
    frames = frames_of(home_scenario(name), 2)
    unfold.save_frames(frames, "frames.npz")
    assert cli("detect detector=auto input=frames.npz").err.count(f"auto chose {name}") == 1
    assert_identical(unfold.load_detector("auto")(frames), unfold.load_detector(name)(frames))


def test_auto_is_trained_and_takes_either_members_checkpoint(cli):
    sizes = "trainer.max_steps=2 validation.batches=1 data.batch=2"
    cli(f"train {TINY} experiment=finetune detector=auto {sizes} output=run")
    cli(f"evaluate {TINY} detectors=[auto,run/best.safetensors] frames=2 workers=1 floors=false output=out")
    assert [row["detector"] for row in read_csv("out/results.csv")] == ["auto", "auto (run)"]
    unfold.save_detector(own := unfold.load_detector("ae_structured", checkpoint="untrained"), "ae.safetensors")
    mixed = unfold.load_detector("auto", checkpoint="ae.safetensors")
    assert_identical(mixed(tiny_frames("ae")), own(tiny_frames("ae")))
    assert_identical(mixed(tiny_frames("stf")), unfold.load_detector("stf_structured")(tiny_frames("stf")))


@pytest.mark.parametrize(
    ("scenario", "link", "route"),
    [
        ("large", {}, channel_kind.LEARNED),
        ("large", {"channel": "rayleigh"}, channel_kind.FLAT),
        ("cell_free", {}, channel_kind.SHAPED + bases.ANTENNAS),
        ("large", {"channel": "dft_bins", "antennas": 16, "snr_db": 20}, channel_kind.SHAPED + bases.LINEAR),
        ("small", {}, channel_kind.LEARNED),
        ("small", {"independent_subcarriers": True, "subframes": 1}, channel_kind.FLAT),
    ],
)
def test_the_channel_kind_finds_the_kind_of_channel(scenario, link, route):
    detector, routes = unfold.load_detector("stf_structured" if scenario == "small" else "ae_structured"), []
    examine = detector.examine
    detector.examine = lambda state: routes.append(found := examine(state)) or found
    detector(frames_of(scenario, 8, **link))
    assert (torch.cat([found.route for found in routes]) == route).sum() >= 6


@pytest.mark.parametrize(
    ("link", "count", "most"),
    [
        ({"channel": "rayleigh", **SHORT}, 256, 0.8),
        ({"channel": "cell_free", **SHORT}, 48, 0.6),
        ({"channel": "rayleigh", "carrier_offset": 0.2, "snr_db": 10, "antennas": 16, **SHORT}, 384, 1),
        ({"channel": "rayleigh", "antennas": 1, "sequences": 1, "length": 40, "snr_db": 20}, 256, 1),
        ({"channel": "dft_bins", "devices": 120, "active": 25, "length": 20, "antennas": 16, "snr_db": 30}, 12, 0.6),
    ],
)
def test_auto_beats_a_tuned_covariance_ml(link, count, most):
    frames, validation = (
        unfold.simulate(unfold.load_scenario("large", **link), count, 0, split) for split in ("test", "validation")
    )
    assert ader(unfold.load_detector("auto"), frames) < most * ader(
        unfold.load_detector("covariance_ml"), frames, validation
    )


@pytest.mark.parametrize("channel", ["rayleigh", "cell_free"])
def test_untrained_it_is_as_good_as_the_classical_detector(channel):
    frames, validation = (frames_of("large", 32, seed, channel=channel, length=10) for seed in (0, 1))
    untrained, classical = unfold.load_detector("auto", checkpoint="untrained"), unfold.load_detector("covariance_ml")
    assert ader(untrained, frames, validation) < ader(classical, frames, validation)


def test_depth_follows_the_frame_and_not_its_batch():
    codebook = frames_of("large", 1, length=20).codebook
    links = [{"active": 4}, {"active": 8}, {"active": 25}, {"channel": "rayleigh"}, {"channel": "cell_free"}]
    parts = [frames_of("large", 2, length=20, codebook=codebook, **link) for link in links]
    mixed = replace(
        parts[0].blind(), y=torch.cat([p.y for p in parts]), noise_var=torch.cat([p.noise_var for p in parts])
    )
    for detector in (unfold.load_detector(name).double() for name in ("ae_structured", "stf_structured")):
        together, alone = detector(mixed), unfold.Detection.cat([detector(frame) for frame in mixed])
        torch.testing.assert_close(vars(together), vars(alone), rtol=1e-6, atol=1e-7)
        assert together.iterations[0] < together.iterations[4]


def test_the_shaped_evidence_equals_a_plain_sum():
    """Two bins, one sequence and one device, summed over every node, hypothesis and pair of levels."""
    state = unfold.load_detector("ae_structured").start(
        frames := frames_of("large", 1, antennas=2, devices=1, active=1, sequences=1),
        unfold.layers.Codebook(frames.codebook, 1, False),
    )
    level, noise = (torch.tensor(pair).double().view(1, 1, 1, 2, 1, 1) for pair in ([9.0, 0.4], [0.02, 0.05]))
    found = profiles.shaped_evidence(state, level, noise)

    table, grid = (
        profiles.shapes(2, level.dtype, level.device),
        profiles.nodes(state.limits.shaped_nodes, level.dtype, level.device),
    )
    levels, total, rejected = np.array(state.limits.levels), 0, 0
    u = noise.view(2, 1).numpy() / (np.exp(state.population.log_power.item() + levels) + noise.view(2, 1).numpy())
    likelihood = u * np.exp((1 - u) * level.view(2, 1).numpy())
    for (z, log_weight), (bins, kind) in itertools.product(
        zip(grid.z, grid.log_weight, strict=True), zip(table.bins, table.kind, strict=True)
    ):
        shape = bins.view(-1, 2).argmax(0)
        offset = (
            levels - state.population.spread.item() * z.item() - table.centre[shape, 0].numpy()
        ) / table.deviation[shape, 0].numpy()
        weights = np.exp(np.maximum(-(offset**2) / 2, -14))
        joint = (
            np.outer(*(weights / weights.sum(1, keepdims=True) * likelihood))
            * math.exp(log_weight)
            * kind.sum().item()
            / 7
        )
        total, rejected = total + joint.sum(), rejected + joint.sum(1) @ u[0]
    assert found.total.item() == pytest.approx(math.log(total)) and found.rejected.flatten()[0] == pytest.approx(
        rejected / total
    )


@given(st.sampled_from([1, 4, 6, 12]), st.data())
def test_every_basis_is_unitary(antennas, data):
    basis, identity = data.draw(st.sampled_from(bases.candidates(antennas))), torch.eye(antennas, dtype=torch.cdouble)
    turned = bases.to_bins(identity, basis)
    torch.testing.assert_close(turned @ turned.mH, identity)
    torch.testing.assert_close(bases.to_antennas(turned, basis), identity)


@pytest.mark.parametrize(("array", "rows"), [("planar", 4), ("distributed", None), ("linear", None)])
def test_the_array_setting_picks_the_basis(array, rows):
    detector, seen = unfold.load_detector("auto", array=array, array_rows=rows), set()
    detector.ae_structured.calibration.register_forward_pre_hook(lambda _, states: seen.add(states[0].basis))
    link = {"planar": {"array_rows": 4}, "distributed": {"channel": "cell_free"}, "linear": {"channel": "cdl_c"}}[array]
    frames = frames_of("large", 4, snr_db=15, **link)
    assert unfold.measure(frames, detector(frames))["nmse"] < 0.03 and seen == {bases.basis_of(array, rows)}


def test_only_the_ratios_of_the_gains_matter():
    frames, detector = tiny_frames("ae", known_gains=True, power_spread_db=10), unfold.load_detector("auto", "exact")
    told = detector(frames).log_odds
    torch.testing.assert_close(detector(replace(frames, gains=frames.gains * 1e-9)).log_odds, told)
    assert not torch.allclose(detector(replace(frames, gains=None)).log_odds, told)


@pytest.mark.parametrize("scenario", ["small", "large", "cell_free"])
def test_frames_that_the_model_does_not_fit_are_flagged(scenario):
    frames, detector = frames_of(scenario, 20), unfold.load_detector("auto")
    assert not detector(frames).misfit.any()
    for factor in (0.05, 20):
        assert detector(replace(frames[:5], noise_var=frames.noise_var[:5] * factor)).misfit.all()
    assert detector(frames_of(scenario, 5, active=95)).misfit.sum() >= 4


def test_nine_in_ten_frames_with_a_wrong_codebook_are_flagged():
    detector, names = unfold.load_detector("auto"), ("small", "large", "cell_free")
    misled = [replace(frames_of(name, 20), codebook=frames_of(name, 1, 1).codebook) for name in names]
    assert sum(int(detector(frames).misfit.sum()) for frames in misled) >= 54


def test_detect_gives_one_notice_of_misfits(cli):
    frames = frames_of("small", 4)
    unfold.save_frames(replace(frames.blind(), codebook=frames.codebook.conj()), "frames.npz")
    assert cli("detect detector=auto input=frames.npz").err.count("does not fit 4 of 4 frames") == 1
    assert np.load("result.npz")["misfit"].all()


@pytest.mark.parametrize("name", ["stf_structured", "ae_structured"])
def test_an_upgrade_keeps_the_old_weights_and_adds_neutral_ones(name):
    old = unfold.load_detector(name, checkpoint="shipped_v1")
    new = configure_detector({"name": name}, "fast", "shipped_v1", upgrade=True)
    added = {key: value for key, value in new.state_dict().items() if key not in old.state_dict()}
    assert type(old) is type(new) and (old.rounds, new.rounds) == (0, 40)
    assert all(torch.equal(new.state_dict()[key], value) for key, value in old.state_dict().items())
    assert not any(value.any() for key, value in added.items() if key.endswith(("hints", "last")))


@pytest.mark.parametrize("name", ["stf_structured", "ae_structured"])
def test_weights_from_before_the_learned_layers_calibration_get_one_that_keeps_their_decisions(name):
    frames, detector = frames_of(home_scenario(name), 8, length=12), unfold.load_detector(name)
    old, calibration = unfold.load_detector(name, checkpoint="shipped_v3"), detector.learned_calibration
    assert old.learned_calibration is None and calibration.network.last.any()
    detector.load_state_dict(old.state_dict())
    calibrated = detector(frames)
    detector.learned_calibration = None
    assert calibrated.active.equal(detector(frames).active)
    torch.testing.assert_close(calibrated.score, detector(frames).score, rtol=0, atol=0.01)


def test_a_config_copied_from_version_1_still_builds(cli):
    Path("old.yaml").write_text(
        "detector: {_target_: unfold.detectors.structured.detectors.AeStructured, name: ae_structured,\n"
        "  keep: [null, null, null, 1.2, null, null], hidden: [8, 12, 16, 24, 24, 32], clustered: true, joint: true,\n"
        "  estimate_noise: true, threshold: 0.5}"
    )
    cli("simulate scenario=large scenario.snr_db=20 frames=2")
    cli("detect config=old.yaml input=frames.npz")
    assert np.array_equal(np.load("result.npz")["active"], np.load("frames.npz")["active"])
