"""Users' files: ordinary ones give the clean result, and bad ones a line that says why."""

import io
import pickle
import resource
import subprocess
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import DETECTORS, TINY, UNFOLD, read_csv, save_v73, tiny_frames

import unfold
from unfold._kernels import dispatch
from unfold.io import frame_file
from unfold.io.writers import frame_arrays, write_arrays

PER_FRAME = ("Y", "active", "index", "X")


@pytest.fixture
def clean():
    frames = tiny_frames("stf", 5, length=16)
    sizes = {"Phi": frames.codebook.numpy(), "sequences": 2, "antennas": 2, "subframes": 2}
    return {**frame_arrays(frames), "noise_var": float(frames.noise_var[0]), **sizes}


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update({name: value for name, value in arrays.items() if np.ndim(value)})
        file.attrs.update({name: value for name, value in arrays.items() if not np.ndim(value)})


def frames_last(arrays):
    return {name: np.moveaxis(value, 0, -1) if name in PER_FRAME else value for name, value in arrays.items()}


SAVERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, {"run": {"data": arrays}}, do_compression=True),
    "v73.mat": lambda path, arrays: save_v73(path, {f"run/{name}": value for name, value in arrays.items()}),
    "a.h5": save_hdf5,
}
FORMS = {
    "clean": (lambda a: a, {}),
    "frames last": (frames_last, {}),
    "doubles": (lambda a: {k: np.atleast_2d(v) * 1.0 for k, v in a.items()}, {}),
    "other case": (lambda a: {k.swapcase(): v for k, v in a.items()}, {}),
    "noise per frame": (lambda a: a | {"noise_var": np.full((5, 1), a["noise_var"])}, {}),
    "from one": (lambda a: a | {"index": (a["index"] + 1) * a["active"][..., None]}, {"index_base": 1}),
    "renamed": (
        lambda a: {{"Y": "rx", "sequences": "I"}.get(k, k): v for k, v in a.items()},
        {"names": {"Y": "rx"}, "sequences": 2},
    ),
}


@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_files_read_as_clean_ones(tmp_path, clean, file, form):
    change, options = FORMS[form]
    SAVERS[file](tmp_path / file, change(clean))
    frames = unfold.load_frames(tmp_path / file, **options)
    for name, values in frame_arrays(frames).items():
        assert np.all(values == clean[name]), name
    assert (frames.sequences, frames.antennas, frames.subframes) == (2, 2, 2)
    part = frame_file.FrameFile(tmp_path / file, frame_file.FileOptions(**options)).read(3, 4)
    assert np.array_equal(part.y, clean["Y"][3:4]) and np.array_equal(part.index, clean["index"][3:4])


@pytest.mark.parametrize("file", SAVERS)
def test_one_real_single_precision_frame(tmp_path, clean, file):
    one = {name: value[0] if name in PER_FRAME else value for name, value in clean.items()}
    SAVERS[file](tmp_path / file, one | {"Y": one["Y"].real.astype(np.float32), "Phi": one["Phi"].real})
    frames = unfold.load_frames(tmp_path / file)
    assert np.allclose(frames.y, clean["Y"][:1].real) and np.array_equal(frames.active, clean["active"][:1])


def test_matlabs_dropped_axes_and_sparse_arrays(tmp_path):
    frames = tiny_frames("ae", 1, subcarriers=1)
    arrays = {"Y": frames.y[0].numpy(), "Phi": frames.codebook.numpy(), "noise_var": 1, "sequences": 2, "antennas": 12}
    truth = {
        "active": frames.active.numpy().T,
        "index": frames.index[..., 0].numpy(),
        "X": scipy.sparse.csc_array(frames.signal[0].numpy()),
    }
    scipy.io.savemat(tmp_path / "a.mat", arrays | truth)
    read = unfold.load_frames(tmp_path / "a.mat")
    assert torch.equal(read.index, frames.index) and torch.equal(read.signal, frames.signal)


def test_an_ambiguous_layout_names_its_option(cli, refused):
    frames = tiny_frames("ae", 12, subcarriers=1)
    np.savez("a.npz", Y=frames.y.permute(1, 2, 0), Phi=frames.codebook, noise_var=0.1, sequences=2, antennas=12)
    assert "frame_axis=last" in refused("detect input=a.npz")
    assert torch.equal(unfold.load_frames("a.npz", frame_axis="last").y, frames.y)


