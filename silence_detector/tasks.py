"""The tasks of an extraction run. Each takes a batch of files, and can safely run twice."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, Protocol, TypeVar

from datasets_catalog.collection import FAILED, FoundFile, Track
from datasets_catalog.errors import TacetError
from datasets_catalog.identity import identify
from silence_detector.cutting import recut
from silence_detector.isolation import Child, WorkFailedError, borrowed_child, end_children
from silence_detector.mining import Stretch
from silence_detector.plan import Plan

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Plan, Sequence[Item]], list[Result]]
"""Gives one result for each item of a batch."""

_START_S = 600.0  # to import torch from a cold network disk
_BATCHES_PER_WORKER = 8


class Runner(Protocol):
    """Runs tasks: in threads here, or through Prefect or Dask."""

    workers: int

    def map(
        self, task: Task[Item, Result], plan: Plan, batches: Sequence[Sequence[Item]]
    ) -> Iterator[list[Result]]:
        """Each batch's results, as they finish."""


class LocalRunner:
    """A thread for each worker, which waits on a child process."""

    def __init__(self, workers: int = 0) -> None:
        self.workers = workers or available_cores()

    def map(
        self, task: Task[Item, Result], plan: Plan, batches: Sequence[Sequence[Item]]
    ) -> Iterator[list[Result]]:
        pool = ThreadPoolExecutor(self.workers)
        try:
            for future in as_completed([pool.submit(task, plan, batch) for batch in batches]):
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)
            end_children()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_batches(items: Sequence[Item], workers: int, most: int) -> list[Sequence[Item]]:
    """Batches that are large, for little overhead, yet many enough for workers to end together."""
    size = max(1, min(most, math.ceil(len(items) / (workers * _BATCHES_PER_WORKER))))
    return [items[start : start + size] for start in range(0, len(items), size)]


def _ready(child: Child, warm_up: Callable[..., Result], *args: Any) -> Result:
    """A failure to start is the machine's, and must not be put down to a file."""
    try:
        return child.call(warm_up, *args, stall_s=_START_S, limit_s=_START_S)
    except WorkFailedError as error:
        raise TacetError(f"An extraction worker could not start: {error}.") from None


def _call(child: Child, plan: Plan, work: Callable[..., Result], *args: Any) -> Result:
    return child.call(work, *args, stall_s=plan.timeout_s, limit_s=plan.max_file_s)


def _start(beat: object) -> None:
    """Sending this makes a child import this module, and so what `identify` and `recut` need."""


def identify_files(plan: Plan, files: Sequence[FoundFile]) -> list[Track]:
    tracks = []
    for file in files:
        with borrowed_child() as child:
            _ready(child, _start)
            try:
                tracks.append(_call(child, plan, identify, file, plan.max_track_s))
            except WorkFailedError as error:
                tracks.append(Track.of(file, file.stamp).failed(str(error)))
    plan.journal.save_identities([track for track in tracks if track.status != FAILED])
    return tracks


def _warm_up(*args: Any) -> int:
    from silence_detector.analysis import warm_up  # only the child needs torch

    return warm_up(*args)


def _analyse(*args: Any) -> dict[str, str]:
    from silence_detector.analysis import analyse

    return analyse(*args)


def analyse_tracks(
    plan: Plan, tracks: Sequence[tuple[str, FoundFile]]
) -> list[tuple[str, str | None]]:
    """For each track's id, the reason why it failed, or None."""
    failures: dict[str, str] = {}
    waiting, suspects = list(tracks), 0
    while waiting:
        with borrowed_child() as child:
            together = _ready(child, _warm_up, plan)
            group = waiting[: 1 if suspects else together]
            try:
                failures |= _call(child, plan, _analyse, plan, dict(group))
            except WorkFailedError as error:
                if len(group) > 1:  # try them one by one, to find the file at fault
                    suspects = len(group)
                    continue
                failures[group[0][0]] = str(error)
        waiting, suspects = waiting[len(group) :], max(0, suspects - 1)
    return [(track_id, failures.get(track_id)) for track_id, _ in tracks]


def recut_tracks(
    plan: Plan, tracks: Sequence[tuple[FoundFile, Sequence[Stretch]]]
) -> list[tuple[str, str | None]]:
    """For each track's id, the reason why it failed, or None."""
    results = []
    for file, stretches in tracks:
        with borrowed_child() as child:
            _ready(child, _start)
            try:
                reason = _call(child, plan, recut, plan, file, stretches)
            except WorkFailedError as error:
                reason = str(error)
        results.append((stretches[0].track_id, reason))
    return results
