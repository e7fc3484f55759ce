"""Write frames and results by extension, a part at a time and atomically."""

import csv
import io
import shutil
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from unfold.errors import require
from unfold.frames import Detection, Frames
from unfold.io.atomic import atomic_path
from unfold.io.overwrite import SIMULATION_MARK, compute_simulation_mark
from unfold.io.variable import MAX_BYTES

FORMAT_VERSION = 1  # of frames files and result files
ARRAY_FORMATS = (".npz", ".mat", ".h5", ".hdf5")
DETECTION_FIELDS = ("active", "score", "group_active", "iterations", "llr", "misfit", "route", "delay", "offset")
RESULT_VARIABLES = (*DETECTION_FIELDS, "index", "estimate", "index_base")

Arrays = Mapping[str, np.ndarray]  # each with the frame axis first


def check_format(path: Path, formats: Iterable[str]) -> None:
    require(path.suffix.lower() in formats, f"output {path} must end in one of {', '.join(formats)}")


def frame_arrays(frames: Frames) -> Arrays:
    tensors = {
        "Y": frames.y,
        "noise_var": frames.noise_var,
        "active": frames.active,
        "index": frames.index,
        "X": frames.signal,
        "gains": frames.gains,
        "delay": frames.delay,
        "offset": frames.offset,
    }
    return {name: value.numpy(force=True) for name, value in tensors.items() if value is not None}


def write_frames(path: Path, count: int, parts: Iterable[Frames], signal: bool = True, simulated: bool = False) -> None:
    check_format(path, ARRAY_FORMATS)
    parts = iter(parts)
    first = next(parts)
    sizes = {key: getattr(first, key) for key in ("sequences", "antennas", "subframes")}
    sizes |= {"guard": first.guard} if first.guard else {}
    sizes |= {SIMULATION_MARK: compute_simulation_mark(first.y[0].numpy(force=True), count)} if simulated else {}
    arrays = (frame_arrays(part if signal else replace(part, signal=None)) for part in chain([first], parts))
    write_arrays(path, count, arrays, {"Phi": first.codebook.numpy(force=True), **sizes, "index_base": 0})


def save_frames(frames: Frames, path: str | Path) -> None:
    """Write frames, with any truth and gains, as .npz, .mat or .h5."""
    write_frames(Path(path).expanduser(), len(frames), [frames])


def result_arrays(found: Detection, estimate: bool, index_base: int) -> Arrays:
    tensors = {name: getattr(found, name) for name in DETECTION_FIELDS}
    has_bits = found.estimate.shape[1] > found.score.shape[1]
    tensors |= {
        "index": found.index + index_base if has_bits else None,
        "estimate": found.estimate if estimate else None,
    }
    return {name: value.numpy(force=True) for name, value in tensors.items() if value is not None}


def write_arrays(path: Path, count: int, parts: Iterable[Arrays], constants: Mapping[str, Any]) -> None:
    """Store `count` frames, which arrive in parts, beside values that have no frame axis."""
    writer = {".npz": _npz, ".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5, ".csv": _csv}[path.suffix.lower()]
    with atomic_path(path) as scratch:
        parts = iter(parts)
        first = next(parts)
        size = sum(values[:1].nbytes for values in first.values()) * count
        require(
            writer is not _mat or size <= MAX_BYTES,
            f"output {path} needs {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES >> 30} GiB for .mat: use .h5",
        )
        free = shutil.disk_usage(scratch.parent).free
        require(
            size <= free, f"output {path} needs {size / 2**30:.1f} GiB, but the disk has {free / 2**30:.1f} GiB free"
        )
        writer(scratch, count, chain([first], parts), {**constants, "format_version": FORMAT_VERSION})


def _npz(path: Path, count: int, parts: Iterable[Arrays], constants: Mapping[str, Any]) -> None:
    with ExitStack() as stack:
        spools: dict[str, Any] = {}  # a zip file takes one member at a time
        for part in parts:
            for name, values in part.items():
                if name not in spools:
                    spools[name] = stack.enter_context(TemporaryFile(dir=path.parent))
                    header = {"descr": values.dtype.str, "fortran_order": False, "shape": (count, *values.shape[1:])}
                    np.lib.format.write_array_header_1_0(spools[name], header)
                spools[name].write(np.ascontiguousarray(values).data)
        for name, value in constants.items():
            np.save(spools.setdefault(name, io.BytesIO()), value, allow_pickle=False)
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        for name, spool in spools.items():
            spool.seek(0)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shutil.copyfileobj(spool, member, 2**20)


def _mat(path: Path, count: int, parts: Iterable[Arrays], constants: Mapping[str, Any]) -> None:
    from scipy.io import savemat

    held = list(parts)
    arrays = {name: np.concatenate([part[name] for part in held]) for name in held[0]}
    # MATLAB rounds arithmetic on integers, so that 1/antennas would be 0.
    values = {name: np.asarray(value) for name, value in {**arrays, **constants}.items()}
    doubles = {name: value.astype(float) if value.dtype.kind in "iu" else value for name, value in values.items()}
    savemat(path, doubles, appendmat=False, oned_as="column")


def _hdf5(path: Path, count: int, parts: Iterable[Arrays], constants: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.update(constants)
        first = 0
        for part in parts:
            for name, values in part.items():
                dataset = file.require_dataset(name, (count, *values.shape[1:]), values.dtype)
                dataset[first : first + len(values)] = values
            first += len(values)


def _csv(path: Path, count: int, parts: Iterable[Arrays], constants: Mapping[str, Any]) -> None:
    """Results only: a row per frame and device, with a column per group."""
    base, first = constants["index_base"], 0
    with path.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        for part in parts:
            frames, devices, groups = part["group_active"].shape
            frame, device = np.indices((frames, devices)) + base
            columns = {"frame": frame + first, "device": device, "active": part["active"].astype(int)}
            columns |= {"score": part["score"], "iterations": part["iterations"][:, None]}
            for group in range(groups):
                columns[f"group_active_{group + base}"] = part["group_active"][..., group].astype(int)
                if "index" in part:
                    columns[f"index_{group + base}"] = part["index"][..., group]
                for bit in range(part["llr"].shape[3] if "llr" in part else 0):
                    columns[f"llr_{group + base}_{bit + base}"] = part["llr"][..., group, bit]
            columns |= {name: part[name][:, None].astype(int) for name in ("misfit", "route") if name in part}
            columns |= {name: part[name] for name in ("delay", "offset") if name in part}
            columns |= {name: np.asarray(value) for name, value in constants.items()}
            if first == 0:
                table.writerow(columns)
            table.writerows(
                zip(*(np.broadcast_to(values, frame.shape).flat for values in columns.values()), strict=True)
            )
            first += frames
