"""Start a training function on every device, and stop it on a signal."""

import logging
import logging.handlers
import multiprocessing
import multiprocessing.connection
import os
import signal
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import torch

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.base.progress import PACKAGES, is_shown, show_logs
from tacet_training.cards import release_card_memory
from tacet_training.devices import choose_device
from tacet_training.ranks import Ranks, process_group
from tacet_training.settings import ComputeSettings

T = TypeVar("T")


class StopRequest:
    """A context in which SIGTERM and Ctrl-C only set `made`, so that training can save first.

    Outside the main thread it does nothing.
    """

    def __init__(self, on_signal: Callable[[], None] = lambda: None) -> None:
        self.made = False
        self._on_signal = on_signal
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                self._handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _receive(self, *_: object) -> None:
        """Handle a signal: note the request to stop, and call `on_signal`."""
        self.made = True
        self._on_signal()


def on_all_devices(work: Callable[[], T], compute: ComputeSettings) -> T:
    """Call `work`, which can be pickled, in `compute.n_ranks` processes; give the first's result.

    Under `torchrun` the processes exist already, and the others are waiting in `lead_or_follow`.
    """
    if (ranks := Ranks.current()).count > 1 or compute.n_ranks == 1:
        try:
            return ranks.from_first(work)()
        finally:
            release_card_memory()  # the workers that mine next need it
    if choose_device(compute.device).type == "cuda":
        choose_device(f"cuda:{max(compute.cards)}")
    context = multiprocessing.get_context("spawn")
    pipes = [context.Pipe(duplex=False) for _ in range(compute.n_ranks)]
    logs = logging.getLogger(__name__).getEffectiveLevel(), is_shown()
    with tempfile.TemporaryDirectory() as folder:
        rendezvous = (Path(folder) / "rendezvous").as_uri()
        processes = [
            context.Process(target=_rank, args=(work, compute, index, rendezvous, sender, *logs))
            for index, (_, sender) in enumerate(pipes)
        ]
        for process, (_, sender) in zip(processes, pipes, strict=True):
            process.start()
            sender.close()

        def pass_on() -> None:
            for process in processes:
                process.terminate()

        try:
            with StopRequest(pass_on):
                return _collect([receiver for receiver, _ in pipes])
        finally:
            for process in processes:
                process.kill()
                process.join()


def _collect(receivers: list[multiprocessing.connection.Connection]) -> Any:
    """Wait for all ranks, and give the first one's result or raise the first error of any."""
    results = {}
    while waiting := [receiver for receiver in receivers if receiver not in results]:
        for receiver in multiprocessing.connection.wait(waiting):
            assert isinstance(receiver, multiprocessing.connection.Connection)
            try:
                result = receiver.recv()
            except EOFError:
                raise TacetError(
                    f"Training process {receivers.index(receiver)} died, perhaps out of memory: "
                    "run the command again to resume, with a smaller micro_batch_size if so."
                ) from None
            if isinstance(result, Exception):
                raise result
            if isinstance(result, logging.LogRecord):
                logging.getLogger(result.name).handle(result)
            else:
                results[receiver] = result
    return results[receivers[0]]


def _rank(
    work: Callable[[], object],
    compute: ComputeSettings,
    index: int,
    rendezvous: str,
    sender: multiprocessing.connection.Connection,
    log_level: int,
    shows_log: bool,
) -> None:
    """Run one training process: join the group, call `work`, and send back its result or error."""
    os.environ.update(dict.fromkeys(("RANK", "LOCAL_RANK"), str(index)))
    os.environ.update(dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(compute.n_ranks)))
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    torch.set_num_threads(max(1, torch.get_num_threads() // compute.n_ranks))
    if shows_log:  # from here, to stay above this process's progress bar
        show_logs()
    # The parent has the caller's log handlers, so the pipe serves as the records' queue.
    to_parent = logging.handlers.QueueHandler(SimpleNamespace(put_nowait=sender.send))
    for logger in map(logging.getLogger, PACKAGES):
        logger.setLevel(log_level)
        logger.addHandler(to_parent)
    reuse_freed_memory()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with process_group(rendezvous):
        try:
            sender.send(work())
        except (TacetError, OSError) as error:
            sender.send(error)
        # The parent ends all ranks together. Had one left, the others would fail with noise.
        threading.Event().wait()


def _end_with_parent() -> None:
    """Exit when the parent dies, as an orphan would write checkpoints beside the resumed run."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def lead_or_follow(lead: Callable[[], None]) -> None:
    """Under `torchrun`, call `lead` on the first rank, and on the others the work it hands out."""
    with process_group() as ranks:
        if ranks.is_first:
            lead()
            ranks.from_first(None)  # tells the others that no more work comes
            return
        while True:
            try:
                work: Callable[[], object] | None = ranks.from_first(None)
            except RuntimeError:  # the first rank has failed, and has said why
                raise SystemExit(1) from None
            if work is None:
                return
            work()
