"""The append-only record of a run: JSON Lines, a header and then one line per block. Resumes and merges replay it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock, Timeout

from unfold.errors import InputError, require
from unfold.io.atomic import atomic_path
from unfold.reuse.folders import Stale, Unverified, set_aside
from unfold.reuse.identity import canonical
from unfold.reuse.provenance import Provenance

VERSION = 3


def journal_path(folder: Path, shard: int, shards: int) -> Path:
    return folder / ("journal.jsonl" if shards == 1 else f"journal-{shard}-of-{shards}.jsonl")


def read_lines(path: Path) -> Iterator[dict[str, Any]]:
    """The header, then the records. A last line that a kill cut short is left out."""
    with path.open("rb") as stream:
        for number, line in enumerate(stream, 1):
            if line.endswith(b"\n"):
                try:
                    yield dict(json.loads(line))
                except (ValueError, TypeError) as error:
                    raise InputError(f"{path} is damaged at line {number}: delete it to run that part again") from error


def read_header(path: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The header, once it is known to belong to a run with these settings."""
    header = next(read_lines(path), {})
    require("version" in header and "settings" in header, f"{path} is not a jabid-unfold journal")
    require(header["version"] <= VERSION, f"{path} has format version {header['version']}: upgrade jabid-unfold")
    difference = _first_difference(canonical(header["settings"]), json.loads(json.dumps(settings)))
    if difference is not None:
        raise Stale(path, f"{difference} differs", "with other settings")
    return header


def _first_difference(old: Any, new: Any, key: str = "settings") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(old.get(name), new.get(name), name) for name in old | new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(before, after, key) for before, after in zip(old, new, strict=True)]
    else:
        return None if old == new else key
    return next(filter(None, (_first_difference(*pair) for pair in pairs)), None)


@contextmanager
def appending(
    folder: Path, settings: Mapping[str, Any], code: Provenance, named: bool, shard: int, shards: int
) -> Iterator[TextIO]:
    """Open a shard's journal for one writer, starting it if it is new, or if its counts cannot be taken over."""
    path = journal_path(folder, shard, shards)
    folder.mkdir(parents=True, exist_ok=True)
    for other in folder.glob("journal*.jsonl"):
        header = read_header(other, settings)
        code.check_source(folder, header.get("code"))
        found = header["shards"]
        require(found == shards, f"{other} belongs to a run with shards={found}: choose another output")
    try:
        with FileLock(folder / f".{path.stem}.lock", timeout=3):
            try:
                if path.exists():
                    code.check(folder, read_header(path, settings).get("code"))
            except Unverified as error:
                if not named:
                    raise
                set_aside(folder, [path], error.why)
            if not path.exists():
                with atomic_path(path) as scratch:
                    header = {"version": VERSION, "shard": shard, "shards": shards, "settings": settings}
                    header["code"] = asdict(code)
                    scratch.write_text(json.dumps(header) + "\n", encoding="utf-8")
            with path.open("rb+") as raw:
                raw.truncate(sum(len(line) for line in raw if line.endswith(b"\n")))
            with path.open("a", encoding="utf-8", buffering=1) as stream:
                yield stream
    except Timeout:
        raise InputError(f"another process is writing {path}: shard {shard} is repeated, or still running") from None
