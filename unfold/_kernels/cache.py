"""Keep compiled kernels in a folder of their own for each version of their sources, and for each CPU."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import caching, registry

from unfold._kernels import source_digest
from unfold.errors import first_line

log = logging.getLogger(__name__)

LOCK_SECONDS = 30


@cache
def key() -> str:
    """Numba's own check sees only a kernel's own file. The table's pins stand for what the layers compile in."""
    cpu = registry.cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr([source_digest(), cpu, numba.__version__]).encode()).hexdigest()[:16]


class _Cache(caching.FunctionCache):
    """Below the folder that Numba chooses: NUMBA_CACHE_DIR, or else __pycache__, or else the user's cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.folder = Path(self.cache_path, f"kernels-{key()}")
        self._cache_file = caching.IndexDataCacheFile(str(self.folder), self._impl.filename_base, key())

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a file that a full disk cut short; unpickling it can raise anything
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / ".lock", timeout=LOCK_SECONDS):  # Numba numbers its files without one
                super().save_overload(signature, compiled)
        except Exception as error:
            _not_kept(first_line(error))


def cached(**options: Any) -> Any:
    """A decorator, like `njit(cache=True)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
        try:
            dispatcher._cache = _Cache(function)
        except (RuntimeError, OSError):
            _not_kept("no cache folder can be written")
        return dispatcher

    return decorate


_causes: list[str] = []


def _not_kept(cause: str) -> None:
    if not _causes:
        log.warning("compiled kernels cannot be kept (%s), so each run compiles them: set NUMBA_CACHE_DIR", cause)
    _causes.append(cause)
