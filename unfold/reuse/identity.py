"""Short, stable names for settings, files and modules. Runs are stored and resumed under them."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import torch
from torch import nn

from unfold._kernels import source_digest
from unfold.compat.defaults import ADDED
from unfold.detectors.binding import SIZES
from unfold.detectors.structured.routing import Structured
from unfold.frames import Frames
from unfold.frontend.attached import OPTIONS, FrontEnd
from unfold.link.settings import Held
from unfold.reuse.provenance import Provenance
from unfold.support.targets import class_name, get_signature


def canonical(settings: Any) -> Any:
    """Plain values for JSON, without the added keys that change nothing."""
    if isinstance(settings, Mapping):
        ours = str(settings.get("_target_", "unfold.")).startswith("unfold.")
        kept = {
            key: value for key, value in settings.items() if not (ours and _is_plain(value) and (key, value) in ADDED)
        }
        return {key: canonical(value) for key, value in kept.items()}
    if isinstance(settings, list | tuple):
        return [canonical(value) for value in settings]
    if isinstance(settings, nn.Module):
        return [module_digest(settings), weights_digest(settings)]
    if isinstance(settings, Frames):
        return [tensors_digest(settings.codebook), settings.sequences, settings.guard]
    if isinstance(settings, Held | Path):
        return str(settings)
    if hasattr(settings, "tolist"):
        values = settings.tolist()
        return (
            hashlib.sha256(repr(values).encode()).hexdigest()[:16]
            if getattr(settings, "ndim", 0) > 1 or "complex" in str(settings.dtype)
            else values
        )
    return settings if _is_plain(settings) else _described(settings)


def _described(part: Any) -> Any:
    """A user's function by its name, and an object by its class and the arguments that it keeps."""
    if isinstance(part, partial):
        return {"_target_": _described(part.func), **canonical(part.keywords)}
    if hasattr(part, "__qualname__"):
        return class_name(part)
    try:
        taken = list(get_signature(type(part)).parameters)
    except ValueError:
        taken = []
    kept = {key: getattr(part, key) for key in taken if hasattr(part, key)}
    return {"_target_": class_name(type(part))} | {
        key: canonical(value) for key, value in kept.items() if _is_plain(value) or callable(value)
    }


def fingerprint(settings: Any) -> str:
    """A short name for some settings, the same in every process."""
    return hashlib.sha256(json.dumps(canonical(settings), sort_keys=True).encode()).hexdigest()[:10]


def provenance_of(*parts: Any) -> Provenance:
    """Of these parts, and of the kernels and the front end that may run for them."""
    return Provenance.of(*parts, FrontEnd, source_digest())


def digest(source: str | Path | Held) -> str:
    if isinstance(source, Held):
        return source.digest
    with Path(source).expanduser().open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def tensors_digest(*tensors: torch.Tensor | None) -> str:
    contents = hashlib.sha256()
    for tensor in tensors:
        if isinstance(tensor, torch.Tensor):
            contents.update((tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True).tobytes())
    return contents.hexdigest()[:16]


def weights_digest(module: nn.Module) -> str:
    """A codebook's sizes count as the integers that they once were stored as."""
    return tensors_digest(
        *(each.round().long() if key.endswith(SIZES) else each for key, each in module.state_dict().items())
    )


def module_digest(module: nn.Module) -> str:
    """Of a live module's classes, plain attributes and user's code, so that an edited part is not taken for the old."""
    described = []
    for place, part in module.named_modules():
        plain = {key: repr(value) for key, value in vars(part).items() if _is_plain(value) and key[0] != "_"}
        for key in ("training", *(OPTIONS if type(part).__module__.startswith("unfold.") else ())):
            plain.pop(key, None)
        if isinstance(part, Structured):  # as it was described before these became options and properties
            plain = {key: value for key, value in plain.items() if key not in ("design", "array", "array_rows")}
            plain |= {key: repr(getattr(part, key)) for key in ("uses_gains", "basis") if hasattr(part, key)}
        own = [
            kind
            for kind in type(part).__mro__
            if not kind.__module__.startswith(("unfold.", "torch.", "builtins", "typing"))
        ]
        methods = [value for owner in (part, *own) for value in vars(owner).values()]
        methods += [*part._forward_hooks.values(), *part._forward_pre_hooks.values()]
        functions = [getattr(method, "__func__", method) for method in methods]
        code = [list(_instructions(each.__code__)) for each in functions if isinstance(each, FunctionType)]
        described.append([place, type(part).__name__, plain, code])
    return fingerprint(described)


def _is_plain(value: Any) -> bool:
    return (
        all(map(_is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, int | float | str | None)
    )


def _instructions(code: CodeType) -> Iterator[str]:
    yield from (code.co_code.hex(), *code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        elif _is_plain(constant):
            yield repr(constant)
