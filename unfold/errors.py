"""The error that bad input raises, and the checks that raise it."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A setting or a file is unusable. The message is one line, and names the cause."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def check_int(key: str, value: Any, least: int = 1) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    require(whole and value >= least, f"{key} must be a whole number of at least {least}, not {value!r}")


def check_number(key: str, value: Any, least: float = -math.inf, most: float = math.inf) -> None:
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    require(real, f"{key} must be a finite number, not {value!r}")
    require(value >= least, f"{key} must be at least {least:g}, not {value!r}")
    require(value <= most, f"{key} must be at most {most:g}, not {value!r}")


def check_positive(key: str, value: Any) -> None:
    check_number(key, value)
    require(value > 0, f"{key} must be positive, not {value!r}")


def check_flag(key: str, value: Any) -> None:
    require(isinstance(value, bool), f"{key} must be true or false, not {value!r}")


def check_power_of_two(key: str, value: Any) -> None:
    check_int(key, value)
    require(value & (value - 1) == 0, f"{key} must be a power of two (1, 2, 4, ...), not {value}")


def check_choice(key: str, value: Any, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
        raise InputError(f"unknown {key} {value!r}: {hint}")


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
