"""Which existing files of arrays a command may replace: only those that it could have written itself."""

import zlib
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from unfold.errors import InputError, require
from unfold.io.containers import open_variables
from unfold.io.variable import Variable

SIMULATION_MARK = "simulated"  # the variable that holds `compute_simulation_mark`
SIMULATION_VARIABLES = {"Y", "Phi", "X", "noise_var", "active", "index", "gains", "delay", "offset", SIMULATION_MARK}
SIMULATION_VARIABLES |= {"sequences", "antennas", "subframes", "guard", "index_base", "format_version"}


def compute_simulation_mark(first_frame: np.ndarray, frame_count: int) -> int:
    """A checksum of Y, so that the mark lapses when a simulated file is used as a template for measurements."""
    return zlib.crc32(np.ascontiguousarray(first_frame, np.complex128).tobytes(), frame_count)


def check_replaceable(path: Path, output_variables: Collection[str] = ()) -> None:
    """Refuse a `path` that holds anything but simulated frames, or an earlier output with `output_variables`."""
    if not path.is_file() or path.stat().st_size == 0:
        return
    try:
        variables = open_variables(path)
        is_earlier_output = "format_version" in variables and variables.keys() <= {*output_variables, "format_version"}
        is_replaceable = is_earlier_output or _is_simulated(variables)
    except InputError:
        is_replaceable = False
    require(
        is_replaceable,
        f"output {path} exists and is not marked as simulated, so it may hold measurements: "
        "choose another output, or delete it",
    )


def _is_simulated(variables: Mapping[str, Variable]) -> bool:
    if not {"Y", SIMULATION_MARK} <= variables.keys() <= SIMULATION_VARIABLES or not variables["Y"].shape:
        return False
    mark = compute_simulation_mark(variables["Y"].read(0, slice(1)), variables["Y"].shape[0])
    return variables[SIMULATION_MARK].read().flatten().tolist() == [mark]
