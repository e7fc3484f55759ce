"""Read frames from a user's file, a part at a time."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, check_choice, check_flag, check_int, check_number, check_power_of_two, require
from unfold.frames import Frames, check_one_codebook, is_real
from unfold.io import iq
from unfold.io.containers import UNNAMED, find_variable, open_variables
from unfold.io.layout import choose_layout, frame_shapes
from unfold.io.variable import Variable, centred, in_memory, shared_by_cells
from unfold.io.writers import FORMAT_VERSION
from unfold.link.settings import check_frame_size

log = logging.getLogger(__name__)

TRUTH, COMPLEX = ("active", "index", "X", "delay", "offset"), ("Y", "Phi", "X")
VARIABLES = (
    "Y",
    "Phi",
    "noise_var",
    "sequences",
    "antennas",
    "subframes",
    "guard",
    *TRUTH,
    "gains",
    "Y_imag",
    "Phi_imag",
    "X_imag",
)
PART_ENTRIES = 2**21  # of X, in one part


@dataclass(frozen=True)
class FileOptions:
    """What a file does not say for itself. `conf/file.yaml` explains each option."""

    sequences: int | None = None
    antennas: int | None = None
    subframes: int | None = None
    noise_var: float | None = None
    frame_axis: str = "auto"
    index_base: int | None = None
    rescale: bool = True
    names: Mapping[str, str | None] = field(default_factory=dict)
    iq: str | None = None
    iq_axis: int | None = None
    iq_phi: str | None = None
    guard: int | None = None

    def __post_init__(self) -> None:
        check_choice("frame_axis", self.frame_axis, ("auto", "first", "last"))
        check_flag("rescale", self.rescale)
        for key, layouts in (("iq", iq.LAYOUTS), ("iq_phi", (*iq.LAYOUTS, "blocks"))):
            if getattr(self, key) is not None:
                check_choice(key, getattr(self, key), layouts)
        require(self.iq_axis is None or self.iq, "iq_axis needs iq=axis, interleaved or side_by_side")
        for name in self.names:
            check_choice("key in names", name, VARIABLES)
        if self.noise_var is not None:
            check_number("noise_var", self.noise_var, 0)

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        """Those among a command's settings."""
        return cls(**{key: config[key] for key in cls.__dataclass_fields__})