def test_results_agree_in_every_format_and_when_streamed(cli, monkeypatch):
    source = "my data/ünï (1).h5"
    cli(f"simulate {TINY} frames=5", f"output={source}")
    assert "ADER" in cli("detect detector=stf_structured mode=exact output=r.npz", f"input={source}").out
    monkeypatch.setattr(frame_file, "PART_ENTRIES", 700)
    for name in ("s.npz", "r.mat", "r.h5", "r.csv"):
        cli(f"detect detector=stf_structured mode=exact output={name} output_index_base=1", f"input={source}")
    whole = np.load("r.npz")
    assert whole["index_base"] == 0 and whole["llr"].shape == (5, 20, 4, 1) and whole["estimate"].shape == (5, 40, 8)
    for stored in (np.load("s.npz"), scipy.io.loadmat("r.mat"), h5py.File("r.h5")):
        assert np.ravel(stored["index_base"]) == 1 and np.array_equal(stored["index"], whole["index"] + 1)
        for key in ("active", "score", "group_active", "estimate", "iterations", "llr"):
            assert np.array_equal(np.ravel(stored[key]), whole[key].ravel())
    rows = read_csv("r.csv")
    assert [float(row["score"]) for row in rows] == whole["score"].ravel().tolist()
    assert (rows[-1]["frame"], rows[-1]["device"], rows[-1]["index_base"]) == ("5", "20", "1")


@pytest.mark.parametrize("name", DETECTORS)
def test_physical_units_work_for_every_detector(cli, name):
    frames = tiny_frames(name, 6, length=20, active=2, snr_db=20)
    norms = np.geomspace(0.1, 30, 40)
    sizes = {"sequences": 2, "antennas": frames.antennas, "subframes": frames.subframes}
    np.savez(
        "a.npz", Y=frames.y * 1e-7, Phi=frames.codebook.numpy() * norms, noise_var=frames.noise_var * 1e-14, **sizes
    )
    cli(f"detect detector={name} mode=fast input=a.npz")
    found, expected = np.load("result.npz"), unfold.load_detector(name)(frames)
    assert (found["active"] == expected.active.numpy()).mean() > 0.98
    assert (
        np.linalg.norm(found["estimate"] * norms[:, None] / 1e-7 - expected.estimate.numpy())
        < 0.1 * expected.estimate.norm()
    )


def test_rescaling_and_noise_estimation_give_notice(cli, clean):
    np.savez(
        "a.npz", **{name: value for name, value in clean.items() if name != "noise_var"} | {"Y": clean["Y"] * 1e-7}
    )
    notices = subprocess.run([*UNFOLD, "detect", "input=a.npz"], capture_output=True, text=True, check=True).stderr
    assert "notice: a.npz has no noise_var" in notices and "notice: rescaled Y" in notices
    assert unfold.load_frames("a.npz").noise_var[0] == pytest.approx(clean["noise_var"] * 1e-14, rel=0.2, abs=0)


def test_detect_sets_a_threshold_for_false_alarms(cli, refused):
    for seed in (1, 2):
        cli(f"simulate {TINY} scenario.snr_db=0 frames=150 seed={seed} output={seed}.npz")
    silent = ~np.load("1.npz")["active"]
    for more in ("", "validation_input=2.npz"):
        cli(f"detect detector=stf_structured input=1.npz false_alarm=0.05 {more}")
        assert np.load("result.npz")["active"][silent].mean() == pytest.approx(0.05, abs=0.025)
    assert "other frames" in refused("detect input=1.npz validation_input=1.npz")
    assert "validation_input" in refused("detect input=1.npz false_alarm=0.05")


