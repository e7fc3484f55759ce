"""Frames as other programs save them: I and Q apart, cells, sparse matrices and whole workspaces."""

import gzip
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import ROOT, TINY, read_csv, save_v73, tiny_frames

import unfold
from unfold.io.writers import frame_arrays

CASES = ROOT / "tests/cases"
SPOKE = [[0, 6], [1, 11], [0, 6]]


def found_devices():
    return [np.flatnonzero(frame).tolist() for frame in np.load("result.npz")["active"]]


@pytest.mark.parametrize(
    "name",
    [
        "clean",
        "cell_frames",
        "octave_hdf5",
        "octave_hdf5_cells_sparse",
        "octave_hdf5_struct",
        "struct_array",
        "whole_workspace",
    ],
)
def test_octaves_files_give_the_clean_result(cli, name):
    notices = cli("detect", f"input={CASES / name}.mat").err
    assert found_devices() == SPOKE
    assert ("left out X" in notices and "left out index" in notices) == (name == "whole_workspace")


@pytest.mark.parametrize(
    ("name", "layout", "frames"), [("iq_last_axis", "axis", 1), ("iq_interleaved", "interleaved", 3)]
)
def test_a_real_y_beside_a_complex_phi_needs_its_layout(cli, refused, name, layout, frames):
    assert f"iq={layout}" in refused("detect", f"input={CASES / name}.npz")
    cli(f"detect iq={layout}", f"input={CASES / name}.npz")
    assert found_devices() == SPOKE[:frames]


def interleave(values, axis):
    return np.stack([values.real, values.imag], axis + 1).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


LAYOUTS = {
    "a fourth axis": (lambda y, phi: {"Y": np.stack([y.real, y.imag], -1)}, {}),
    "a channel axis": (lambda y, phi: {"Y": np.stack([y.real, y.imag], 1), "Phi": np.stack([phi.real, phi.imag])}, {}),
    "interleaved columns": (lambda y, phi: {"Y": interleave(y, 2)}, {"iq": "interleaved"}),
    "interleaved samples": (lambda y, phi: {"Y": interleave(y, 1)}, {"iq": "interleaved"}),
    "frames last": (lambda y, phi: {"Y": np.moveaxis(interleave(y, 2), 0, -1)}, {"iq": "interleaved"}),
    "stacked rows": (lambda y, phi: {"Y": np.concatenate([y.real, y.imag], 1)}, {"iq": "side_by_side"}),
    "both side by side": (
        lambda y, phi: {"Y": np.concatenate([y.real, y.imag], 2), "Phi": np.hstack([phi.real, phi.imag])},
        {"iq": "side_by_side", "iq_phi": "side_by_side"},
    ),
    "two variables": (lambda y, phi: {"Y": y.real, "Q": y.imag}, {"names": {"Y_imag": "Q"}}),
    "two each": (lambda y, phi: {"Y": y.real, "Y_imag": y.imag, "Phi": phi.real, "Phi_imag": phi.imag}, {}),
}


@pytest.fixture
def blind():
    frames = tiny_frames("stf", 5, length=14)
    return {"Y": frames.y.numpy(), "Phi": frames.codebook.numpy(), "noise_var": 0.01, "sequences": 2, "antennas": 2}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("save", [lambda path, arrays: scipy.io.savemat(path, arrays), save_v73])
def test_every_layout_of_i_and_q(tmp_path, blind, layout, save):
    change, options = LAYOUTS[layout]
    save(tmp_path / "a.mat", blind | change(blind["Y"], blind["Phi"]))
    frames = unfold.load_frames(tmp_path / "a.mat", **options)
    assert np.array_equal(frames.y, blind["Y"]) and np.array_equal(frames.codebook, blind["Phi"])


def test_a_real_phi_beside_interleaved_frames_is_ambiguous(refused, blind):
    np.savez("a.npz", **blind | {"Y": interleave(blind["Y"], 2), "Phi": blind["Phi"].real})
    assert "iq_phi=real" in refused("detect input=a.npz iq=interleaved")
    assert np.array_equal(unfold.load_frames("a.npz", iq="interleaved", iq_phi="real").y, blind["Y"])


