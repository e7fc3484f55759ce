"""Run tasks in worker processes, and hand their results back in order."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import islice
from typing import Any, Self

import cloudpickle
import torch

from unfold.errors import InputError, first_line, require

_shared: Any = None  # in a worker, the first argument of every task


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_device(name: str | torch.device) -> torch.device:
    require(not str(name).startswith("mps"), "MPS has no float64, which the error counts need: use the CPU")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device {name} cannot be used: {first_line(error)}") from error


class Workers:
    """Every task runs on one thread, here or in a worker, so that its rounding is the same for any `count`."""

    def __init__(self, shared: Any, count: int) -> None:
        self.shared, self.count = shared, count
        self.pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        self.threads = torch.get_num_threads()
        torch.set_num_threads(1)
        if self.count > 1:
            # A forked child cannot use CUDA once its parent has. A spawned one must be sent a notebook's classes.
            fork = sys.platform == "linux" and not torch.cuda.is_initialized()
            context = multiprocessing.get_context("fork" if fork else "spawn")
            shared = self.shared if fork else cloudpickle.dumps(self.shared)
            self.pool = ProcessPoolExecutor(self.count, context, _start, (shared,))
        return self

    def __exit__(self, *_: object) -> None:
        if self.pool:
            self.pool.shutdown(cancel_futures=True)
        torch.set_num_threads(self.threads)

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Generator[Any, None, None]:
        """`function(shared, *task)` for each task, with only a few in flight, so the caller can stop at any time."""
        if self.pool is None:
            yield from (function(self.shared, *task) for task in tasks)
            return
        waiting: deque[Future[Any]] = deque()
        tasks = iter(tasks)
        while True:
            waiting.extend(
                self.pool.submit(_call, function, task) for task in islice(tasks, 2 * self.count - len(waiting))
            )
            if not waiting:
                return
            yield waiting.popleft().result()


def _start(shared: Any) -> None:
    global _shared
    _shared = cloudpickle.loads(shared) if isinstance(shared, bytes) else shared
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _call(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    return function(_shared, *task)
