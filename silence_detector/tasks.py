"""The tasks of an extraction run. Each takes a batch of files, and can safely run twice."""

import math
import os
import platform
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any, Protocol, TypeVar

from datasets_catalog.collection import FAILED, FoundFile, Track
from datasets_catalog.errors import TacetError
from datasets_catalog.identity import identify
from silence_detector.cutting import recut
from silence_detector.isolation import Child, CrashedError, Crew, WorkFailedError, crew
from silence_detector.mining import Stretch
from silence_detector.plan import Plan

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Plan, Sequence[Item]], list[Result]]
"""Gives one result for each item of a batch."""

_START_S = 600.0  # to import torch from a cold network disk
_BATCHES_PER_WORKER = 8
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


class Runner(Protocol):
    """Runs tasks: in threads here, or through Prefect or Dask."""

    @property
    def workers(self) -> int: ...

    def map(
        self, task: Task[Item, Result], plan: Plan, batches: Sequence[Sequence[Item]]
    ) -> Generator[list[Result], None, None]:
        """Each batch's results, as they finish. Closing this gives up the rest."""


class LocalRunner:
    """A thread for each worker, which waits on a child process."""

    def __init__(self, workers: int = 0) -> None:
        self.workers = workers or available_cores()

    def map(
        self, task: Task[Item, Result], plan: Plan, batches: Sequence[Sequence[Item]]
    ) -> Generator[list[Result], None, None]:
        pool, children = ThreadPoolExecutor(self.workers), Crew()

        def run(batch: Sequence[Item]) -> list[Result]:
            crew.set(children)
            return task(plan, batch)

        try:
            futures = [pool.submit(copy_context().run, run, batch) for batch in batches]
            for future in as_completed(futures):
                yield future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            children.stop()
            pool.shutdown()


def available_cores() -> int:
    """Those that this process may use, also within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        return min(cores or 1, math.ceil(quota / period))
    return cores or 1


def in_batches(items: Sequence[Item], workers: int, most: int) -> list[Sequence[Item]]:
    """Batches that are large, for little overhead, yet many enough for workers to end together."""
    size = max(1, min(most, math.ceil(len(items) / (workers * _BATCHES_PER_WORKER))))
    return [items[start : start + size] for start in range(0, len(items), size)]


def _prepare(plan: Plan, analysing: bool, beat: Callable[[], None]) -> int:
    """In the child: import and load what the work needs. Say how many tracks it takes at once."""
    if not plan.workspace.root.is_dir():
        raise TacetError(
            f"The workspace {plan.workspace.root} is absent on {platform.node()}: every worker "
            "needs it, and the collections, under the same paths."
        )
    if not analysing:
        return 1
    from silence_detector.analysis import warm_up  # only this needs torch

    return warm_up(plan)


def _analyse(*args: Any) -> dict[str, str]:
    from silence_detector.analysis import analyse

    return analyse(*args)


def _ready(plan: Plan, child: Child, analysing: bool) -> int:
    """A failure to start is the machine's, and must not be put down to a file."""
    try:
        return child.call(_prepare, plan, analysing, stall_s=_START_S, limit_s=_START_S)
    except WorkFailedError as error:
        raise TacetError(f"An extraction worker could not start: {error}.") from None


def _in_child(plan: Plan, work: Callable[..., Result], *args: Any) -> Result:
    """A crash gets a second try, since the system also kills processes, as when memory is short."""

    def attempt() -> Result:
        with crew.get().child() as child:
            _ready(plan, child, analysing=work is _analyse)
            return child.call(work, *args, stall_s=plan.timeout_s, limit_s=plan.max_file_s)

    try:
        return attempt()
    except CrashedError:
        return attempt()


def identify_files(plan: Plan, files: Sequence[FoundFile]) -> list[Track]:
    tracks = []
    for file in files:
        try:
            track = _in_child(plan, identify, file, plan.max_track_s)
        except WorkFailedError as error:
            track = Track.of(file, file.stamp).failed(str(error))
        if track.status == FAILED:
            file.check_mounted()
        tracks.append(track)
    plan.journal.save_identities([track for track in tracks if track.status != FAILED])
    return tracks


def analyse_tracks(
    plan: Plan, tracks: Sequence[tuple[str, FoundFile]]
) -> list[tuple[str, str | None]]:
    """For each track's id, the reason why it failed, or None."""
    with crew.get().child() as child:
        together = _ready(plan, child, analysing=True)
    failures: dict[str, str] = {}
    for start in range(0, len(tracks), together):
        failures |= _analyse_group(plan, tracks[start : start + together])
    return [(track_id, failures.get(track_id)) for track_id, _ in tracks]


def _analyse_group(plan: Plan, group: Sequence[tuple[str, FoundFile]]) -> dict[str, str]:
    files = {track_id: file for track_id, file in group if not plan.journal.has(track_id)}
    try:
        failures = _in_child(plan, _analyse, plan, files) if files else {}
    except WorkFailedError as error:
        if len(files) == 1:
            failures = dict.fromkeys(files, str(error))
        else:  # one by one, to find the file at fault
            singly = (_analyse_group(plan, [track]) for track in files.items())
            failures = {track_id: reason for one in singly for track_id, reason in one.items()}
    for track_id in failures:
        files[track_id].check_mounted()
    return failures


def recut_tracks(
    plan: Plan, tracks: Sequence[tuple[FoundFile, Sequence[Stretch]]]
) -> list[tuple[str, str | None]]:
    """For each track's id, the reason why it failed, or None."""
    results = []
    for file, stretches in tracks:
        try:
            reason = _in_child(plan, recut, plan, file, stretches)
        except WorkFailedError as error:
            reason = str(error)
        if reason:
            file.check_mounted()
        results.append((stretches[0].track_id, reason))
    return results
