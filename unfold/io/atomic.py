"""Write files whole or not at all, and never over an input."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from unfold.errors import require


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch file beside `path`, which takes its place if the block ends without an error."""
    require(not path.is_dir(), f"output {path} is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def refuse_overwrite(output: Path, inputs: Iterable[object]) -> None:
    for source in inputs:
        path = Path(source).expanduser() if isinstance(source, str | Path) else None
        same = path and output.exists() and path.exists() and output.samefile(path)
        require(not same, f"output {output} would overwrite the input {source}: choose another output")