class FrameFile:
    """The frames as the file has them. Where it gives no σ², that is zero, and `has_noise_var` is false."""

    def __init__(self, path: str | Path, options: FileOptions) -> None:
        self.path, self.options = Path(path).expanduser(), options
        self.skipped: dict[str, str] = {}  # why each variable that looked like the truth is not
        self.found = self._find(open_variables(self.path))
        version = self._scalar("format_version", None, 0)
        require(version <= FORMAT_VERSION, f"{path} has format version {version}: upgrade jabid-unfold to read it")
        self.sequences = self._scalar("sequences", options.sequences)
        self.antennas = self._scalar("antennas", options.antennas)
        self.subframes = self._scalar("subframes", options.subframes, 1)
        self.guard = self._scalar("guard", options.guard, 0)
        check_int("guard", self.guard, 0)
        self.index_base = self._scalar("index_base", options.index_base, 0)
        check_power_of_two("sequences", self.sequences)
        check_int("antennas", self.antennas)
        check_int("subframes", self.subframes)
        require(self.index_base in (0, 1), f"index_base must be 0 or 1, not {self.index_base}")
        if self.sequences == 1:
            self.found.pop("index", None)

        self.codebook = self._read_codebook()
        length, rows = self.codebook.shape
        length += self.guard
        self._join_parts(length)
        stated = version or self.found["Y"].stacked
        axis = "first" if stated and options.frame_axis == "auto" else options.frame_axis
        self.layout = choose_layout(self.found, self.sequences, self.antennas, self.subframes, axis, self.guard)
        check_frame_size(length, rows, self.layout.columns)
        self.shapes = frame_shapes(length, rows, self.layout.columns, self.sequences, self.antennas)
        self._check_shapes()
        self.part_size = max(1, PART_ENTRIES // (max(length, rows) * self.layout.columns))
        self.has_noise_var = "noise_var" in self.found or options.noise_var is not None

    def __len__(self) -> int:
        return self.layout.frames

    def require_truth(self, purpose: str) -> None:
        for name in ("active", "index")[: min(self.sequences, 2)]:
            cause = self.skipped.get(name, f"{self.path} has no {name}")
            require(name in self.found, f"{purpose} needs the truth, but {cause}")

    def _skip(self, name: str, error: InputError) -> None:
        """A saved workspace can hold an unrelated `x` or `index`. Only what the user named has to fit."""
        if name not in TRUTH or self.options.names.get(name):
            raise error
        self.found.pop(name, None)
        self.skipped[name] = str(error)
        log.warning("left out %s, which does not fit: %s", name, error)

    def _find(self, variables: dict[str, Variable]) -> dict[str, Variable]:
        require(UNNAMED not in variables, f"{self.path} is a .npy file of one array: save Y and Phi with numpy.savez")
        self.found, listing = {}, ", ".join(list(variables)[:12]) or "nothing"
        for name in (*VARIABLES, "index_base", "format_version"):
            given, whole = self.options.names.get(name), self.found.get(name.removesuffix("_imag"))
            if not given and (name == "gains" or (name.endswith("_imag") and not (whole and whole.real))):
                continue
            try:
                variable = find_variable(variables, str(given or name), f"names.{name}=NAME")
            except InputError as error:
                self._skip(name, error)
                continue
            require(
                variable or not (given or name in ("Y", "Phi")),
                f"{self.path} has no variable {given or name} (it holds {listing}): name it with names.{name}=NAME",
            )
            if variable:
                self.found[name] = variable
        if self.options.noise_var is not None:
            self.found.pop("noise_var", None)
        for name in self.found.keys() & {"Y", "Y_imag"}:
            self.found[name] = centred(self.found[name])
        for name in COMPLEX:
            if f"{name}_imag" in self.found and name in self.found:
                self.found[name] = iq.from_two(self.found[name], self.found.pop(f"{name}_imag"))
        return self.found

    def _read_codebook(self) -> Tensor:
        variable, layout = shared_by_cells(self.found["Phi"]), self.options.iq_phi
        self.stacked = False  # whether the file has the real form of a complex problem
        if variable.real and layout in (None, "blocks") and len(variable.shape) == 2 and all(variable.shape):
            variable = self._complex_problem(variable, stated=layout is not None)
        require(
            self.stacked or layout != "blocks", "iq_phi=blocks needs a real Y, and a Phi of the form [Re -Im; Im Re]"
        )
        if variable.real and layout is None:
            require(
                self.options.iq not in ("interleaved", "side_by_side"),
                f"Phi is real too: set iq_phi={self.options.iq} if it is laid out like Y, or iq_phi=real if not",
            )
            layout = "axis" if len(variable.shape) == 3 and 2 in variable.shape else "real"
        if not variable.numeric:
            variable.read()  # says what it is
        variable = self.found["Phi"] = iq.from_one(variable, layout or "real", None, None)
        shape = variable.shape
        check_one_codebook(shape)
        require(shape[1] % self.sequences == 0, f"sequences={self.sequences} does not divide Phi's {shape[1]} columns")
        check_frame_size(shape[0], shape[1], 1)
        return _complex(variable.read())

    def _complex_problem(self, phi: Variable, stated: bool) -> Variable:
        """Any real A gives kron(I, A) that form too, so it counts only if stated, or if Φ is then truly complex."""
        check_frame_size(phi.shape[0] // 2, phi.shape[1] // 2, 1)
        values = phi.read()
        matrix = iq.from_blocks(values) if self.found["Y"].real else None
        if matrix is not None and (stated or not iq.has_one_phase(matrix)):
            self.stacked, values = True, matrix
        if self.stacked and not stated:
            log.warning(
                "Phi has the form [Re -Im; Im Re]: read the complex problem of %d × %d, and noise_var as each part's; "
                "iq_phi=real reads it as real",
                *values.shape,
            )
        return in_memory(phi.path, phi.name, values.shape, values.dtype, lambda: values)

    def _unstack(self, name: str, rows: int) -> None:
        """Real parts over imaginary ones, along the axis of twice `rows`. A flag of activity may stand twice too."""
        variable = self.found[name]
        axes = [axis for axis, size in enumerate(variable.shape) if size == 2 * rows]
        require(axes or name != "Y", f"Phi has the form [Re -Im; Im Re], but no axis of Y has its {2 * rows} rows")
        if axes and variable.real:
            last = self.options.frame_axis == "last" or len(variable.shape) < 3
            self.found[name] = iq.from_one(variable, "side_by_side", axes[0] if last or 1 not in axes else 1, rows)

    def _join_parts(self, length: int) -> None:
        """A real Y beside a complex Φ holds I and Q in some layout, and only a fourth axis shows which."""
        columns = self.codebook.shape[1]
        for name, rows in (("Y", length), ("X", columns), ("active", columns // self.sequences)):
            if self.stacked and name in self.found:
                self._unstack(name, rows)
        y, layout = self.found["Y"], self.options.iq
        if not y.numeric:
            y.read()  # says what it is
        if y.real and layout is None:
            if len(y.shape) == 4 and 2 in y.shape:
                layout = "axis"
                log.warning("took Y's axis of two for its real and imaginary parts")
            require(
                layout or is_real(self.codebook),
                f"Y is real, with shape {y.shape}, but Phi is complex: say how Y holds I and Q, with {iq.CURE}",
            )
        if y.real and layout:
            self.found["Y"] = iq.from_one(y, layout, self.options.iq_axis, length)
            if "X" in self.found:
                try:
                    self.found["X"] = iq.from_one(self.found["X"], layout, self.options.iq_axis, self.codebook.shape[1])
                except InputError as error:
                    self._skip("X", error)

    def _check_shapes(self) -> None:
        """σ² and the gains can be given once for all the frames."""
        if "noise_var" in self.found and np.prod(self.found["noise_var"].shape) != 1:
            self.shapes["noise_var"] = ()
        if "gains" in self.found and np.prod(self.found["gains"].shape) == self.shapes["gains"][0]:
            del self.shapes["gains"]
        for name in [name for name in self.shapes if name in self.found]:
            try:
                self.layout.check(self.found[name], self.shapes[name])
            except InputError as error:
                self._skip(name, error)
                continue
            if not self.found[name].streamed:
                self.found[name].check_size()

    def _scalar(self, name: str, given: int | None, default: int | None = None) -> int:
        if given is not None:
            return given
        if name not in self.found:
            require(default is not None, f"{self.path} does not hold {name}: give it, as in {name}=2")
            return default or 0
        variable = shared_by_cells(self.found[name])
        require(np.prod(variable.shape) == 1, f"{name} must be one number, but has shape {variable.shape}")
        return int(_whole(name, variable.read()).item())

    def read(self, first: int, stop: int) -> Frames:
        names = self.shapes.keys() & self.found.keys()
        arrays = {name: self.layout.read(self.found[name], self.shapes[name], slice(first, stop)) for name in names}
        if "noise_var" not in arrays:
            stored = self.found.get("noise_var")
            arrays["noise_var"] = stored.read() if stored else np.array(self.options.noise_var or 0.0)
        require(not np.any(arrays["noise_var"].imag), "noise_var must be real")
        active = index = None
        if "active" in arrays:
            require(
                np.isin(arrays["active"], (0, 1, *(1j, 1 + 1j) * self.stacked)).all(),
                "active must hold only 0 and 1, one flag per device",
            )
            active = torch.from_numpy(arrays["active"] != 0)
        if "index" in arrays and active is not None:
            mask = active.numpy()[..., None]
            index = torch.from_numpy(
                _whole("index", np.where(mask, arrays["index"], self.index_base)) - self.index_base
            )
            require(
                index.min() >= 0 and index.max() < self.sequences,
                f"index must lie in {self.index_base}..{self.index_base + self.sequences - 1} for active devices: "
                "set index_base=1 if it counts from 1, and index_base=0 if from 0",
            )
        noise_var = torch.from_numpy(np.array(arrays["noise_var"].real, np.float64))
        signal = _complex(arrays["X"]) if "X" in arrays else None
        sizes = (self.sequences, self.antennas, self.subframes)
        gains = arrays.get("gains")
        if gains is None and "gains" in self.found:
            gains = self.found["gains"].read().ravel()
        noise_var = noise_var * (2 if self.stacked else 1)  # the real problem's is that of one part
        rest: Any = (active, index, signal, gains, self.guard, arrays.get("delay"), arrays.get("offset"))
        frames = Frames(_complex(arrays["Y"]), self.codebook, noise_var, *sizes, *rest)
        frames.check_values(first)
        return frames


def _complex(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.complex128, order="C"))


def _whole(name: str, values: np.ndarray) -> np.ndarray:
    real = np.asarray(values.real, np.float64)
    require(np.all((np.abs(real) < 2**53) & (values == np.round(real))), f"{name} must hold whole numbers")
    return real.astype(np.int64, order="C")
