"""The variables of an HDF5 file: plain, MATLAB's v7.3, or Octave's `-hdf5`. Both of those store columns first."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfold.io.variable import Key, Variable, in_memory, joined_fields, stack, unreadable

DEEPEST = 32  # links can form a loop


def hdf5_variables(path: Path, matlab: bool) -> Iterator[Variable]:
    return _walk(path, "", h5py.File(path, "r"), matlab, 0)


def _walk(path: Path, name: str, item: Any, flipped: bool, depth: int) -> Iterator[Variable]:
    def inside(child: Any, key: str = "") -> Iterator[Variable]:
        return _walk(path, f"{name}.{key}".strip("."), child, flipped, depth + 1)

    if item is None or depth > DEEPEST:
        return
    flipped = flipped or "MATLAB_class" in item.attrs or "OCTAVE_NEW_FORMAT" in item.attrs
    if isinstance(item, h5py.Dataset):
        if item.shape is None:
            return
        if flipped and h5py.check_ref_dtype(item.dtype):  # a cell array, or one field of a struct array
            yield from stack(path, name, [list(inside(item.file[cell])) for cell in item[()].flat if cell])
        elif item.attrs.get("MATLAB_empty") or item.attrs.get("OCTAVE_EMPTY_MATRIX"):
            yield unreadable(path, name, "is empty")
        elif item.attrs.get("MATLAB_class") in (b"char", "char"):
            yield unreadable(path, name, "is not a numeric array")
        else:
            shape = item.shape[::-1] if flipped else item.shape
            yield Variable(path, name, shape, item.dtype, partial(_fetch, item, flipped), streamed=True)
    elif not isinstance(item, h5py.Group):
        return
    elif "MATLAB_sparse" in item.attrs:
        yield _sparse(path, name, int(np.ravel(item.attrs["MATLAB_sparse"])[0]), *map(item.get, ("data", "ir", "jc")))
    elif "OCTAVE_NEW_FORMAT" in item.attrs and "value" in item:
        kind, value = item["type"][()].decode(), item["value"]
        if kind.startswith("sparse"):
            yield _sparse(path, name, int(value["nr"][()]), *map(value.get, ("data", "ridx", "cidx")))
        elif kind == "cell" and isinstance(value, h5py.Group):
            cells = sorted((key for key in value if key.startswith("_")), key=lambda key: int(key[1:]))
            yield from stack(path, name, [list(inside(value[key])) for key in cells])
        elif kind.endswith("string"):
            yield unreadable(path, name, "is not a numeric array")
        else:
            yield from inside(value)
    else:
        for key, value in () if flipped else item.attrs.items():  # where HDF5 users often keep scalars
            array = np.asarray(value)
            yield in_memory(path, f"{name}.{key}".strip("."), array.shape, array.dtype, partial(np.asarray, array))
        for key in item:
            if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                yield from inside(item[key], key)


def _fetch(dataset: h5py.Dataset, flipped: bool, key: Key) -> np.ndarray:
    return np.transpose(dataset[key[::-1]]) if flipped else dataset[key]


def _sparse(path: Path, name: str, rows: int, data: Any, row_numbers: Any, starts: Any) -> Variable:
    """Compressed columns. A matrix of zeros has no data."""
    shape = (rows, starts.size - 1)

    def load() -> np.ndarray:
        counts: Any = np.diff(np.ravel(starts).astype(np.int64))
        if not counts.any():
            return np.zeros(shape)
        values = joined_fields(np.ravel(data[()]))[: counts.sum()]
        dense = np.zeros(shape, values.dtype)
        dense[np.ravel(row_numbers)[: len(values)], np.repeat(np.arange(shape[1]), counts)] = values
        return dense

    return in_memory(path, name, shape, np.dtype(float) if data is None else data.dtype, load)
