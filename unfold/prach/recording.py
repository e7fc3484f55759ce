"""Recordings of samples: SigMF, raw interleaved I/Q, and the variables of .npz, MATLAB and HDF5 files."""

import copy
import hashlib
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import sigmf

from unfold.errors import check_int, require
from unfold.io.atomic import atomic_path
from unfold.io.containers import find_variable, open_variables
from unfold.io.variable import Variable, reading
from unfold.prach.cell import Cell
from unfold.prach.ofdm import Placement

log = logging.getLogger(__name__)

CELL_KEYS = tuple(field.name for field in fields(Cell))
PLACE_KEYS = ("sample_rate", "frequency", "start", "period")
CONTAINERS = (".npz", ".npy", ".mat", ".h5", ".hdf5")
DATATYPES = {".cfile": "cf32_le", ".cf32": "cf32_le", ".fc32": "cf32_le", ".cf64": "cf64_le", ".cs16": "ci16_le"}
DATATYPES |= {".sc16": "ci16_le", ".ci16": "ci16_le", ".cs8": "ci8", ".cu8": "cu8"}
META, DATA = ".sigmf-meta", ".sigmf-data"
EXTENSION = {"name": "prach", "version": "1.0.0", "optional": True}  # SigMF keys such as prach:root_index
ORIGIN, SIMULATION, SCAN = "prach:origin", "simulation", "scan"  # the mark of the metadata files that we write


@dataclass(frozen=True)
class Recording:
    """Slice it for samples, time×antennas. Only those are read, unless the file's format is read whole."""

    samples: int
    read: Callable[[int, int], np.ndarray]
    stated: Mapping[str, Any]  # those of CELL_KEYS and PLACE_KEYS that the file has
    source: sigmf.SigMFFile | None = None

    def __getitem__(self, part: slice) -> np.ndarray:
        return self.read(*part.indices(self.samples)[:2])


def open_recording(
    path: Path, datatype: str | None = None, antennas: int | None = None, variable: str | None = None
) -> Recording:
    """`datatype` and `antennas` are for raw samples, and `variable` is for a file of several arrays."""
    require(path.is_file(), f"input {path} does not exist, or is not a file")
    is_sigmf, is_container = ".sigmf" in "".join(path.suffixes[-2:]).lower(), path.suffix.lower() in CONTAINERS
    if is_sigmf or is_container:
        require(datatype is None and antennas is None, f"{path} states its own datatype and antennas: leave those out")
    if is_container:
        return _from_variables(path, open_variables(path), variable)
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = sigmf.fromfile(path, skip_checksum=True) if is_sigmf else _as_sigmf(path, datatype, antennas)
    require(isinstance(source, sigmf.SigMFFile), f"{path} is a collection: give one of its recordings")
    require(source.data_file or source.data_buffer, f"{path} has no samples: {path.with_suffix(DATA)} is missing")
    require(source.is_complex_data, f"{path} holds real samples, and I and Q are needed")
    if len(source.get_captures()) > 1:
        log.warning("%s has several captures, which are read as one unbroken recording", path)

    def read(first: int, stop: int) -> np.ndarray:
        with reading(path):
            return np.asarray(source.read_samples(first, stop - first)).reshape(stop - first, -1)

    known = {key: source.get_global_field(f"prach:{key}") for key in (*CELL_KEYS, *PLACE_KEYS)}
    known["sample_rate"] = source.get_global_field("core:sample_rate")
    return Recording(source.sample_count, read, known, source)


def _as_sigmf(path: Path, datatype: str | None, antennas: int | None) -> sigmf.SigMFFile:
    datatype, antennas = datatype or DATATYPES.get(path.suffix.lower()), 1 if antennas is None else antennas
    require(datatype, f"{path} is read as raw I/Q: say how it is stored, as in datatype=cf32_le or datatype=ci16_le")
    bits = re.fullmatch(r"c(?:f(32|64)|[iu](8|16|32))(?:_[lb]e)?", str(datatype))
    require(bits, f"datatype must be a complex one of SigMF's, such as cf32_le, ci16_le or cu8, not {datatype!r}")
    assert bits is not None
    check_int("antennas", antennas)
    size, each = path.stat().st_size, int(bits[1] or bits[2]) // 4 * antennas
    require(size and size % each == 0, f"{path} has {size} bytes, but a sample of {antennas} × {datatype} has {each}")
    own = {"core:datatype": datatype, "core:num_channels": antennas}
    return sigmf.SigMFFile(data_file=path, global_info=own, skip_checksum=True)


def _from_variables(path: Path, variables: dict[str, Variable], name: str | None) -> Recording:
    """The samples are `name`, or `samples`, or the only complex array. Their longer axis is time."""
    found = find_variable(variables, name or "samples", "variable=NAME")
    arrays = [each for each in variables.values() if each.numeric and not each.real and np.prod(each.shape) > 1]
    found = arrays[0] if found is None and name is None and len(arrays) == 1 else found
    held = ", ".join(each.name for each in arrays) or "none"
    require(found, f"{path} has no variable {name or 'samples'}: name one with variable=NAME (complex arrays: {held})")
    assert found is not None
    usable = found.numeric and not found.real and len(found.shape) in (1, 2)
    require(usable, f"{found.name} in {path} must be complex, time × antennas, but is {found.dtype} {found.shape}")
    axis = int(np.argmax(found.shape))

    def read(first: int, stop: int) -> np.ndarray:
        return np.moveaxis(found.read(axis, slice(first, stop)), axis, 0).reshape(stop - first, -1)

    stated = {key: _one_value(variables[key]) for key in (*CELL_KEYS, *PLACE_KEYS) if key in variables}
    return Recording(found.shape[axis], read, stated)


