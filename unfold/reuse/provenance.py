"""Digests of all the code that some objects can reach, and of its state. Nothing is run, and nothing is sampled.

From each object the walk follows its class and attributes, and from each function its bytecode, defaults, closure and
the globals that it reads. Comments, docstrings and line numbers do not count. The standard library and our
dependencies count by name. A string in a user's code also stands for any file or environment variable of that name.
"""

import copyreg
import dis
import hashlib
import os
import random
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from operator import methodcaller
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, Self

import numpy as np
import torch

from unfold.errors import InputError
from unfold.reuse.folders import Stale, Unverified
from unfold.support.resources import RELEASE
from unfold.support.targets import locate

LIBRARIES = sys.stdlib_module_names | {"cloudpickle", "filelock", "h5py", "hydra", "lightning", "matplotlib", "numba"}
LIBRARIES |= {"numpy", "omegaconf", "platformdirs", "safetensors", "scipy", "sionna", "tabulate", "torch", "tqdm"}
LIBRARIES |= {"fsspec", "lightning_utilities", "rich", "tensorboard", "torchmetrics", "typing_extensions", "yaml"}
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
PLAIN = (str, bytes, int, float, complex, bool, type(None), type(...))
DYNAMIC = {"eval", "exec", "globals", "__import__", "import_module"}  # with these, code can reach anything
BOOKKEEPING = ("_abc_impl", "__annotate_func__", "__dict__", "__weakref__")  # of a class; Python adds these
OURS, YOURS, RANDOM = "our", "your", "random"


@dataclass(frozen=True)
class Provenance:
    release: str  # and the version of Python, on which the bytecode depends
    digests: dict[str, str]  # of our source and state, of yours, and of your random generators
    files: dict[str, str]  # the digest of each file that your code names
    unreadable: str | None  # something of yours whose state cannot be read

    @classmethod
    def of(cls, *roots: Any) -> Self:
        walk = _Walk(roots)
        digests = {name: each.hexdigest()[:16] for name, each in walk.hashes.items()}
        return cls(
            f"{RELEASE} on Python {sys.version_info[0]}.{sys.version_info[1]}", digests, walk.files, walk.unreadable
        )

    @property
    def has_users_code(self) -> bool:
        return f"{YOURS} source" in self.digests

    def check_source(self, folder: Path, stored: Mapping[str, Any] | None) -> None:
        """Our own source may differ only from one release to the next, which takes over the work of the last."""
        for name in self._compared(stored, "source") if stored else ():
            raise Stale(folder, f"{name} differs")

    def check(self, folder: Path, stored: Mapping[str, Any] | None, same_draws: bool = True) -> None:
        """Raise `Stale` or `Unverified`, unless this code can take over work that was stored with that record."""
        self.check_source(folder, stored)
        if stored is None and self.has_users_code:
            raise Unverified(folder, "an earlier release kept no record of your code")
        if self.unreadable:
            raise Unverified(folder, f"your code uses {self.unreadable}, whose state cannot be read")
        for name in self._compared(stored, "state") if stored else ():
            if same_draws or not name.startswith(RANDOM):
                raise Unverified(folder, f"{name} differs")
        for name, digest in stored["files"].items() if stored else ():
            if self.files.get(name, digest) != digest:
                raise Unverified(folder, f"{name}, which your code names, has changed")

    def _compared(self, stored: Mapping[str, Any], kind: str) -> Iterator[str]:
        """The digests of that kind that differ, in words."""
        names = {OURS: "jabid-unfold's", YOURS: "your code's", RANDOM: "random generators'"}
        for owner, words in names.items():
            differs = stored["digests"].get(f"{owner} {kind}") != self.digests.get(f"{owner} {kind}")
            if differs and (owner != OURS or stored["release"] == self.release):
                yield f"{words} {kind}"


def _owner(module: object) -> str | None:
    """None for a library. A named tuple's methods are made in a module of their own."""
    top = str(module).partition(".")[0]
    return OURS if top == "unfold" else None if top in LIBRARIES or top.startswith("namedtuple_") else YOURS


@cache
def _bytecode(code: CodeType) -> tuple[bytes, list[str], list[str], list[str]]:
    """Its instructions, and the globals, imports and strings among them."""
    text: list[Any] = [code.co_argcount, code.co_varnames, code.co_exceptiontable]
    names, imports, strings = list[str](), list[str](), list[str]()
    for step in dis.get_instructions(code):
        value = step.argval
        if isinstance(value, CodeType):
            value, *inner = _bytecode(value)
            for own, more in zip((names, imports, strings), inner, strict=True):
                own += more
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(value)
        elif step.opname == "IMPORT_NAME":
            imports.append(value)
        elif step.opcode in dis.hasconst:
            strings += [each for each in (value if isinstance(value, tuple) else [value]) if isinstance(each, str)]
        text.append((step.opname, sorted(map(repr, value)) if isinstance(value, frozenset) else value))
    return repr(text).encode(), names, imports, strings


