"""What a person sees while tacet works: its log, and the progress of long work."""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Self, TypeVar

import rich.progress
from rich.console import Console

T = TypeVar("T")
log = logging.getLogger(__name__)
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_LINE_EVERY_S = 20


class Progress:
    """A count up to `total`, shown as a bar in a terminal and as plain lines in a log."""

    def __init__(self, label: str, total: int, done: int = 0) -> None:
        self._label, self._total, self._done, self._done_before = label, total, done, done
        self._started = self._last_line = time.monotonic()
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeRemainingColumn(),
            rich.progress.TextColumn("{task.fields[note]}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
            disable=not (console.is_terminal and log.isEnabledFor(logging.INFO)),
        )
        self._task = self._bar.add_task(label, total=total, completed=done, note="")

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self, count: int = 1, note: str = "") -> None:
        """Count more work as done, and show `note` beside the count."""
        self._done += count
        self._bar.update(self._task, completed=self._done, note=note)
        now = time.monotonic()
        if self._bar.disable and now - self._last_line >= _LINE_EVERY_S:
            self._last_line = now
            each_s = (now - self._started) / max(1, self._done - self._done_before)
            left = timedelta(seconds=round(each_s * (self._total - self._done)))
            line = f"{self._label}: {self._done} of {self._total}, {left} left. {note}"
            log.info(line.rstrip())


def track(items: Sequence[T], label: str) -> Iterator[T]:
    """Iterate over `items` and show how far it has got."""
    with Progress(label, len(items)) as progress:
        for item in items:
            yield item
            progress.advance()


PACKAGES = ("datasets_catalog", "separator", "silence_detector", "tacet_demucs", "tacet_training")


class _ConsoleHandler(logging.Handler):
    """Prints each log record with its time, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.process != os.getpid():  # its own process has shown it
            return
        warning = "Warning: " if record.levelno == logging.WARNING else ""
        console.print(f"{time.strftime('%H:%M:%S')} {warning}{self.format(record)}")


def is_shown() -> bool:
    """Tell whether `show_logs` has been called."""
    return any(isinstance(h, _ConsoleHandler) for h in logging.getLogger(PACKAGES[0]).handlers)


def show_logs(verbose: bool = False) -> None:
    """Write tacet's log to standard error, above any progress bar."""
    for name in PACKAGES:
        logger = logging.getLogger(name)
        logger.setLevel(logging.DEBUG if verbose else logging.INFO)
        logger.propagate = False
        if not any(isinstance(handler, _ConsoleHandler) for handler in logger.handlers):
            logger.addHandler(_ConsoleHandler())
