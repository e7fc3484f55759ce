"""Files that a release stored keep opening, whole."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import ROOT, read_csv
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import unfold
from unfold.io.checkpoint import read_checkpoint, write_checkpoint
from unfold.io.training_state import read_state
from unfold.io.writers import frame_arrays

LINK = "scenario.devices=6 scenario.active=2 scenario.length=6 scenario.subcarriers=1 scenario.snr_db=5"
SIMULATE = f"simulate {LINK} frames=2"
DETECT = "detect input=frames.npz detector=stf_released"
# The defaults under which the stored runs began. They resume unasked, and a new run must be told them.
AS_THEN = "detector.learn=[damping,threshold,log_odds_scale] detector.tied=false"
AS_THEN += " evolution=null data.mix=[{length:{scale:[0.85,1.4]},snr_db:{shift:[-4,4]}}]"
TRAIN = f"train {LINK} detector.layers=3 trainer.max_steps=4 validation.every=2 validation.batches=1 output=run"
EVALUATE = f"evaluate {LINK} detectors=[stf_released,somp] frames=24 frames_per_codebook=8 workers=1 output=study"
BY_LAYER = "by_layer=true floors=false detectors=[{name:stf_paper,layers:2}]"
PARTS = "+optimizer._target_=torch.optim.SGD +optimizer.momentum=0.9"
PARTS += " scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:3}"
PARTS += " callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_loss,min_delta:9,patience:2}]"
READERS = {"npz": np.load, "mat": scipy.io.loadmat, "h5": h5py.File}


@pytest.fixture(autouse=True)
def stored(cli):
    shutil.copytree(ROOT / "tests/formats/v1", ".", dirs_exist_ok=True)


def assert_covers(new, old):
    """Every cell of the old table is in the new one. Intervals are worked out afresh from the stored counts."""
    for now, then in zip(new, old, strict=True):
        for key, value in then.items():
            if value and key.endswith(("_low", "_high")):
                rate = key.rpartition("_")[0]
                assert float(now[f"{rate}_low"]) < float(then[rate]) < float(now[f"{rate}_high"]), key
                continue
            assert now[key] == value or float(now[key]) == pytest.approx(float(value), rel=1e-6), key


@pytest.mark.parametrize("extension", READERS)
def test_frames(extension):
    frames, raw = unfold.load_frames(f"frames.{extension}"), np.load("frames.npz")
    assert all(np.array_equal(values, raw[name]) for name, values in frame_arrays(frames).items())
    assert np.array_equal(frames.codebook, raw["Phi"]) and frames.signal.shape == (2, 12, 4)
    assert (frames.sequences, frames.antennas, frames.subframes) == (2, 2, 2)


@pytest.mark.parametrize("extension", READERS)
def test_results_keep_their_variables(cli, extension):
    cli(f"{DETECT} output=new.{extension}")
    old, new = (READERS[extension](f"{name}.{extension}") for name in ("result", "new"))
    for key in (key for key in old if not key.startswith("__")):
        then = old[key][()].astype(float) if extension == "mat" and old[key].dtype == np.int64 else old[key][()]
        np.testing.assert_allclose(new[key][()], then, rtol=1e-6, atol=1e-12, strict=True)


def test_csv_results_keep_their_columns(cli):
    cli(f"{DETECT} output=new.csv")
    assert_covers(read_csv("new.csv"), read_csv("result.csv"))


def test_a_journal_replays_to_the_same_tables(cli):
    journal, old = Path("study/journal.jsonl").read_bytes(), read_csv("study/results.csv")
    cli(f"{EVALUATE} floors=false")
    assert Path("study/journal.jsonl").read_bytes() == journal
    assert_covers(read_csv("study/results.csv"), old)


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded", "stf_structured", "ae_structured"])
def test_a_checkpoint_gives_the_same_scores(name):
    found = unfold.load_detector(name, "exact", f"{name}.safetensors")(unfold.load_frames("frames.npz"))
    np.testing.assert_allclose(found.score, np.load("scores.npz")[name], rtol=1e-6)


def test_a_stopped_run_resumes(cli):
    assert read_checkpoint(Path("run/resume.safetensors"), "training")[1]["progress"]["step"] == 2
    cli(TRAIN)
    cli(f"{TRAIN} {AS_THEN} output=whole")
    resumed, whole = (read_checkpoint(Path(run, "resume.safetensors"), "training")[0] for run in ("run", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=1e-2, atol=1e-4)


def test_default_folders_keep_their_names(cli):
    """The hashes are those that version 0.1 gave these commands."""
    cli(
        f"evaluate {LINK} frames=1 workers=1",
        "detectors=[stf_released,{name:stf_structured,checkpoint:stf_structured.safetensors}]",
    )
    cli(f"train {LINK} {AS_THEN} detector.layers=3 trainer.max_steps=1 validation.batches=1")
    cli("evaluate input=frames.npz detectors=[somp] workers=1")
    assert sorted(path.name for path in (*Path("results").iterdir(), *Path("runs").iterdir())) == [
        "evaluate-5f2b583993",
        "evaluate-ce032f9970",
        "stf_unfolded-05ca84f3f7",
    ]


@pytest.mark.parametrize(
    ("settings", "identity"),
    [("detector=ae_structured", "4048cd823a"), ("experiment=finetune detector=ae_structured", "4626099805")],
)
def test_a_structured_run_of_version_1_resumes_as_it_began(cli, settings, identity):
    """Such a run is stood in for by its first state: version 1's weights under the fingerprint that it gave."""
    shipped = ROOT / "checkpoints/v1/ae_structured.safetensors"
    weights, start = read_checkpoint(shipped, "detector")[0], {"ader": 1, "score": 99, "step": 0}
    progress = {"step": 1, "skipped": 0, "start": start, "best": start, "frames": 1}
    folder, tensors = (
        Path(f"runs/ae_structured-{identity}"),
        {f"detector/{key}": value for key, value in weights.items()},
    )
    write_checkpoint(
        folder / "resume.safetensors", "training", tensors, {"fingerprint": identity, "progress": progress}
    )
    assert f"Training in {folder}" in cli(f"train {settings} trainer.max_steps=2 validation.batches=1 data.batch=1").out
    assert unfold.load_detector("ae_structured", checkpoint=folder / "best.safetensors").rounds == 0


