"""A Lightning checkpoint as safetensors: its tensors by their path, and the rest as JSON. Nothing is pickled."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfold.errors import require
from unfold.io.checkpoint import read_checkpoint, write_checkpoint

STATE = "resume.safetensors"  # its name in a run's folder
RECORD = "jabid-unfold"  # our own entry of a checkpoint, which stays readable in the file


def write_state(path: Path, checkpoint: Mapping[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    packed = pack({key: value for key, value in checkpoint.items() if key != RECORD}, tensors)
    write_checkpoint(path, "training", tensors, checkpoint[RECORD] | {"lightning": packed})


def read_state(path: Path) -> dict[str, Any]:
    tensors, record = read_checkpoint(path, "training")
    return unpack(record.pop("lightning"), tensors) | {RECORD: record}


def pack(value: Any, tensors: dict[str, Tensor], path: str = "") -> Any:
    if isinstance(value, Tensor):
        if value.ndim == 0 and not value.isfinite():  # as a best score starts
            return {"scalar": value.item(), "dtype": str(value.dtype).removeprefix("torch.")}
        name = path[1:] if path[1:] not in tensors else f"{path[1:]}/{len(tensors)}"
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, Mapping):
        return {"pairs": [[pack(key, tensors), pack(item, tensors, f"{path}/{key}")] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = [pack(item, tensors, f"{path}/{number}") for number, item in enumerate(value)]
        return {"tuple" if isinstance(value, tuple) else "list": items}
    value = value.item() if hasattr(value, "item") else value
    require(
        isinstance(value, int | float | str | None), f"{path[1:]} is a {type(value).__name__}, which cannot be saved"
    )
    return value


def unpack(value: Any, tensors: Mapping[str, Tensor]) -> Any:
    match value:
        case {"scalar": number, "dtype": dtype}:
            return torch.tensor(number, dtype=getattr(torch, dtype))
        case {"tensor": name}:
            return tensors[name]
        case {"pairs": pairs}:
            return {unpack(key, tensors): unpack(item, tensors) for key, item in pairs}
        case {"tuple": items} | {"list": items}:
            return (tuple if "tuple" in value else list)(unpack(item, tensors) for item in items)
    return value
