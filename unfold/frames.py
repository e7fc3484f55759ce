"""The two types that every part speaks: `Frames` in, `Detection` out.

Shapes use F frames, K devices, I sequences each, N = K·I rows, length L, G groups, M antennas and C = G·M columns.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from unfold.errors import InputError, check_int, check_power_of_two, require
from unfold.support.pytrees import register_record

MAX_FRAME_ENTRIES = 2**26  # in Φ, or in one frame's Y or X: 1 GiB in complex128
SINGLE, DOUBLE = (torch.float32, torch.complex64), (torch.float64, torch.complex128)  # real, then complex
ROUNDING = 1e-5  # of the largest entry: about a hundred roundings of float32


def power(values: Tensor) -> Tensor:
    """|values|², with a finite gradient at zero."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def is_concrete(values: Tensor) -> bool:
    """Whether Python can branch on its values. It cannot on the `meta` device, or while a graph is traced."""
    return not (values.is_meta or torch.compiler.is_compiling())


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode differentiation or TorchScript's tracer is following the operations."""
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    return forward_mode or torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()


def energy(values: Tensor, first_axis: int) -> Tensor:
    """Σ|values|² over this axis and all after it."""
    return torch.view_as_real(values.resolve_conj()).flatten(first_axis).square().sum(first_axis)


def summed(values: Tensor, axis: int) -> Tensor:
    """The sum over an axis, which is kept. PyTorch would copy the values, and their gradient, over an axis of one."""
    return values if values.shape[axis] == 1 else values.sum(axis, keepdim=True)


def map_tensors[Record](record: Record, change: Callable[..., Tensor], *others: Record) -> Record:
    """A copy with `change` applied to each tensor and its like in `others`, through nested dataclasses and tuples."""
    value: Any = record
    if isinstance(value, Tensor):
        value = change(value, *others)
    elif is_dataclass(type(value)):
        held = {field.name: [getattr(each, field.name) for each in (value, *others)] for field in fields(value)}
        value = replace(value, **{name: map_tensors(own, change, *rest) for name, (own, *rest) in held.items()})
    elif isinstance(value, tuple):
        items: Any = zip(value, *others, strict=True)
        value = getattr(value, "_make", tuple)(map_tensors(own, change, *rest) for own, *rest in items)
    return value


def take[Record](record: Record, frames: Tensor) -> Record:
    """Some frames of a state or a detection, by their numbers or by a mask."""
    numbers = frames.nonzero()[:, 0] if frames.dtype == torch.bool else frames
    return map_tensors(record, lambda tensor: tensor.index_select(0, numbers))


def put[Record](record: Record, frames: Tensor, new: Record) -> Record:
    """A state or a detection with `new` in place of the frames of a mask."""
    return map_tensors(record, lambda old, values: old.index_put((frames,), values.to(old)), new)


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is, or a copy of a NumPy array, a list or a number."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a numeric array, not {type(value).__name__}") from error


def as_complex(values: Tensor) -> Tensor:
    return (
        values
        if values.is_complex()
        else values.to(torch.complex64 if values.dtype == torch.float32 else torch.complex128)
    )


def all_finite(values: Tensor) -> Tensor:
    """Along the first axis. Only NaN and Inf survive a product with zero, which is far faster than `isfinite`."""
    parts = torch.view_as_real(values.detach().resolve_conj()) if values.is_complex() else values.detach()
    return (parts * 0).flatten(1).sum(1) == 0


def check_columns(codebook: Tensor) -> None:
    used = codebook[0] != 0
    used = used if used.all() else codebook.ne(0).any(0)
    if not used.all():
        raise InputError(f"Phi's column {int(used.int().argmin())} (counting from 0) is all zeros")


def is_real(values: Tensor) -> bool:
    """Whether any imaginary part is no more than rounding."""
    return not values.is_complex() or bool(values.imag.abs().max() <= ROUNDING * values.real.abs().max())


def index_bits(sequences: int, device: torch.device) -> Tensor:
    """The bits that each index carries, most significant first: I×r bool."""
    shifts = torch.arange(sequences.bit_length() - 2, -1, -1, device=device)
    return (torch.arange(sequences, device=device)[:, None] >> shifts & 1).bool()


Array = Tensor | np.ndarray
PER_FRAME = ("y", "noise_var", "active", "index", "signal", "gains", "delay", "offset")


