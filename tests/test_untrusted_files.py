"""A data file cannot choose code to run, and no command replaces a user's measurements."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import TINY, assert_identical, tiny_frames

import unfold
from unfold.io.checkpoint import read_checkpoint, write_checkpoint

MKDIR = {"_target_": "os.mkdir", "_args_": ["marker"]}


def save_with_option(name, keys, value):
    path = Path("sent.safetensors")
    unfold.save_detector(unfold.load_detector(name), path)
    weights, record = read_checkpoint(path, "detector")
    options = record["detector"]
    for key in keys[:-1]:
        options = options[key]
    options[keys[-1]] = value
    write_checkpoint(path, "detector", weights, record)
    return path


@pytest.mark.parametrize(
    ("name", "keys", "value"),
    [
        ("ae_structured", ["array_rows"], MKDIR),
        ("ae_structured", ["limits", "hard_rounds"], [MKDIR]),
        ("auto", ["ae_structured", "array_rows"], MKDIR),
        ("ae_unfolded", ["denoiser"], {"_target_": "imported_marker.Part"}),
        ("ae_unfolded", ["_args_"], [MKDIR]),
        ("ae_unfolded", ["_args_"], ["${oc.env:HOME}"]),
        ("ae_unfolded", ["damping"], MKDIR | {"_target_": "unfold.io.atomic.os.mkdir"}),
        ("ae_unfolded", ["damping"], {"_target_": "unfold.save_frames"}),
        ("ae_unfolded", ["step"], {"_target_": "unfold.layers.AmpStep", "damping": MKDIR}),
    ],
)
def test_a_checkpoint_cannot_choose_code(refused, monkeypatch, tmp_path, name, keys, value):
    Path("imported_marker.py").write_text("class Part: ...")
    monkeypatch.syspath_prepend(tmp_path)
    path = save_with_option(name, keys, value)
    with pytest.raises(unfold.InputError, match="may not choose code"):
        unfold.load_detector(name, checkpoint=path)
    assert "may not choose code" in refused(f"evaluate detectors=[{path}]")
    assert not Path("marker").exists() and "imported_marker" not in sys.modules


def test_a_checkpoint_rebuilds_a_builtin_part(cli):
    step = {"_target_": "unfold.layers.AmpStep", "damping": 0.6}
    detector, frames = unfold.load_detector("stf_unfolded", step=step), tiny_frames("stf")
    unfold.save_detector(detector, "mine.safetensors")
    assert_identical(unfold.load_detector("stf_unfolded", checkpoint="mine.safetensors")(frames), detector(frames))


@pytest.mark.parametrize("extension", ["npz", "mat", "h5"])
def test_commands_replace_only_simulated_frames_and_results(cli, refused, extension):
    for _ in range(2):
        cli(f"simulate {TINY} frames=2 output=simulated.{extension}")
        cli(f"detect input=simulated.{extension} detector=somp output=result.{extension}")
    unfold.save_frames(unfold.load_frames(f"simulated.{extension}"), f"measured.{extension}")
    for command in ("simulate", f"detect input=simulated.{extension}"):
        assert "not marked as simulated" in refused(f"{command} output=measured.{extension}")


@pytest.mark.parametrize("change", ["samples", "frame count", "notes"])
def test_the_mark_lapses_when_a_simulated_file_is_edited(cli, refused, change):
    cli(f"simulate {TINY} frames=2 output=template.mat")
    arrays = {key: value for key, value in scipy.io.loadmat("template.mat").items() if not key.startswith("__")}
    edits = {"samples": {"Y": 2 * arrays["Y"]}, "frame count": {"Y": arrays["Y"][:1]}, "notes": {"notes": "day 1"}}
    scipy.io.savemat("template.mat", arrays | edits[change])
    assert "not marked as simulated" in refused("simulate output=template.mat")


def test_a_learned_codebook_does_not_replace_frames(refused):
    Path("run").mkdir()
    np.savez("run/codebook.npz", Y=np.ones((2, 3, 1)), Phi=np.ones((3, 4)))
    assert "not marked as simulated" in refused(f"train {TINY} learn_codebook=unit_norm output=run")


def test_prach_replaces_only_its_own_recordings_and_annotations(cli, refused):
    for _ in range(2):
        cli("prach simulate=demo.sigmf-meta occasions=1")
        cli("prach input=demo.sigmf-meta method=correlator annotations=scan.sigmf-meta")
    Path("field.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "cf32_le"}}))
    Path("orphan.sigmf-data").write_bytes(bytes(64))
    assert "recording's metadata" in refused("prach input=demo.sigmf-meta annotations=field.sigmf-meta")
    Path("demo.sigmf-data").write_bytes(bytes(64))
    for name in ("field", "orphan", "scan", "demo"):
        assert "not marked as simulated" in refused(f"prach simulate={name}.sigmf-meta")