def test_sparse_matrices_and_cells_in_v73(tmp_path):
    frames = tiny_frames("ae", 3, subcarriers=1)
    arrays = {"Phi": frames.codebook.numpy(), "noise_var": 0.1, "sequences": 2, "antennas": 12}
    save_v73(tmp_path / "a.mat", arrays | {f"#refs#/{number}": y for number, y in enumerate(frames.y.numpy())})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        cells = file.create_dataset("Y", data=[[file[f"#refs#/{n}"].ref for n in range(3)]], dtype=h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = np.bytes_("cell")
        matrix, group = scipy.sparse.csc_array(frames.active.numpy().T), file.create_group("active")
        group.attrs.update(MATLAB_class=np.bytes_("logical"), MATLAB_sparse=np.uint64(20))
        group.update(
            data=matrix.data.astype(np.uint8), ir=matrix.indices.astype(np.uint64), jc=matrix.indptr.astype(np.uint64)
        )
    read = unfold.load_frames(tmp_path / "a.mat")
    assert torch.equal(read.y, frames.y) and torch.equal(read.active, frames.active)


def test_cells_of_unequal_shapes_are_refused(refused, blind):
    cells = np.empty(2, object)
    cells[:] = [blind["Y"][0], blind["Y"][1, :, :4].T]
    scipy.io.savemat("a.mat", blind | {"Y": cells})
    assert "cells that are not numeric arrays of one shape" in refused("detect input=a.mat")


@pytest.mark.parametrize("stray", [np.ones((3, 19)), "text", {"field": 1}])
def test_only_detection_skips_truth_that_does_not_fit(cli, refused, stray):
    frames = tiny_frames("stf", 3)
    sizes = {"Phi": frames.codebook.numpy(), "sequences": 2, "antennas": 2}
    scipy.io.savemat("a.mat", {**frame_arrays(frames), **sizes, "active": stray})
    assert "ADER" not in cli("detect input=a.mat").out
    for command in ("evaluate", "train"):
        assert "needs the truth" in refused(f"{command} input=a.mat")
    assert "active" in refused("detect input=a.mat names.active=active")


def test_other_formats_are_named_with_their_cure(refused):
    torch.save({"Y": torch.ones(3)}, "a.pt")
    np.save("a.npy", np.ones((3, 3)))
    Path("a.pkl").write_bytes(pickle.dumps({}))
    Path("packed.mat").write_bytes(gzip.compress(b"# Created by Octave"))
    for path, words in {
        CASES / "octave_default.mat": ("Octave's text", "save -v7"),
        CASES / "octave_binary.mat": ("Octave's binary", "save -v7"),
        "packed.mat": ("gzip", "save -v7"),
        "a.pt": (".pt file", "numpy.savez"),
        "a.pkl": ("pickle", "numpy.savez"),
        "a.npy": (".npy file", "numpy.savez"),
    }.items():
        line = refused("detect", f"input={path}")
        assert all(word in line for word in words) and "truncated" not in line


def test_matlab_files_hold_no_integers(cli):
    cli(f"simulate {TINY} frames=2 output=frames.mat")
    cli("detect input=frames.mat output=result.mat")
    for name in ("frames.mat", "result.mat"):
        assert {kind for _, _, kind in scipy.io.whosmat(name)} <= {"double", "single", "logical"}


def test_home_is_expanded_everywhere(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    unfold.save_detector(unfold.load_detector("stf_unfolded"), "~/mine.safetensors")
    unfold.save_frames(tiny_frames("stf"), "~/frames.npz")
    Path("home/a.yaml").write_text("input: ~/frames.npz\noutput: ~/out\nworkers: 1\ndetectors: [~/mine.safetensors]")
    cli("evaluate config=~/a.yaml")
    assert read_csv("home/out/results.csv")[0]["frames"] == "3" and not Path("~").exists()


def test_checkpoints_in_a_sweeps_folders_can_be_listed(cli):
    folders = ["runs/optimizer.learning_rate=0.01", "runs/seed=1,data.batch=4", "my runs/é (2)"]
    for folder in folders:
        Path(folder).mkdir(parents=True)
        shutil.copy(ROOT / "checkpoints/stf_unfolded.safetensors", Path(folder, "best.safetensors"))
    paths = [f"{folder}/best.safetensors" for folder in folders]
    mappings = f"{{checkpoint:{paths[2]},label:third}},{{checkpoint:'{paths[1]}',label:x}}"
    entries = f"detectors=[somp,{paths[0]},{paths[1]}, {mappings}]"
    cli(f"evaluate {TINY} frames=2 workers=1 floors=false output=out", entries)
    assert [row["detector"] for row in read_csv("out/results.csv")][2:] == [
        "stf_unfolded (seed=1,data.batch=4)",
        "third",
        "x",
    ]
