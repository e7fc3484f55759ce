"""An array in a user's file, sized before it is read."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from unfold.errors import InputError, first_line, require

log = logging.getLogger(__name__)

SAMPLED_ENTRIES = 2**22
MAX_BYTES = 2**31  # for anything that has to be held whole, counted as complex128
Key = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array as its author saw it. Struct fields and HDF5 groups are joined into `name` with dots."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Key], np.ndarray]
    streamed: bool = False
    stacked: bool = False  # the first axis counts the cells of a cell or struct array

    @property
    def real(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biufc" or _complex_fields(self.dtype) is not None

    def check_size(self) -> None:
        size = 16 * math.prod(self.shape)
        require(
            size <= MAX_BYTES,
            f"{self.name} in {self.path} needs {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES >> 30} GiB "
            "for arrays that are read whole: store the frames as HDF5 or MATLAB v7.3, which are streamed",
        )

    def read(self, axis: int | None = None, part: slice = slice(None)) -> np.ndarray:
        """All of it, or a part along one axis."""
        if axis is None or not self.streamed:
            self.check_size()
        with reading(self.path):
            values = np.asarray(self.fetch(tuple(part if n == axis else slice(None) for n in range(len(self.shape)))))
        values = joined_fields(values)
        require(values.dtype.kind in "biufc", f"{self.name} in {self.path} is not a numeric array")
        return values


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    parts = {name.lower(): name for name in dtype.names or ()}
    pairs = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
    return next(
        ((parts[real], parts[imaginary]) for real, imaginary in pairs if parts.keys() == {real, imaginary}), None
    )


def joined_fields(values: np.ndarray) -> np.ndarray:
    """A compound of real and imaginary parts as complex numbers, and anything else as it is."""
    names = _complex_fields(values.dtype)
    return values if names is None else joined(values[names[0]], values[names[1]])


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.array(real, np.complex128)
    values.imag = imaginary
    return values


def centred(variable: Variable) -> Variable:
    """Unsigned samples without their offset: half their range, or the half step below it if their mean is nearer that.

    An ADC of fewer bits than its type shows in the mean, which is near a lower power of two.
    """
    dtype = variable.dtype[0] if variable.dtype.names else variable.dtype
    if dtype.kind != "u":
        return variable
    longest = int(np.argmax(variable.shape))
    step = max(1, math.prod(variable.shape) // SAMPLED_ENTRIES) if variable.streamed else 1
    mean = variable.read(longest, slice(max(1, variable.shape[longest] // step))).mean()
    mean = (mean.real + mean.imag) / 2 if variable.dtype.names else mean
    middle = 2.0 ** round(math.log2(max(mean, 1)))
    offset = min((middle, middle - 0.5), key=lambda each: abs(each - mean)) if abs(mean / middle - 1) < 0.1 else mean
    log.warning("%s is unsigned: took its offset of %.6g away", variable.name, offset)
    shift = offset * (1 + 1j) if variable.dtype.names else float(offset)
    kind = np.dtype(type(shift))
    return replace(variable, dtype=kind, fetch=lambda key: joined_fields(variable.fetch(key)).astype(kind) - shift)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for damaged files, and many of them
        raise InputError(f"{path} is truncated or damaged: {first_line(error)}") from error


def in_memory(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]
) -> Variable:
    loaded = cache(load)
    return Variable(path, name, shape, dtype, lambda key: loaded()[key])


def stack(path: Path, name: str, cells: Sequence[Sequence[Variable]]) -> Iterator[Variable]:
    """Join the variables of a cell or struct array's cells by name, with the cells as the first axis."""
    if len(cells) == 1:
        yield from cells[0]
        return
    by_name = [{variable.name: variable for variable in cell} for cell in cells]
    for member in dict.fromkeys(key for cell in by_name for key in cell) or [name]:
        parts = [cell[member] for cell in by_name if member in cell]
        if parts and len(parts) == len(cells) and all(part.numeric and part.shape == parts[0].shape for part in parts):
            yield _stacked(parts)
        else:
            yield unreadable(path, member, "has cells that are not numeric arrays of one shape")


def _stacked(parts: Sequence[Variable]) -> Variable:
    def fetch(key: Key) -> np.ndarray:
        return np.stack([part.read() for part in parts[key[0]]])[(slice(None), *key[1:])]

    real = all(part.real for part in parts)
    dtype = np.result_type(*{part.dtype for part in parts}) if real else np.dtype(complex)
    return replace(parts[0], shape=(len(parts), *parts[0].shape), dtype=dtype, fetch=fetch, streamed=True, stacked=True)


def unreadable(path: Path, name: str, reason: str) -> Variable:
    """A variable that is an error only if it turns out to be needed."""

    def fetch(_: Key) -> np.ndarray:
        raise InputError(f"{name} in {path} {reason}")

    return Variable(path, name, (), np.dtype(object), fetch)


def shared_by_cells(variable: Variable) -> Variable:
    """The one value of something that every cell repeats, as a struct array of frames repeats Phi."""
    if not variable.stacked:
        return variable
    values = variable.read()
    require((values == values[0]).all(), f"{variable.name} differs from cell to cell, but all the frames must share it")
    return in_memory(variable.path, variable.name, values.shape[1:], values.dtype, lambda: values[0])
