"""Worker processes, so that a decoder that hangs or crashes costs only its own file.

This module loads no numerical library, since a new worker must limit their threads first.
"""

import gc
import logging
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import suppress
from contextvars import ContextVar, copy_context
from logging.handlers import QueueHandler
from multiprocessing.context import SpawnContext, SpawnProcess
from multiprocessing.pool import ThreadPool
from pathlib import Path
from queue import SimpleQueue
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.workers.devices import as_device_error

if TYPE_CHECKING:  # Training imports this module too, and must run without pebble.
    from pebble import ProcessPool

T = TypeVar("T")
Task = Callable[[Any, Sequence[Any]], T]
"""A function of a plan and a batch of items."""
Heartbeat = Callable[[], None]
"""A function that work calls every few seconds, to show that it has not hung."""

_LOAD_S = 600.0  # to import torch from a cold network disk
_LONGEST_S = 4 * 3600.0  # for one call, however steadily its heartbeat comes
_BATCH_FILES = 16
_IDLE_S = 60.0  # an idle worker then ends, and frees its GPU; it gets work for half as long
_log_records: SimpleQueue[logging.LogRecord] = SimpleQueue()
_starting = threading.Lock()


class WorkFailedError(Exception):
    """The work hung, crashed or raised something unforeseen. The message says which."""


class _Process(SpawnProcess):
    """A spawned process that ignores Ctrl+C from its start, and does not import the main script."""

    def start(self) -> None:
        """Start the process with Ctrl+C blocked, and with the main script hidden from it."""
        # A user's script needs no `if __name__ == "__main__"`, since the child cannot see it.
        with _starting:
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            multiprocessing.current_process().daemon = False  # a daemon may have no children
            try:
                super().start()
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                sys.modules["__main__"] = main


class _Context(SpawnContext):
    """The way in which pebble starts a worker."""

    Process = _Process


def _prepare_worker() -> None:
    """Set up a new worker: one thread for arithmetic, and an end as soon as its parent ends."""

    def end_with_parent() -> None:
        """Wait until the parent process has ended, and then end this one."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for number in (signal.SIGTERM, signal.SIGALRM):  # a Python handler cannot stop a C loop
        signal.signal(number, signal.SIG_DFL)
    logging.getLogger().addHandler(QueueHandler(_log_records))
    reuse_freed_memory()
    gc.set_threshold(50_000)  # at Python's 700, collecting slows the import of torch


def _run_in_worker(pickled: bytes, stall_s: float) -> tuple[Any, list[logging.LogRecord]]:
    """Return `work(heartbeat)` and what it has logged. An alarm kills the worker if it stalls."""

    def heartbeat() -> None:
        """Put off the alarm by `stall_s`."""
        signal.setitimer(signal.ITIMER_REAL, stall_s)

    heartbeat()
    try:
        result = pickle.loads(pickled)(heartbeat)  # this imports, which can fail too
    except Exception as error:
        raise as_device_error(error) or WorkFailedError(failure_reason(error)) from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, _IDLE_S)
    return result, [_log_records.get() for _ in range(_log_records.qsize())]


def failure_reason(error: Exception) -> str:
    """Describe an error that a file is to blame for, and raise one that is the machine's."""
    if isinstance(error, TacetError | OSError) or as_device_error(error):
        raise error
    return traceback.format_exception_only(error)[-1].strip()


