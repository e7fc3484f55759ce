"""Eight float32 lanes as one Numba value, so that the kernels' speed does not hang on the auto-vectoriser.

LLVM maps the lanes to whatever the CPU has. Arithmetic operators mix lanes with plain numbers. `load` and `store` move
lanes from and to a float32 array, and `scratch` makes an array of which each element is lanes.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, event
from numba.core.imputils import impl_ret_borrowed
from numba.extending import models, overload, register_model

from unfold._kernels import TILE
from unfold._kernels.cache import cached

LANES = TILE
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS, _ROOT_HALF_BITS = 23, 0x3F3504F3  # of a float32, and √½ as one
_ROUNDER = 1.5 * 2**23 + 127  # adding this rounds to a whole number, and leaves its biased exponent in the low bits

intrinsic: Any = extending.intrinsic
kernel: Any = cached()
_jit: Any = njit
_inner = partial(_jit, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)  # only kernels call these
helper: Any = _inner(forceinline=True)
stage: Any = _inner(_nrt=False)  # it allocates nothing, so it need not count references


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES_TYPE = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES_TYPE:
        return value
    single = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, _INTEGERS(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that widens every argument to lanes before calling `emit(builder, *arguments)`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True)))

    return generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, value: (_LANES_TYPE(value), _lanewise(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a, b: (_LANES_TYPE(a, b), _lanewise(emit)))


def _define_operator(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for each in operators:
        overload(each)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES_TYPE in (a, b) else None)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, array = signature.args[0], context.make_array(signature.args[0])(context, builder, arguments[0])
    if signature.args[1] == types.intp:
        return builder.bitcast(builder.gep(array.data, [arguments[1]]), _FLOATS.as_pointer())
    index = cgutils.unpack_tuple(builder, arguments[1])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, index), _FLOATS.as_pointer())


def _place(array: Any, place: Any) -> Any:
    return types.UniTuple(types.intp, array.ndim) if isinstance(place, types.BaseTuple) else types.intp


@intrinsic
def load(context: Any, array: Any, place: Any) -> Any:
    """The lanes of a contiguous float32 array that start at a full index, or at a flat offset."""
    return _LANES_TYPE(array, _place(array, place)), lambda *call: call[1].load(_address(*call), align=4, typ=_FLOATS)


@intrinsic
def store(context: Any, array: Any, place: Any, value: Any) -> Any:
    def generate(*call: Any) -> None:
        call[1].store(call[3][2], _address(*call), align=4)

    return types.none(array, _place(array, place), _LANES_TYPE), generate


def _view(array: Any, kind: Any, itemsize: int) -> Any:
    """The signature and code for the same memory as another `kind`, which has or lacks a last axis of LANES floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view, number = context.make_array(kind)(context, builder), partial(context.get_constant, types.intp)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=[*cgutils.unpack_tuple(builder, source.shape), number(LANES)][: kind.ndim],
            strides=[*cgutils.unpack_tuple(builder, source.strides), number(4)][: kind.ndim],
            itemsize=number(itemsize),
            meminfo=source.meminfo,
        )
        return impl_ret_borrowed(context, builder, kind, view._getvalue())

    return kind(array), generate


@intrinsic
def as_lanes(context: Any, array: Any) -> Any:
    """A view of a contiguous float32 array whose last axis, of length LANES, becomes its elements."""
    return _view(array, types.Array(_LANES_TYPE, array.ndim - 1, "C", aligned=False), 4 * LANES)


@intrinsic
def as_floats(context: Any, array: Any) -> Any:
    """The reverse, to reach a single lane."""
    return _view(array, types.Array(types.float32, array.ndim + 1, "C"), 4)


@helper
def scratch(*shape: int) -> Any:
    """An array of lanes, all zero."""
    return as_lanes(np.zeros((*shape, LANES), np.float32))