@pytest.mark.parametrize("name", ["stf_structured", "ae_structured"])
def test_a_version_2_checkpoint_gives_the_same_scores(name):
    folder = ROOT / "tests/formats/v2"
    found = unfold.load_detector(name, "exact", folder / f"{name}.safetensors")(
        unfold.load_frames(folder / "frames.npz")
    )
    np.testing.assert_allclose(found.log_odds, np.load(folder / "log_odds.npz")[name], rtol=1e-5, atol=1e-6)


def test_a_version_2_run_resumes_with_its_codebook(cli):
    shutil.copytree(ROOT / "tests/formats/v2/run", "with_codebook")
    for folder in ("with_codebook", f"whole {AS_THEN}"):
        cli(f"{TRAIN} learn_codebook=unit_norm output={folder}")
    resumed, whole = (
        read_checkpoint(Path(run, "resume.safetensors"), "training")[0] for run in ("with_codebook", "whole")
    )
    torch.testing.assert_close(resumed, whole, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("name", ["ae_structured", "lamp"])
def test_a_version_3_checkpoint_gives_the_same_scores(name):
    folder = ROOT / "tests/formats/v3"
    detector = unfold.load_detector(name, "exact", folder / f"{name}.safetensors")
    found = detector(unfold.load_frames(folder / "frames.npz"))
    np.testing.assert_allclose(found.log_odds, np.load(folder / "log_odds.npz")[name], rtol=1e-5, atol=1e-6)


def test_version_3_runs_resume(cli):
    shutil.copytree(ROOT / "tests/formats/v3", "v3")
    assert "Reusing 2 of 4 steps" in cli(f"{TRAIN} output=v3/run").out
    old = read_csv("v3/study/results.csv")
    assert "reusing 24 frames" in cli(f"{EVALUATE} {BY_LAYER} output=v3/study").err
    for key in ("layer", "ader", "ber", "nmse"):
        assert [row[key] for row in read_csv("v3/study/results.csv")] == [row[key] for row in old]


def test_version_4_runs_resume(cli):
    shutil.copytree(ROOT / "tests/formats/v4", "v4")
    assert "Reusing 2 of 4 steps" in cli(f"{TRAIN} output=v4/run").out
    cli(f"{TRAIN} {AS_THEN} output=whole")
    resumed, whole = (read_checkpoint(Path(run, "resume.safetensors"), "training")[0] for run in ("v4/run", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=1e-2, atol=1e-4)
    old = read_csv("v4/study/results.csv")
    assert "reusing 24 frames" in cli(f"{EVALUATE} floors=false output=v4/study").err
    assert_covers(read_csv("v4/study/results.csv"), old)
    found = unfold.load_detector("lamp", "exact", "v4/lamp.safetensors")(unfold.load_frames("frames.npz"))
    np.testing.assert_allclose(found.log_odds, np.load("v4/log_odds.npz")["lamp"], rtol=1e-5, atol=1e-6)


def test_a_version_3_run_resumes_with_its_own_optimiser_scheduler_and_callbacks(cli):
    shutil.copytree(ROOT / "tests/formats/v3-parts", "parts")
    for output in ("parts", f"whole {AS_THEN}"):
        assert (
            "6 steps of 8, as a callback stopped it" in cli(f"{TRAIN} {PARTS} trainer.max_steps=8 output={output}").out
        )
    resumed, whole = (read_checkpoint(Path(run, "resume.safetensors"), "training")[0] for run in ("parts", "whole"))
    torch.testing.assert_close(
        *({key: each for key, each in run.items() if "callbacks" not in key} for run in (resumed, whole)),
        rtol=1e-2,
        atol=1e-4,
    )


def test_a_version_3_run_takes_its_schedulers_state_from_the_file(cli):
    shutil.copytree(ROOT / "tests/formats/v3-parts", "parts")
    with safe_open("parts/resume.safetensors", "pt") as stored:
        metadata = {
            key: text.replace('["step_size", 3]', '["step_size", 5]') for key, text in stored.metadata().items()
        }
    save_file(load_file(ROOT / "tests/formats/v3-parts/resume.safetensors"), "parts/resume.safetensors", metadata)
    cli(f"{TRAIN} {PARTS} trainer.max_steps=8 output=parts")
    assert read_state(Path("parts/resume.safetensors"))["lr_schedulers"][0]["step_size"] == 5


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded"])
def test_the_shipped_weights_of_0_4_give_the_same_scores(name):
    detection = unfold.load_detector(name, "exact", "shipped_v4")(unfold.load_frames("frames.npz"))
    np.testing.assert_allclose(detection.score, np.load(ROOT / "tests/formats/v4-shipped/scores.npz")[name], rtol=1e-9)


def test_a_run_at_the_defaults_of_0_4_resumes_with_them(cli):
    shutil.copytree(ROOT / "tests/formats/v4-shipped/run", "defaults")
    printed = cli(f"{TRAIN} output=defaults")
    assert "Reusing 2 of 4 steps" in printed.out and "keeps the defaults of the release that began it" in printed.err
    weights = read_checkpoint(Path("defaults/resume.safetensors"), "training")[0]
    for key, expected in np.load(ROOT / "tests/formats/v4-shipped/weights.npz").items():
        np.testing.assert_allclose(weights[f"state_dict/{key}"], expected, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("name", ["stf_unfolded", "ae_unfolded"])
def test_a_version_5_checkpoint_gives_the_same_scores(name):
    directory = ROOT / "tests/formats/v5"
    detection = unfold.load_detector(name, "exact", directory / f"{name}.safetensors")(unfold.load_frames("frames.npz"))
    np.testing.assert_allclose(detection.score, np.load(directory / "scores.npz")[name], rtol=1e-6)


def test_a_version_5_run_resumes(cli):
    shutil.copytree(ROOT / "tests/formats/v5/run", "v5")
    assert "Reusing 2 of 4 steps" in cli(f"{TRAIN} output=v5").out
