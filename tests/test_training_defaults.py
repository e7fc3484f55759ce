"""What `train` does when it is given no advice: its recipes, its selection and its verdict."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import TINY, tiny_scenario

import unfold
from unfold.data.recordings import Recording, file_options
from unfold.frames import content_hashes
from unfold.frontend.failures import count_failures
from unfold.io.checkpoint import read_checkpoint
from unfold.layers import DeviceRule, SpikeAndSlab
from unfold.training import config
from unfold.training.data import Labelled, Synthetic
from unfold.training.recipes import choose_recipe
from unfold.training.validation import Validation

NETWORK = {"name": "ae_unfolded", "layers": 4}
EVOLUTION = {"pairs": 4, "scale": 0.1}


class UserDenoiser(SpikeAndSlab):
    pass


def read_record(path):
    return read_checkpoint(Path(path), "detector")[1]


def test_it_trains_on_the_link_as_stated_and_leaves_the_slopes(cli):
    link, seen = tiny_scenario(antennas=8), set()

    def compute_loss(frames, trace):
        seen.add((frames.length, float(frames.noise_var[0])))
        return (trace[-1].estimate - frames.signal).abs().square().mean()

    trained = unfold.train(NETWORK, link, 8, loss=compute_loss, validation={"batches": 2})
    assert list(seen) == [(12, pytest.approx(link.nominal_noise_var))]
    assert trained.layer.step.damping.raw.any() and not trained.layer.step.damping.slope.any()
    unfold.train(NETWORK, link, 2, data={"mix": [{"length": [10, 16]}]}, validation={"batches": 1}, output="mixed")
    assert unfold.load_detector("ae_unfolded", checkpoint="mixed/last.safetensors").layer.step.damping.slope.any()


@pytest.mark.parametrize(
    ("detector", "settings", "evolution", "soft_errors"),
    [
        ("stf_unfolded", {}, EVOLUTION, 1),
        ("stf_unfolded", {"evolution": None}, None, 0),
        ("stf_unfolded", {"loss": lambda frames, trace: 0}, None, 0),
        ("stf_unfolded", {"learn_codebook": "unit_norm"}, None, 0),
        ("stf_unfolded", {"stages": [{"layerwise": True}]}, None, 0),
        ({"name": "stf_unfolded", "denoiser": {"_target_": f"{__name__}.UserDenoiser"}}, {}, None, 0),
        (unfold.load_detector("stf_unfolded"), {}, EVOLUTION, 1),
        (unfold.load_detector("stf_unfolded", denoiser=UserDenoiser(DeviceRule())), {}, None, 0),
        ("ae_unfolded", {}, None, 1),
        ("ae_structured", {}, None, 0),
    ],
)
def test_the_recipe_suits_the_detector(detector, settings, evolution, soft_errors):
    recipe = choose_recipe(config.compose(detector, None, None, settings), detector)
    assert (recipe["evolution"], recipe["soft_errors"]) == (evolution, soft_errors)


def test_a_users_settings_win_and_the_checkpoint_has_those_in_effect(cli):
    cli(f"train {TINY} detector.layers=2 trainer.max_steps=1 validation.batches=1 loss.nmse=7 output=run")
    stored = read_record("run/best.safetensors")["config"]
    assert (stored["loss"]["nmse"], stored["loss"]["soft_errors"], stored["evolution"]) == (7, 1, EVOLUTION)


def test_the_threshold_is_fitted_unless_it_is_frozen(cli):
    link, options = tiny_scenario(antennas=8, snr_db=0), {"validation": {"batches": 8}}
    options["optimizer"] = {"learning_rate": 1e-9}
    kept, start = unfold.train(NETWORK | {"threshold": 0.9999}, link, 1, **options).verdict.rows[:2]
    assert kept["errors"] < start["errors"] and start["kept_ratio_high"] < 1
    frozen = unfold.train(NETWORK | {"threshold": 0.9999}, link, 1, freeze=["threshold"], **options)
    assert not frozen.threshold.raw.any()


def test_only_a_significant_loss_or_divergence_is_a_veto():
    start = {"ader": 0.01, "nmse": 0.5, "diverged": 0}
    candidate = Validation({"ader": 0.0105, "nmse": 0.4}, 144, -9.0, 14400, 0)
    assert candidate.is_acceptable(start)
    assert not replace(candidate, rates={"ader": 0.014, "nmse": 0.4}).is_acceptable(start)
    assert not replace(candidate, rates={"ader": 0.001, "nmse": 2.4}).is_acceptable(start)
    assert not replace(candidate, diverged_count=1).is_acceptable(start)


def test_a_link_where_every_device_is_active_selects_no_divergence(cli):
    link = unfold.load_scenario("large", devices=20, active=20, length=12, antennas=8)
    trained = unfold.train(NETWORK, link, 20, data={"batch": 8}, validation={"batches": 2})
    frames, start = unfold.simulate(link, 128, seed=5), unfold.load_detector(**NETWORK, checkpoint="untrained")
    assert count_failures(frames, trained(frames))[0] == 0
    assert unfold.measure(frames, trained(frames))["nmse"] <= unfold.measure(frames, start(frames))["nmse"]


def test_lista_does_not_diverge_on_an_array(cli):
    link = unfold.load_scenario("large", devices=50, active=5, length=14, antennas=16)
    unfold.train("lista", link, 50, validation={"batches": 2}, output="run")
    last = read_record("run/last.safetensors")["validation"]
    assert last["step"] == 50 and last["diverged"] == 0 and last["nmse"] < 1


def test_the_verdict_counts_errors_on_held_out_frames(cli, capsys):
    link = unfold.load_scenario("large", devices=30, active=5, length=9, antennas=16)
    trained = unfold.train(NETWORK, link, 40, validation={"batches": 8}, output="run")
    verdict, data = trained.verdict, Synthetic(link, [], 24, None, 0)
    assert [row["detector"] for row in verdict.rows] == ["kept", "start", "ae_paper", "ae_released"]
    assert str(verdict) in capsys.readouterr().out and verdict.frame_count == 192
    for row, detector in zip(verdict.rows[::3], (trained, unfold.load_detector("ae_released")), strict=True):
        assert row["errors"] == sum((detector(each).active != each.active).sum() for each in data.iterate_held_out(8))
    assert verdict.rows[1]["kept_ratio_high"] < 1
    assert json.loads(Path("run/verdict.json").read_text())["score"] == verdict.score
    assert unfold.train(NETWORK, link, 40, validation={"batches": 8}, output="run").verdict == verdict


@pytest.mark.parametrize("source", ["simulator", "file"])
def test_held_out_frames_serve_neither_training_nor_validation(source):
    if source == "simulator":
        data = Synthetic(tiny_scenario(), [], 4, None, 0)
    else:
        data = Labelled(Recording(unfold.simulate(tiny_scenario(), 50), file_options({})), 4, 0, True, False)
    used = [*data.validation(9), *(data.draw("train", step, 0, 0) for step in range(200))]
    held_out = {digest for frames in data.iterate_held_out(9) for digest in content_hashes(frames)}
    assert held_out and held_out.isdisjoint(each for frames in used for each in content_hashes(frames))


def test_the_optuna_sweeper_minimises_the_score(cli):
    sweep = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=2 hydra.sweeper.n_jobs=1 output=sweep"
    options = "detector.layers=2 trainer.max_steps=2 validation.batches=1 optimizer.learning_rate=interval(0.003,0.1)"
    printed = cli(f"train {TINY} {sweep} {options}")
    scores = [json.loads(path.read_text())["score"] for path in Path("sweep").glob("*/verdict.json")]
    assert len(scores) == 2 and f"Best value: {min(scores)}" in printed.out and "Best parameters" in printed.out
    assert all(line.startswith("notice: ") for line in printed.err.splitlines())