def _one_value(variable: Variable) -> Any:
    """MATLAB stores whole numbers as doubles, and its HDF5 files store text as code points."""
    with reading(variable.path):
        values = np.asarray(variable.fetch((slice(None),) * len(variable.shape))).flatten()
    if variable.name == "format" and values.dtype == np.uint16 and (values >= ord("0")).all():
        return "".join(map(chr, values))
    value = values.item() if values.size == 1 else None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def write_recording(
    path: Path, placement: Placement, pieces: Iterable[np.ndarray], annotations: list[dict[str, Any]]
) -> None:
    """As SigMF, with the cell and its place. `annotations` is read after the last piece."""
    require(path.suffix == META, f"a simulated recording is SigMF, so {path} must end in {META}")
    _check_simulated(path)
    own = {key: getattr(placement.cell, key) for key in CELL_KEYS}
    own |= {key: getattr(placement, key) for key in PLACE_KEYS[1:]}
    stated = {f"prach:{key}": value for key, value in own.items()} | {"core:sample_rate": placement.sample_rate}
    stated |= {"core:datatype": "cf32_le", "core:description": "Simulated. The annotations are what was sent."}
    checksum = hashlib.sha512()
    with atomic_path(path.with_suffix(DATA)) as scratch, scratch.open("wb") as stream:
        for piece in pieces:
            stream.write(samples := piece.astype("<c8").tobytes())
            checksum.update(samples)
            stated["core:num_channels"] = piece.shape[1]
        stated |= {ORIGIN: SIMULATION, "core:sha512": checksum.hexdigest()}
        _write_metadata(path, {"global": stated, "captures": [], "annotations": []}, annotations)


def _read_global_fields(path: Path) -> dict[str, Any]:
    """The `global` object of a metadata file; empty if the file is missing or malformed."""
    try:
        return dict(json.loads(path.read_bytes())["global"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _check_simulated(path: Path) -> None:
    """Refuse an existing recording, unless it is marked as simulated and its samples match the stored checksum."""
    stated, data = _read_global_fields(path), path.with_suffix(DATA)
    is_simulated = stated.get(ORIGIN) == SIMULATION
    if is_simulated and data.is_file():
        with data.open("rb") as stream:
            is_simulated = hashlib.file_digest(stream, "sha512").hexdigest() == stated.get("core:sha512")
    for existing in filter(Path.exists, (path, data)):
        require(
            is_simulated,
            f"{existing} exists and is not marked as simulated, so it may hold measurements: "
            "choose another name, or delete it",
        )


def check_annotations_replaceable(path: Path) -> None:
    """Annotations replace only those of an earlier scan, and never the metadata of the samples beside them."""
    is_earlier_scan = _read_global_fields(path).get(ORIGIN) == SCAN and not path.with_suffix(DATA).exists()
    require(
        not path.exists() or is_earlier_scan,
        f"annotations={path} would replace a recording's metadata: choose another name, or delete it",
    )


def annotation(placement: Placement, row: Mapping[str, Any]) -> dict[str, Any]:
    """Of a row with an `occasion` and a `preamble`. Its frequencies are from the recording's centre."""
    cell, rate = placement.cell, placement.sample_rate
    lowest = placement.frequency - cell.spacing / 2
    return {
        "core:sample_start": round(placement.time(row["occasion"]) * rate),
        "core:sample_count": int(cell.duration * rate),
        "core:freq_lower_edge": lowest,
        "core:freq_upper_edge": lowest + cell.bandwidth,
        "core:label": f"preamble {row['preamble']}",
    } | {f"prach:{key}": value for key, value in row.items() if value is not None}


def write_annotations(path: Path, recording: Recording, sample_rate: float, annotations: list[dict[str, Any]]) -> None:
    """The recording's own metadata with these added. SigMF lets it name its samples only from the same folder."""
    source, data = recording.source, getattr(recording.source, "data_file", None)
    empty = {"global": {"core:datatype": "cf32_le"}, "captures": [], "annotations": []}
    metadata: dict[str, Any] = copy.deepcopy(dict(source.ordered_metadata())) if source is not None else empty
    metadata["global"].pop("core:dataset", None)
    beside = data is not None and data.resolve().parent == path.resolve().parent
    metadata["global"] |= {"core:dataset": data.name} if data and beside else {"core:metadata_only": True}
    metadata["global"] |= {"core:sample_rate": sample_rate, ORIGIN: SCAN}
    centre = next((each["core:frequency"] for each in metadata["captures"] if "core:frequency" in each), 0)
    first = metadata["global"].get("core:offset", 0)
    moves = {"core:freq_lower_edge": centre, "core:freq_upper_edge": centre, "core:sample_start": first}
    _write_metadata(path, metadata, [each | {key: each[key] + moves[key] for key in moves} for each in annotations])


def _write_metadata(path: Path, metadata: dict[str, Any], annotations: list[dict[str, Any]]) -> None:
    extensions = metadata["global"].setdefault("core:extensions", [])
    if EXTENSION not in extensions:
        extensions.append(EXTENSION)
    metadata["captures"] = metadata["captures"] or [{"core:sample_start": 0}]
    metadata["annotations"] = sorted(metadata["annotations"] + annotations, key=lambda each: each["core:sample_start"])
    with atomic_path(path) as scratch:
        scratch.write_text(sigmf.SigMFFile(metadata).dumps() + "\n", encoding="utf-8")
