"""Checkpoints: a safetensors file whose metadata holds one JSON record."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from unfold.errors import InputError, require
from unfold.io.atomic import atomic_path

VERSION = 5
KEY = "jabid-unfold"


def write_checkpoint(path: Path, kind: str, tensors: Mapping[str, Tensor], record: Mapping[str, Any]) -> None:
    """`kind` is `detector` for weights, or `training` for the state of a run."""
    metadata = {KEY: json.dumps({**record, "kind": kind, "version": VERSION})}
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}  # unties weights
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(copies, metadata))


def read_checkpoint(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    require(path.is_file(), f"checkpoint {path} does not exist")
    try:
        with safe_open(path, "pt") as stored:
            record = json.loads((stored.metadata() or {})[KEY])
            version, found = int(record["version"]), record["kind"]
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"checkpoint {path} is truncated, or is not a jabid-unfold checkpoint") from error
    require(version <= VERSION, f"checkpoint {path} has format version {version}: upgrade jabid-unfold to read it")
    require(found == kind, f"checkpoint {path} is a {found} file, where a {kind} file is needed")
    require(all(value.isfinite().all() for value in tensors.values()), f"checkpoint {path} holds NaN or Inf")
    return tensors, record