def poisoned(values, bad):
    values = values.copy()
    values[3].flat[0] = bad
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"Y": poisoned(a["Y"], np.nan)}, "Y holds NaN or Inf in frame 3"),
        (lambda a: {"X": poisoned(a["X"], np.inf)}, "X holds NaN or Inf in frame 3"),
        (lambda a: {"Phi": poisoned(a["Phi"], np.inf)}, "Phi holds NaN"),
        (lambda a: {"Phi": a["Phi"][:-1]}, "Phi's length 15"),
        (lambda a: {"Phi": a["Phi"] * (np.arange(40) != 7)}, "column 7"),
        (lambda a: {"Y": a["Y"].real}, "iq=interleaved"),
        (lambda a: {"active": a["active"] * 7}, "active must hold"),
        (lambda a: {"index": a["index"] + 1}, "index_base=1"),
        (lambda a: {"noise_var": -1.0}, "noise_var is negative"),
        (lambda a: {"noise_var": np.ones(3)}, "noise_var has shape"),
        (lambda a: {"sequences": 5}, "sequences must be a power of two"),
        (lambda a: {"sequences": 2.5}, "sequences must hold whole"),
        (lambda a: {"antennas": 3}, "antennas=3"),
        (lambda a: {"Y": a["Y"].astype(str)}, "not a numeric array"),
        (lambda a: {"Y": a["Y"].astype(object)}, "never loaded"),
        (lambda a: {"format_version": 99}, "upgrade"),
    ],
)
def test_bad_contents_are_refused(refused, clean, change, message):
    np.savez("a.npz", **(clean | change(clean)))
    np.savez("result.npz", score=np.ones((2, 3)), format_version=1)
    assert message in refused("detect input=a.npz")


@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.99])
def test_truncated_files_are_refused(refused, clean, file, kept):
    SAVERS[file](file, clean)
    data = Path(file).read_bytes()
    Path(file).write_bytes(data[: int(len(data) * kept)])
    assert "truncated" in refused(f"detect input={file}")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_foreign_checkpoints_are_refused_unopened(cli, refused):
    cli(f"simulate {TINY} frames=1")
    torch.save(Trap(), "torch.pt")
    Path("plain.pkl").write_bytes(pickle.dumps(Trap()))
    shipped = Path(__file__).parents[1] / "checkpoints/ae_unfolded.safetensors"
    Path("cut.safetensors").write_bytes(shipped.read_bytes()[:-9])
    for name in ("torch.pt", "plain.pkl", "cut.safetensors", "frames.npz"):
        assert "not a jabid-unfold checkpoint" in refused(
            f"detect detector=ae_unfolded input=frames.npz checkpoint={name}"
        )
    assert "is for the detector ae_unfolded" in refused(
        f"detect detector=stf_unfolded input=frames.npz checkpoint={shipped}"
    )
    assert "does not fit" in refused("detect detector=stf_unfolded detector.layers=3 input=frames.npz")


def test_an_output_never_replaces_an_input(cli, refused):
    cli(f"simulate {TINY} frames=1")
    Path("alias.npz").symlink_to("frames.npz")
    assert "overwrite the input" in refused("detect input=frames.npz output=alias.npz")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5"])
def test_a_failed_write_leaves_the_old_file(tmp_path, name):
    def parts():
        yield {"score": np.zeros((1, 2))}
        raise OSError("disk full")

    (tmp_path / name).write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_arrays(tmp_path / name, 2, parts(), {})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_huge_sizes_are_refused_under_a_memory_cap(cli, clean):
    small = {name: clean[name] for name in ("Phi", "noise_var", "sequences", "antennas")}
    np.savez("big.npz", **small)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**8, 16, 8)})
    with zipfile.ZipFile("big.npz", "a") as archive:
        archive.writestr("Y.npy", header.getvalue())
    with h5py.File("big.h5", "w") as file:
        file.update(small)
        file.create_dataset("Y", (2, 16, 10**9), np.complex128, chunks=(1, 16, 64))

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))

    for command in ("detect input=big.npz", "detect input=big.h5", "simulate scenario.devices=1000000000"):
        done = subprocess.run([*UNFOLD, *command.split()], capture_output=True, text=True, preexec_fn=cap)
        assert done.returncode == 2 and "limit" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize("options", ["", "false_alarm=0.01", "validation_input=other.npz"])
def test_a_small_file_never_waits_for_the_compiler(cli, monkeypatch, options):
    asked = []
    monkeypatch.setattr(dispatch, "_compiler_works", lambda: asked.append(1))
    for seed, name in enumerate(("frames", "other")):
        cli(f"simulate frames=2 seed={seed} output={name}.npz")
    with np.load("frames.npz") as stored:
        np.savez("bare.npz", **{key: stored[key] for key in stored if key != "noise_var"})
    assert "estimated" in cli(f"detect detector=auto input=bare.npz {options}").err
    assert not asked
