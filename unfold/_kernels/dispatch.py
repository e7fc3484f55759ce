"""When a kernel may run in place of a layer. This is the only place that decides it."""

import hashlib
import inspect
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property
from importlib import import_module
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_modules

from unfold.detectors.codebook import Codebook
from unfold.errors import first_line
from unfold.frames import is_transformed
from unfold.support.notices import notice_once

log = logging.getLogger(__name__)

SMALLEST_JOB = 2**17  # entries of X, below which loading the kernels takes longer than they save
_wanted = ContextVar("wanted", default=True)


@contextmanager
def for_job(entries: int) -> Iterator[None]:
    """A context that leaves the kernels out if this is all the work that the process has."""
    token = _wanted.set(entries >= SMALLEST_JOB)
    try:
        yield
    finally:
        _wanted.reset(token)


class Kernel:
    """A compiled copy of a `replaceable` function, which runs only for the very code that it was written for.

    That code is the modules and functions that it `restates`. Their text must have the digest `pin`, and nothing in
    them may have been assigned to since they were imported. A layer must be of their classes, and have no hooks.

    Args:
        function: module.function, in this package. It takes the arguments of the layer's function, as `suits` does.
        double: whether it also takes float64.
    """

    def __init__(
        self,
        function: str,
        restates: tuple[Any, ...],
        pin: str,
        suits: Callable[..., bool] = lambda *_: True,
        double: bool = False,
    ) -> None:
        self.function, self.restates, self.pin, self.suits, self.double = function, restates, pin, suits, double
        members = [each for part in restates for each in vars(part).values() if inspect.getmodule(each) is part]
        classes = [each for each in members if inspect.isclass(each)]
        self.methods = {kind: set(_watched(kind)) for kind in (*classes, nn.ModuleList)}
        readers = [(attrgetter(*names), owner) for owner in (*restates, *classes) if (names := _watched(owner))]
        self.as_imported = [(read, owner, read(owner)) for read, owner in readers]

    def __call__(self, layer: Callable[..., Any], *arguments: Any) -> Any:
        part = arguments[0]
        usable = _plain(arguments, self.double) and self.suits(*arguments)
        if not usable or (isinstance(part, nn.Module) and not self.implements(part)):
            return layer(*arguments)
        if self.source_digest != self.pin or self.patched():
            owner = part if isinstance(part, nn.Module) else self
            notice_once(owner, f"the code of {layer.__qualname__} has been edited, so it runs without its kernel")
            return layer(*arguments)
        return (self.run if _compiler_works() else layer)(*arguments)

    @cached_property
    def run(self) -> Callable[..., Any]:
        module, _, name = self.function.partition(".")
        return getattr(import_module(f"{__package__}.{module}"), name)

    @cached_property
    def source_digest(self) -> str | None:
        try:
            return hashlib.sha256("".join(map(inspect.getsource, self.restates)).encode()).hexdigest()[:12]
        except OSError:
            return None

    def patched(self) -> bool:
        try:
            return any(read(owner) != values for read, owner, values in self.as_imported)
        except (AttributeError, RuntimeError):  # something of another type has taken a function's or a number's place
            return True

    def implements(self, module: nn.Module) -> bool:
        """The outermost module has been called as usual, so only the hooks of its parts would be missed."""
        if type(module) not in self.methods or not self.methods[type(module)].isdisjoint(vars(module)):
            return False
        if torch.is_grad_enabled() and any(each.requires_grad for each in module.parameters(recurse=False)):
            return False
        parts = (part for name, part in module._modules.items() if part is not None and not name.startswith("_"))
        return all(not (part._forward_hooks or part._forward_pre_hooks) and self.implements(part) for part in parts)


def _watched(owner: Any) -> list[str]:
    """A module's names, or a class's methods and properties, and the code of each function among them."""
    if inspect.isfunction(owner):
        return ["__code__"]
    if inspect.ismodule(owner):
        members = {name: value for name, value in vars(owner).items() if not name.startswith("__")}
    else:
        ours = (kind for kind in owner.__mro__ if kind.__module__.startswith("unfold."))
        members = {name: getattr(owner, name) for kind in ours for name in vars(kind) if not name.startswith("__")}
        members = {name: value for name, value in members.items() if hasattr(value, "__get__")}
        members |= {"__call__": None} if issubclass(owner, nn.Module) else {}
    functions = {name: value for name, value in members.items() if inspect.isfunction(value)}
    inner = [f"{name}.__wrapped__" if hasattr(value, "__wrapped__") else name for name, value in functions.items()]
    return [*members, *(f"{name}.__code__" for name in inner)]


def _tensors(record: Any) -> Iterator[Tensor]:
    for each in record if isinstance(record, tuple) else vars(record).values():
        if isinstance(each, Tensor):
            yield each
        elif isinstance(each, Codebook):
            yield each.matrix
        elif isinstance(each, tuple) or hasattr(each, "__dataclass_fields__"):
            yield from _tensors(each)


def _plain(arguments: tuple[Any, ...], double: bool) -> bool:
    """Whether these are ordinary CPU tensors, of which nothing wants a derivative or a trace."""
    hooked = torch_modules._global_forward_hooks or torch_modules._global_forward_pre_hooks
    if is_transformed() or hooked or not _wanted.get() or os.environ.get("UNFOLD_KERNELS") == "0":
        return False
    refused = () if double else (torch.float64, torch.complex128, torch.float16, torch.bfloat16)
    gradients = torch.is_grad_enabled()
    return all(
        type(each) in (Tensor, nn.Parameter)
        and each.is_cpu
        and each.dtype not in refused
        and not (gradients and each.requires_grad)
        for each in _tensors(arguments)
    )


@cache
def _compiler_works() -> bool:
    try:
        from unfold._kernels.simd import on_first_compilation, self_test

        on_first_compilation(_announce)
        self_test()
    except Exception as error:  # a missing or mismatched Numba, an unknown CPU, ...
        log.warning("the fused kernels cannot be used (%s); running the slower PyTorch layers", first_line(error))
        return False
    return True


def _announce() -> None:
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        log.warning("compiling kernels, which takes up to a minute; they are kept for later runs")
