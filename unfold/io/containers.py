"""The variables of .npz, .npy, MATLAB and HDF5 files."""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require
from unfold.io.variable import MAX_BYTES, Variable, in_memory, reading, stack
from unfold.link.settings import Held

UNNAMED = "(array)"  # the one variable of a .npy file
PICKLED = "which is never unpickled: save the arrays with numpy.savez"
RAW_SUFFIXES = (".cfile", ".sigmf", ".iq", ".raw", ".cf32", ".fc32", ".cf64", ".cs8", ".cs16", ".sc16", ".cu8", ".wav")
RAW_REMEDY = (
    "with no frames and no Phi: read them with numpy.fromfile, cut them to frames × length × columns, "
    "and save that as Y, beside Phi, with numpy.savez"
)
OTHER_FORMATS = {
    (b"# Created by Octave", b"# name:"): "is in Octave's text format: save it again with `save -v7`",
    (b"Octave-1-",): "is in Octave's binary format: save it again with `save -v7`",
    (b"\x1f\x8b",): "is compressed with gzip: unpack it or, in Octave, save it again with `save -v7`",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): f"is a pickle or a PyTorch .pt file, {PICKLED}",
}


def open_variables(path: Path) -> dict[str, Variable]:
    """The file's first bytes decide its format, whatever its extension."""
    require(path.is_file(), f"input {path} does not exist, or is not a file")
    with path.open("rb") as stream:
        head = stream.read(520)
    for starts, cause in OTHER_FORMATS.items():
        require(not head.startswith(starts), f"{path} {cause}")
    known = head.startswith((b"PK", b"\x93NUMPY", b"\x89HDF", b"MATLAB"))
    require(known or not path.suffix.lower().startswith(RAW_SUFFIXES), f"{path} holds raw samples, {RAW_REMEDY}")
    with reading(path):
        if head.startswith(b"PK"):
            found = _npz_variables(path)
        elif head.startswith(b"\x93NUMPY"):
            found = iter([_npy_variable(path, UNNAMED, lambda: path.open("rb"))])
        elif b"\x89HDF" in (head[:4], head[512:516]):
            from unfold.io.hdf5 import hdf5_variables

            found = hdf5_variables(path, head.startswith(b"MATLAB"))
        elif head[126:128] in (b"IM", b"MI"):
            found = _mat_variables(path, "<" if head[126:128] == b"IM" else ">")
        else:
            expected = path.suffix.lower() in (".npz", ".npy", ".mat", ".h5", ".hdf5")
            cause = "is truncated, or is not" if expected else "is not"
            remedy = "" if expected else f". If it holds raw samples, {RAW_REMEDY.partition(': ')[2]}"
            raise InputError(f"{path} {cause} a .npz, HDF5 or MATLAB file (v5 or later: `save -v7`){remedy}")
        return {variable.name: variable for variable in found}


def _npy_variable(path: Path, name: str, opened: Callable[[], IO[bytes]]) -> Variable:
    with opened() as stream:
        short = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0)(
            stream
        )

    def load() -> np.ndarray:
        require(not dtype.hasobject, f"{name} in {path} holds pickled objects, which are never loaded")
        require(dtype.itemsize <= 32, f"{name} in {path} is not a numeric array")
        with opened() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return in_memory(path, name, shape, dtype, load)


def _npz_variables(path: Path) -> Iterator[Variable]:
    def opened(member: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)  # which keeps the file open until it is closed itself

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    require(not any(name.endswith("data.pkl") for name in members), f"{path} is a PyTorch .pt file, {PICKLED}")
    return (_npy_variable(path, name[:-4], partial(opened, name)) for name in members if name.endswith(".npy"))


def _mat_variables(path: Path, byte_order: str) -> Iterator[Variable]:
    from scipy.io import loadmat
    from scipy.io.matlab import mat_struct
    from scipy.sparse import issparse

    def walk(name: str, value: Any) -> Iterator[Variable]:
        if issparse(value):
            yield in_memory(path, name, value.shape, value.dtype, value.toarray)
        elif isinstance(value, mat_struct):
            for field in value._fieldnames:
                yield from walk(f"{name}.{field}", getattr(value, field))
        elif isinstance(value, np.ndarray) and value.dtype == object:  # a cell array or a struct array
            yield from stack(path, name, [list(walk(name, cell)) for cell in value.ravel("F")])
        elif isinstance(value, np.ndarray):
            yield in_memory(path, name, value.shape, value.dtype, lambda: value)

    size = _mat_unpacked_size(path, byte_order)
    require(
        size <= MAX_BYTES,
        f"{path} unpacks to {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES >> 30} GiB: save it with -v7.3",
    )
    for name, value in loadmat(path, struct_as_record=False, spmatrix=False).items():
        yield from walk(name, value)


def _mat_unpacked_size(path: Path, byte_order: str) -> int:
    """The sum of the variables' declared sizes. SciPy's own listing does not look inside structs."""
    compressed_kind, total = 15, 0
    with path.open("rb") as stream:
        stream.seek(128)
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{byte_order}II", tag)
            end = stream.tell() + size
            if kind == compressed_kind:
                _, size = struct.unpack(f"{byte_order}II", zlib.decompressobj().decompress(stream.read(4096), 8))
            total += size
            stream.seek(end)
    return total


def find_variable(variables: dict[str, Variable], name: str, option: str) -> Variable | None:
    """The variable of that name, at any depth; in another letter case only if none has the exact case."""
    wanted = name.strip("/").replace("/", ".")
    if wanted in variables:
        return variables[wanted]
    for fold in (str, str.lower):
        matches = [found for full, found in variables.items() if fold(f".{full}").endswith(fold(f".{wanted}"))]
        if len(matches) > 1:
            names = " or ".join(found.name for found in matches)
            raise InputError(f"{name} could be {names} in {matches[0].path}: choose one with {option}")
        if matches:
            return matches[0]
    return None


def stored_array(source: Path | Held, name: str, key: str, remedy: str = "") -> Tensor:
    """The variable `name` of the file that the setting `key` names, or a .npy file's array, in complex128."""
    if isinstance(source, Held):
        return source.values
    require(source.is_file(), f"{key} {source} does not exist")
    variables = open_variables(source)
    variable = variables.get(UNNAMED) or find_variable(variables, name, remedy or f"a file that holds only one {name}")
    if variable is None:
        held = ", ".join([each for each in variables if not each.startswith("__")][:12]) or "nothing"
        raise InputError(
            f"{key} {source} has no variable {name} (it holds {held}){remedy and f': name it with {remedy}'}"
        )
    return torch.from_numpy(np.array(variable.read(), np.complex128, order="C"))


def load_once[Loaded](load: Callable[..., Loaded]) -> Callable[..., Loaded]:
    """Keep what `load` gives for a path and any further arguments, until the file changes."""
    cached = lru_cache(maxsize=4)(lambda source, _, *more: load(source, *more))

    def lookup(source: str | Held, *more: Any) -> Loaded:
        if isinstance(source, Held):
            return cached(source, None, *more)
        path = Path(source).expanduser().absolute()
        return cached(path, path.stat().st_mtime_ns if path.is_file() else None, *more)

    return lookup