@dataclass(frozen=True, init=False)
class Frames:
    """Observations Y = ΦX + noise that share one codebook, with optional truth. NumPy arrays become tensors.

    Row k·I+i of X is sequence i of device k. Column (n·J+j)·M+m is antenna m of subcarrier n and sub-frame j.
    """

    y: Tensor  # F×(L + guard)×C complex
    codebook: Tensor  # Φ: L×N complex
    noise_var: Tensor  # σ²: F real; one number is repeated for every frame
    sequences: int  # I
    antennas: int  # M
    subframes: int = 1  # J
    active: Tensor | None = None  # F×K bool
    index: Tensor | None = None  # F×K×G int64, from 0; None if I = 1
    signal: Tensor | None = None  # X: F×N×C complex
    gains: Tensor | None = None  # F×K: every device's mean power per entry of X, if the receiver is told it
    guard: int = 0  # D: a device may start up to this many samples late
    delay: Tensor | None = None  # F×K: the true τ, in samples
    offset: Tensor | None = None  # F×K: the true ε, in cycles over L samples
    real: bool = False  # whether Y and Φ are real, but for rounding; read from them, and kept by every part of them
    searched: ClassVar[bool] = False  # whether Φ holds copies of the sequences, at delays or offsets
    turning: ClassVar[bool] = False  # a search for offsets says so: each device's phase moves between sub-frames

    def __init__(
        self,
        y: Array,
        codebook: Array,
        noise_var: Array | float,
        sequences: int,
        antennas: int,
        subframes: int = 1,
        active: Array | None = None,
        index: Array | None = None,
        signal: Array | None = None,
        gains: Array | None = None,
        guard: int = 0,
        delay: Array | None = None,
        offset: Array | None = None,
        real: bool = False,
    ) -> None:
        y, codebook = as_tensor("Y", y), as_tensor("Phi", codebook)
        require(
            y.is_complex() or not codebook.numel() or is_real(codebook),
            "Y is real, but Phi is complex: join Y's real and imaginary parts into one complex array",
        )
        sizes = {"sequences": sequences, "antennas": antennas, "subframes": subframes, "guard": guard}
        vars(self).update({name: _plain_number(size) for name, size in sizes.items()})
        vars(self).update(y=as_complex(y), codebook=as_complex(codebook))
        given = {"noise_var": noise_var, "active": active, "index": index, "signal": signal, "gains": gains}
        for name, value in (given | {"delay": delay, "offset": offset}).items():
            vars(self)[name] = None if value is None else _convert(name, as_tensor(name, value).to(y.device))
        self._check_shapes()
        if is_concrete(y):  # a traced graph has no values to read, and keeps what was settled before it
            real = is_real(codebook) and is_real(y)
        vars(self)["real"] = real or not (y.is_complex() or codebook.is_complex())

    def _check_shapes(self) -> None:
        self._check_sequences()
        check_int("guard", self.guard, 0)
        check_int("antennas", self.antennas)
        check_int("subframes", self.subframes)
        if self.y.ndim != 3 or 0 in self.y.shape:
            raise InputError(f"Y must be frames × length × columns, not {tuple(self.y.shape)}")
        shape, samples = tuple(self.codebook.shape), self.y.shape[1]
        check_one_codebook(shape)
        less, hint = f" less guard={self.guard}" if self.guard else "", guard_hint(samples, shape[0])
        require(
            shape[0] + self.guard == samples and self.codebook.numel(),
            f"Phi has shape {shape}, but needs Y's length {samples}{less} as its row count{hint}",
        )
        count, rows, columns = self.y.shape[0], self.codebook.shape[1], self.y.shape[2]
        require(rows % self.sequences == 0, f"sequences={self.sequences} does not divide Phi's {rows} columns")
        require(
            columns % (self.antennas * self.subframes) == 0,
            f"antennas={self.antennas} times subframes={self.subframes} does not divide Y's {columns} columns",
        )
        noise = self.noise_var
        require(noise is not None, "noise_var must be a number, or one number per frame")
        if noise.numel() not in (count, 1):
            raise InputError(f"noise_var has {noise.numel()} values for {count} frames")
        vars(self)["noise_var"] = noise.reshape(-1).expand(count)
        if self.gains is not None and self.gains.shape == (self.devices,):
            vars(self)["gains"] = self.gains.expand(count, -1)
        for name, truth, shape in (
            ("active", self.active, (count, self.devices)),
            ("index", self.index, (count, self.devices, self.groups)),
            ("X", self.signal, (count, rows, columns)),
            *((name, getattr(self, name), (count, self.devices)) for name in ("gains", "delay", "offset")),
        ):
            if truth is not None and truth.shape != shape:
                raise InputError(f"{name} has shape {tuple(truth.shape)}, but Y and Phi need {shape}")
        if self.sequences == 1:
            vars(self)["index"] = None

    def _check_sequences(self) -> None:
        check_power_of_two("sequences", self.sequences)

    def __len__(self) -> int:
        return self.y.shape[0]

    def __getitem__(self, which: int | slice | Array | Sequence[int]) -> Self:
        """Some of the frames. One number gives a batch of one."""
        if isinstance(which, Integral) or (isinstance(which, Array) and which.ndim == 0):
            first = range(len(self))[int(which)]
            which = slice(first, first + 1)
        held = {name: getattr(self, name) for name in PER_FRAME}
        part = self.but(**{name: values[which] for name, values in held.items() if values is not None})
        require(len(part), f"Y must be frames × length × columns, not {tuple(part.y.shape)}")
        return part

    def but(self, kind: type | None = None, /, **changes: Any) -> Self:
        """The same problem with some fields in another form. Unlike `replace`, it checks and settles nothing anew."""
        changed: Self = object.__new__(kind or type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        """Frames on one codebook, joined. A `DataLoader` makes its batches with this."""
        first = parts[0]
        same = all(part.codebook is first.codebook or part.codebook.equal(first.codebook) for part in parts)
        require(same, "frames on different codebooks cannot be joined")
        names = [name for name in PER_FRAME if all(getattr(part, name) is not None for part in parts)]
        joined: dict[str, Any] = dict.fromkeys(PER_FRAME)
        joined |= {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return replace(first, **joined)

    def __iter__(self) -> Iterator[Self]:
        return (self[number] for number in range(len(self)))

    @property
    def length(self) -> int:
        return self.codebook.shape[0]

    @property
    def devices(self) -> int:
        return self.codebook.shape[1] // self.sequences

    @property
    def groups(self) -> int:
        return self.y.shape[2] // self.antennas

    def blind(self) -> Self:
        """The same frames without their truth: all that a detector may see. Any `gains` stay."""
        return self.but(active=None, index=None, signal=None, delay=None, offset=None)

    def to(self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None) -> Self:
        """Move to a device, or to a precision, or both. Real fields stay real, and complex ones complex."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype is not None:
            require(dtype in (*SINGLE, *DOUBLE), f"frames cannot be {dtype}: use torch.complex64 or torch.complex128")
        if device is not None and torch.device(device).type == "mps":
            require(dtype not in DOUBLE, "MPS has no float64: use torch.complex64")
            dtype = torch.complex64

        def move(values: Tensor) -> Tensor:
            if dtype is not None and (values.is_complex() or values.is_floating_point()):
                values = values.to((SINGLE if dtype in SINGLE else DOUBLE)[values.is_complex()])
            return values.to(device)

        return self.but(**{name: move(values) for name, values in vars(self).items() if isinstance(values, Tensor)})

    def check_values(self, first: int = 0) -> None:
        """Refuse NaN, Inf and negative noise. `first` is the number of the first frame, for the message."""
        if not is_concrete(self.y):
            return
        require(all_finite(self.codebook[None]), "Phi holds NaN or Inf")
        check_columns(self.codebook)
        problems = {
            "Y holds NaN or Inf": ~all_finite(self.y),
            "noise_var is NaN or Inf": ~self.noise_var.isfinite(),
            "noise_var is negative": self.noise_var < 0,
        }
        if self.signal is not None:
            problems["X holds NaN or Inf"] = ~all_finite(self.signal)
        if self.gains is not None:
            problems["gains are not all positive and finite"] = ~(self.gains.isfinite() & (self.gains > 0)).all(1)
        for problem, bad in problems.items():
            if bad.any():
                raise InputError(f"{problem} in frame {first + int(bad.nonzero()[0])} (counting from 0)")


def content_hashes(frames: Frames) -> list[bytes]:
    """Of each frame's Y. Sorting by them shuffles frames in a way that does not depend on how they were stored."""
    samples = frames.y.to("cpu", torch.complex128).numpy(force=True)
    return [hashlib.blake2b(y.tobytes(), digest_size=8).digest() for y in samples]


def check_one_codebook(shape: tuple[int, ...]) -> None:
    several = ": one Phi for each frame or subcarrier is not supported" if len(shape) > 2 else ""
    require(len(shape) == 2 and all(shape), f"Phi has shape {shape}, but must be length × (devices·sequences){several}")


def guard_hint(samples: int, length: int) -> str:
    return f": if devices can start late, give guard={samples - length}" if samples > length else ""


def _plain_number(value: Any) -> Any:
    """A NumPy or PyTorch scalar as Python's, and a whole float, as MATLAB stores counts, as an int."""
    if isinstance(value, Array | np.generic) and value.reshape(-1).shape[0] == 1:
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _convert(name: str, values: Tensor) -> Tensor:
    """One of the fields after the codebook, in the dtype that it is kept in."""
    if name == "signal":
        return as_complex(values)
    require(not values.is_complex(), f"{name} must be real")
    if name == "active" and values.dtype != torch.bool:
        require(((values == 0) | (values == 1)).all(), "active must hold only 0 and 1, one flag per device")
        return values != 0
    if name == "index" and values.dtype != torch.int64:
        require((values.long().to(values.dtype) == values).all(), "index must hold whole numbers")
        return values.long()
    return values if name in ("active", "index") or values.is_floating_point() else values.double()


@dataclass(frozen=True)
class Detection:
    """What a detector found."""

    active: Tensor  # F×K bool
    score: Tensor  # F×K; larger means more likely active
    group_active: Tensor  # F×K×G bool
    index: Tensor  # F×K×G int64; means something only where the device is active
    estimate: Tensor  # F×N×C complex, in the antenna domain
    iterations: Tensor  # F int64
    group_score: Tensor | None = None  # F×K×G, from detectors that decide each group alone
    log_odds: Tensor | None = None  # F×K or F×K×G: the differentiable margin that training fits to the activity
    index_log_prob: Tensor | None = None  # F×K×G×I: ln P(index | active), from detectors that model it
    misfit: Tensor | None = None  # F bool: the model does not explain this frame, from detectors that can tell
    route: Tensor | None = None  # F int64: the way through a structured detector, as numbered in `layers.Route`
    delay: Tensor | None = None  # F×K, in samples, from a detector that searched; like `index`, of active devices
    offset: Tensor | None = None  # F×K, in cycles over L samples, likewise

    @classmethod
    def joint(
        cls, score: Tensor, threshold: float | Tensor, index: Tensor, estimate: Tensor, iterations: int | Tensor = 1
    ) -> Self:
        """One activity decision per frame and device: `score > threshold`."""
        active = score > threshold
        counts = torch.as_tensor(iterations, device=score.device).expand(score.shape[0])
        return cls(active, score, active[..., None].expand_as(index), index, estimate, counts)

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        names = [field.name for field in fields(cls) if getattr(parts[0], field.name) is not None]
        return cls(**{name: torch.cat([getattr(part, name) for part in parts]) for name in names})

    def check_shapes(self, frames: Frames) -> None:
        count = frames.y.shape[0]
        devices, groups = (count, frames.devices), (count, frames.devices, frames.groups)
        shapes: dict[str, tuple[int, ...]] = {
            "active": devices,
            "score": devices,
            "group_active": groups,
            "index": groups,
        }
        shapes |= {"estimate": (count, frames.codebook.shape[1], frames.y.shape[2]), "iterations": devices[:1]}
        for name, shape in shapes.items():
            if (found := tuple(getattr(self, name).shape)) != shape:
                raise InputError(f"the detector's {name} has shape {found}, but these frames need {shape}")

    @property
    def llr(self) -> Tensor | None:
        """ln P(bit = 0) − ln P(bit = 1) given that the device is active: F×K×G×r, most significant bit first."""
        if self.index_log_prob is None or self.index_log_prob.shape[-1] == 1:
            return None
        log_prob = self.index_log_prob
        bits = index_bits(log_prob.shape[-1], log_prob.device).T
        return torch.stack([log_prob[..., ~bit].logsumexp(-1) - log_prob[..., bit].logsumexp(-1) for bit in bits], -1)

    def at_threshold(self, threshold: float) -> Self:
        """The same detection, with the devices whose score exceeds `threshold` declared active."""
        scores = self.score[..., None].expand_as(self.index) if self.group_score is None else self.group_score
        return replace(self, active=self.score > threshold, group_active=scores > threshold)

    def top(self, count: int) -> Self:
        """The same detection, with the `count` best devices of each frame declared active.

        Scores that have saturated are told apart by `log_odds`, and then by the power of the estimate.
        """
        frames, devices, groups = self.index.shape
        check_int("top", count, 0)
        require(count <= devices, f"top={count} exceeds the {devices} devices")
        strength = power(self.estimate.detach()).reshape(frames, devices, -1, groups, self.estimate.shape[2] // groups)
        strength, odds = strength.sum((2, 4)), [] if self.log_odds is None else [self.log_odds]
        active = _best(count, self.score, *(each for each in odds if each.ndim == 2), strength.sum(2))
        if self.group_score is None:
            return replace(self, active=active, group_active=active[..., None].expand_as(self.index))
        by_group = _best(count, self.group_score, *(each for each in odds if each.ndim == 3), strength)
        return replace(self, active=active, group_active=by_group)


def _best(count: int, *keys: Tensor) -> Tensor:
    """Flag the `count` largest along axis 1. Each key breaks the ties of those before it."""
    order = keys[-1].argsort(dim=1, descending=True, stable=True)
    for key in keys[-2::-1]:
        order = order.gather(1, key.gather(1, order).argsort(dim=1, descending=True, stable=True))
    return order.argsort(1) < count


register_record(Frames, ("sequences", "antennas", "subframes", "guard", "real"))
register_record(Detection)
default_collate_fn_map[Frames] = lambda batch, **_: Frames.cat(batch)