class _Walk:
    def __init__(self, roots: tuple[Any, ...]) -> None:
        self.hashes: dict[str, Any] = defaultdict(hashlib.sha256)
        self.files: dict[str, str] = {}
        self.unreadable: str | None = None
        seen: dict[tuple[int, str], tuple[int, Any]] = {}  # each object is kept, so that no other takes its id
        counts, waiting = Counter[str](), [(roots, OURS)]
        while waiting:
            value, owner = waiting.pop()
            if type(value) in PLAIN or isinstance(value, PurePath):
                self.note(owner, repr(value))
                self.follow_name(value, owner)
            elif (key := (id(value), owner)) in seen:
                self.note(owner, f"again {seen[key][0]}")
            else:
                if not isinstance(value, tuple):  # whether equal tuples are one object is up to the compiler
                    seen[key], counts[owner] = (counts[owner], value), counts[owner] + 1
                try:
                    owner, parts = self.parts_of(value, owner)
                except Exception:  # what pickle cannot take apart: an open file, a lock, a running generator, ...
                    parts = self.cannot_read(f"a {type(value).__name__}", _owner(type(value).__module__) or owner)
                self.note(owner, f"{len(parts)} parts")
                waiting += [(part, owner) for part in parts]

    def note(self, owner: str, data: str | bytes, kind: str = "state") -> None:
        self.hashes[f"{owner} {kind}"].update(
            data if isinstance(data, bytes) else f"{data}\0".encode("utf-8", "replace")
        )

    def follow_name(self, name: Any, owner: str) -> None:
        if owner == YOURS and isinstance(name, str | PurePath):
            with suppress(OSError, ValueError):
                self.note(owner, os.environ.get(str(name), ""))
                if os.path.isfile(name):
                    with open(name, "rb") as stream:
                        self.files[str(name)] = hashlib.file_digest(stream, "sha256").hexdigest()[:16]

    def parts_of(self, value: Any, owner: str) -> tuple[str, list[Any]]:
        """Whose the value is, and what it is made of."""
        if isinstance(value, FunctionType):
            return self.function_parts(value, owner)
        if isinstance(value, ModuleType | type):
            return self.namespace_parts(value, owner)
        if isinstance(value, torch.Tensor | np.ndarray) and value.dtype != object:
            return owner, self.array_parts(value, owner)
        if type(value) in (list, tuple):
            return owner, list(value)
        if type(value) in (set, frozenset):
            return owner, sorted(value, key=repr)
        if type(value) in (dict, MappingProxyType):
            parts = [part for pair in value.items() for part in pair]
            if isinstance(value.get("_target_"), str):
                with suppress(InputError):  # which building it will raise
                    parts.append(locate(value["_target_"], "unfold.link"))
            return owner, parts
        if isinstance(value, property):
            return owner, [value.fget, value.fset]
        if isinstance(value, cached_property):
            return owner, [value.func]
        if isinstance(value, classmethod | staticmethod) or hasattr(type(value), "cache_info"):
            return owner, [value.__wrapped__]
        own = _owner(type(value).__module__)
        owner = RANDOM if isinstance(value, GENERATORS) and owner == YOURS else own or owner
        reduced = copyreg.dispatch_table.get(type(value), methodcaller("__reduce_ex__", 4))(value)
        if isinstance(reduced, str):  # a global of that name
            return owner, [reduced]
        return owner, [type(value), *(list(part) if isinstance(part, Iterator) else part for part in reduced)]

    def cannot_read(self, what: str, owner: str) -> list[Any]:
        if owner != OURS:
            self.unreadable = what
        return []

    def array_parts(self, values: Any, owner: str) -> list[Any]:
        if isinstance(values, np.ndarray):
            self.note(owner, values.tobytes())
            return [str(values.dtype), values.shape]
        if values.is_meta or torch.nn.parameter.is_lazy(values):
            return []
        dense = values.detach().cpu().to_dense().resolve_conj().resolve_neg()
        self.note(
            owner, dense.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()
        )
        return [str(values.dtype), tuple(values.shape), values.requires_grad]

    def function_parts(self, function: FunctionType, user: str) -> tuple[str, list[Any]]:
        owner, code, scope = _owner(function.__globals__.get("__name__")), function.__code__, function.__globals__
        held: list[Any] = [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                held.append(cell.cell_contents)
        if owner is None:  # only what a library's factory or decorator has wrapped can differ
            made = "<locals>" in code.co_qualname and _owner(function.__module__) is not None
            made |= "<locals>" in function.__qualname__
            return user, [function.__module__, function.__qualname__, *(held if made else ())]
        instructions, names, imports, strings = _bytecode(code)
        self.note(owner, instructions, "source")
        held += [scope[name] for name in names if name in scope and not _is_our_cache(name, scope[name], owner)]
        if owner == YOURS:
            held += [vars(function), *strings]
            for name in DYNAMIC.intersection(names):
                self.cannot_read(f"{name}()", owner)
            for name in imports:
                try:
                    held.append(import_module(name))
                except (ImportError, ValueError):  # a relative import, or an optional one
                    self.cannot_read(f"the module {name}", owner)
        return owner, held

    def namespace_parts(self, space: ModuleType | type, user: str) -> tuple[str, list[Any]]:
        is_class = isinstance(space, type)
        home = space.__module__ if is_class else space.__name__
        owner, name = _owner(home), getattr(space, "__qualname__", "")
        if owner is None or (owner == OURS and hasattr(space, "__path__")):
            return user, [home, name]
        self.note(owner, name, "source")
        parts: list[Any] = list(getattr(space, "__bases__", ()))
        for key, value in vars(space).items():
            bookkeeping = key in BOOKKEEPING or (key.startswith("__") and not (is_class and hasattr(value, "__get__")))
            if not bookkeeping and not _is_our_cache(key, value, owner):
                parts += [key, value]
        return owner, parts


def _is_our_cache(name: str, value: Any, owner: str) -> bool:
    """In this package, whatever changes as a process runs is data with a private name."""
    return owner == OURS and name.startswith("_") and not callable(value)