@intrinsic
def lanes(context: Any, value: Any) -> Any:
    """One number in every lane."""
    return _LANES_TYPE(value), _lanewise(lambda builder, widened: widened)


@intrinsic
def total(context: Any, value: Any) -> Any:
    """The sum over the lanes, as a float64."""

    def emit(builder: Any, value: Any) -> Any:
        for distance in (4, 2, 1):
            partner = _INTEGERS([lane ^ distance for lane in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, partner))
        return builder.fpext(builder.extract_element(value, ir.IntType(32)(0)), ir.DoubleType())

    return types.float64(value), _lanewise(emit)


@_unary
def sqrt(builder: Any, value: Any) -> Any:
    name, kind = f"llvm.sqrt.v{LANES}f32", ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _integers(value: int) -> Any:
    return _INTEGERS([value] * LANES)


def _split(builder: Any, value: Any) -> tuple[Any, Any]:
    """A positive x as m·2ᵉ, with m from √½ to √2."""
    bits = builder.bitcast(value, _INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _integers(_ROOT_HALF_BITS)), _integers(_MANTISSA_BITS))
    mantissa = builder.sub(bits, builder.shl(exponent, _integers(_MANTISSA_BITS)))
    return builder.bitcast(mantissa, _FLOATS), builder.sitofp(exponent, _FLOATS)


def _shift_into_exponent(builder: Any, value: Any) -> Any:
    """2ⁿ, from n + _ROUNDER."""
    return builder.bitcast(builder.shl(builder.bitcast(value, _INTEGERS), _integers(_MANTISSA_BITS)), _FLOATS)


_mantissa = _unary(lambda builder, value: _split(builder, value)[0])
_exponent = _unary(lambda builder, value: _split(builder, value)[1])
_power_of_two = _unary(_shift_into_exponent)


@helper
def log(x: Any) -> Any:
    """ln x to float32 rounding, for x within 1e±37: a power of two, and the series of 2·atanh((m − 1)/(m + 1))."""
    mantissa = _mantissa(x)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square = z * z
    return _exponent(x) * 0.6931471805599453 + z * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@helper
def exp(x: Any) -> Any:
    """eˣ to float32 rounding, with x clipped to ±87: a power of two times a Taylor series."""
    x = minimum(maximum(x, -87.0), 87.0)
    rounded = x * 1.4426950408889634 + _ROUNDER
    whole = rounded - _ROUNDER
    rest = x - whole * 0.693359375 + whole * 2.12194440e-4  # ln 2 in two parts, the first exact in float32
    square = rest * rest
    upper = (1 / 24 + rest * (1 / 120)) + square * (1 / 720)
    return _power_of_two(rounded) * ((1.0 + rest) + square * ((0.5 + rest * (1 / 6)) + square * upper))


@helper
def sigmoid(x: Any) -> Any:
    return 1.0 / (1.0 + exp(0.0 - x))


@helper
def tanh(x: Any) -> Any:
    return 2.0 * sigmoid(2.0 * x) - 1.0


@kernel
def exp_in_place(values: np.ndarray) -> None:
    for offset in range(0, values.size, LANES):
        store(values, offset, exp(load(values, offset)))


def on_first_compilation(call: Callable[[], None]) -> None:
    """Call this when one of our kernels is first missing from Numba's cache."""

    class Listener(event.Listener):
        heard = False

        def on_start(self, started: Any) -> None:
            if not self.heard and str(started.data["dispatcher"].py_func.__module__).startswith("unfold."):
                self.heard = True
                call()

        def on_end(self, ended: Any) -> None:
            """Nothing is due then."""

    event.register("numba:compile", Listener())


def self_test() -> None:
    """Compile and run a small kernel, and raise if that fails."""
    values = np.linspace(-80, 80, LANES, dtype=np.float32)
    expected = np.exp(values)
    exp_in_place(values)
    if not np.allclose(values, expected, rtol=1e-5, atol=0):
        raise ArithmeticError("the compiled exponential is wrong")
