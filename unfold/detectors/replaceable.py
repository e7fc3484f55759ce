"""Mark the functions for which a back end may run something faster that gives the same result."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, cast

import torch

_backends: dict[str, Callable[..., Any]] = {}  # by a function's qualified name; each takes it, and then its arguments


def replace_with(backends: Mapping[str, Callable[..., Any]]) -> None:
    _backends.update(backends)


def replaceable[Function: Callable[..., Any]](function: Function) -> Function:
    name = function.__qualname__

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if named or torch.compiler.is_compiling() or name not in _backends:
            return function(*arguments, **named)
        return _backends[name](function, *arguments)

    return cast(Function, call)