class Workers:
    """Worker processes that start on demand and are used again, since a start takes seconds.

    Each is a pebble pool of one, so that it keeps its models, and can be replaced alone.
    """

    def __init__(self) -> None:
        self._idle: list[tuple[ProcessPool, float]] = []
        self._busy: dict[ProcessPool, Future[Any]] = {}
        self._lock, self._is_closed = threading.Lock(), False

    def call(
        self, load: Callable[[Heartbeat], object], work: Callable[[Heartbeat], T], stall_s: float
    ) -> T:
        """Call `load` and then `work` in one worker. An error ends it, as CUDA would stay broken.

        Only a failure of `work` is a `WorkFailedError`. One of `load` is the machine's.
        """
        from pebble import ProcessPool

        with self._lock:
            while self._idle and time.monotonic() - self._idle[-1][1] > _IDLE_S / 2:
                _end([self._idle.pop()[0]])
            idle = self._idle.pop()[0] if self._idle else None
        pool = idle or ProcessPool(1, initializer=_prepare_worker, context=_Context())
        is_loaded = False
        try:
            self._result(pool, load, _LOAD_S)
            is_loaded = True
            result = self._result(pool, work, stall_s)
        except BaseException as error:
            _end([pool])
            if is_loaded or not isinstance(error, WorkFailedError):
                raise
            if idle:  # it may have been killed while it waited
                return self.call(load, work, stall_s)
            raise TacetError(f"A worker could not start: {error}.") from None
        with self._lock:
            self._idle.append((pool, time.monotonic()))
        return result

    def _result(self, pool: "ProcessPool", work: Callable[[Heartbeat], T], stall_s: float) -> T:
        """Wait for `work` in a worker, pass on its log, and say in words how a worker died."""
        from pebble import ProcessExpired

        with self._lock:
            if not pool.active:  # asking starts a new one
                raise WorkFailedError("its worker was killed")
            if self._is_closed:
                raise CancelledError
            arguments = pickle.dumps(work), stall_s
            future = self._busy[pool] = pool.schedule(_run_in_worker, arguments, timeout=_LONGEST_S)
        try:
            result, records = future.result()
        except (ProcessExpired, BrokenExecutor) as error:
            if (status := getattr(error, "exitcode", 1)) == -signal.SIGALRM:
                raise WorkFailedError(f"its decoder hung for {stall_s:g} s") from None
            cause = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise WorkFailedError(f"its worker crashed ({cause})") from None
        except TimeoutError as error:
            if error.errno:  # a network file system's, and not pebble's
                raise
            raise WorkFailedError(f"it took more than {_LONGEST_S:g} s") from None
        finally:
            with self._lock:
                del self._busy[pool]
        for record in records:
            logging.getLogger(record.name).log(record.levelno, "%s", record.getMessage())
        return result

    def close(self) -> None:
        """End every worker at once, whatever it is doing."""
        with self._lock:
            self._is_closed, idle, self._idle = True, self._idle, []
            for future in self._busy.values():
                future.cancel()
        _end([pool for pool, _ in idle])


def _end(pools: Sequence["ProcessPool"]) -> None:
    """Kill the processes of these pools, and wait until they have gone."""
    for pool in pools:
        pool.stop()
    for pool in pools:
        pool.join()


workers: ContextVar[Workers] = ContextVar("workers", default=Workers())  # noqa: B039
"""A `LocalRunner` sets its own. The default serves a whole process, such as a Dask worker."""


class Runner(Protocol):
    """Something that runs a task for many files at once, on this machine or on a cluster."""

    def map(self, task: Task[T], plan: Any, items: Sequence[Any]) -> Generator[T, None, None]:
        """Yield `task(plan, batch)` for batches of items, as they finish, until it is closed."""


def dealt(items: Sequence[T], n_workers: int) -> list[Sequence[T]]:
    """Split items into batches, equally many for each worker, so that the workers end together."""
    n_batches = n_workers * math.ceil(len(items) / (n_workers * _BATCH_FILES))
    return [items[first::n_batches] for first in range(min(n_batches, len(items)))]


class LocalRunner:
    """A runner with a thread for each worker process. Leaving its `with` block ends them all."""

    def __init__(self, n_workers: int = 0) -> None:
        self.workers, self._processes = n_workers or available_cores(), Workers()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._processes.close()

    def map(self, task: Task[T], plan: Any, items: Sequence[Any]) -> Generator[T, None, None]:
        """Yield `task(plan, batch)` for batches of items, as they finish, until it is closed.

        A batch lets a worker overlap its files. That gains nothing if several workers fill every
        core, so the files then go one by one, which shows the progress better.
        """
        overlaps = self.workers == 1 or self.workers < available_cores()
        batches = dealt(items, self.workers) if overlaps else [[item] for item in items]
        (context := copy_context()).run(workers.set, self._processes)
        try:
            with ThreadPool(self.workers) as pool:
                yield from pool.imap_unordered(lambda b: context.copy().run(task, plan, b), batches)
        except BaseException:
            self._processes.close()
            raise
        finally:
            pool.join()


def available_cores() -> int:
    """Count the cores that this process may use, also within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores or 1, math.ceil(quota / period))
    return cores or 1
