"""Run work in a child process, so that a decoder that hangs or crashes costs only its file.

Children are plain subprocesses because a Dask worker, being a daemon, may not use
`multiprocessing`. They are kept between tasks, since starting one takes seconds.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from datasets_catalog.errors import TacetError
from datasets_catalog.units import Seconds
from training.memory import reuse_freed_memory

T = TypeVar("T")

_BEAT, _DONE, _FATAL, _FAILED = range(4)
_BEAT_EVERY_S = 0.2
_IDLE_S = 60.0  # an idle child then ends by itself; it is given work for only half as long
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class WorkFailedError(Exception):
    """The child hung, crashed or raised something unforeseen. The message says which."""


class Child:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        self._connection = Connection(ours.detach())
        self._used_at = time.monotonic()

    @property
    def is_usable(self) -> bool:
        return self._process.poll() is None and time.monotonic() - self._used_at < _IDLE_S / 2

    def call(self, work: Callable[..., T], *args: Any, stall_s: Seconds, limit_s: Seconds) -> T:
        """Give `work(*args, beat)`. It must call `beat` every `stall_s`, and end in `limit_s`.

        A TacetError or an OSError of the work, such as a full disk, is raised here as it is.
        """
        deadline = time.monotonic() + limit_s
        try:
            self._connection.send((work, args))
            kind = _BEAT
            while kind == _BEAT:
                if not self._connection.poll(min(stall_s, max(0, deadline - time.monotonic()))):
                    self.end()
                    if time.monotonic() >= deadline:
                        raise WorkFailedError(f"it took more than {limit_s:g} s")
                    raise WorkFailedError(f"its decoder hung for {stall_s:g} s")
                kind, value = self._connection.recv()
        except (EOFError, OSError):
            status = self.end()
            cause = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise WorkFailedError(f"its worker crashed ({cause})") from None
        self._used_at = time.monotonic()
        if kind == _DONE:
            return value
        raise value if kind == _FATAL else WorkFailedError(value)

    def end(self) -> int:
        self._process.kill()
        # A process that is stuck on a dead network mount cannot be waited for.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=5)
        return self._process.returncode or 0


_idle: list[Child] = []
_guard = threading.Lock()


@contextlib.contextmanager
def borrowed_child() -> Iterator[Child]:
    with _guard:
        while _idle and not _idle[-1].is_usable:
            _idle.pop().end()
        child = _idle.pop() if _idle else Child()
    try:
        yield child
    finally:
        with _guard:
            _idle.append(child)


def end_children() -> None:
    """End the idle children of this process."""
    with _guard:
        while _idle:
            _idle.pop().end()


def _serve(connection: Connection) -> None:
    last_beat = 0.0
    sending = threading.Lock()

    def beat() -> None:
        nonlocal last_beat
        with sending:
            if time.monotonic() - last_beat >= _BEAT_EVERY_S:
                last_beat = time.monotonic()
                connection.send((_BEAT, None))

    while connection.poll(_IDLE_S):
        work, args = connection.recv()
        answer: tuple[int, object]
        try:
            answer = _DONE, work(*args, beat)
        except (TacetError, OSError) as error:
            answer = _FATAL, error
        except Exception as error:
            answer = _FAILED, traceback.format_exception_only(error)[-1].strip()
        connection.send(answer)


def _end_with_parent() -> None:
    """The parent never writes to this pipe, which closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with_parent, daemon=True).start()
    reuse_freed_memory()
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(Connection(int(sys.argv[1])))
