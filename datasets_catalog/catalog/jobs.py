"""The `jobs` table: a row for each run of `extract` or `label`, however it ended."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.tables import part_path, read_table, write_table
from datasets_catalog.catalog.tracks import STATUSES

LOCK = "tracks"
"""The part of the workspace that a job, or `prune`, locks."""
NO_ROOM = "no_room"
JOBS = pa.schema(
    {
        "started": pa.timestamp("ms", "UTC"),
        **dict.fromkeys(("command", "steps", "miner_id", "teacher_id"), pa.string()),
        **dict.fromkeys((*STATUSES, NO_ROOM, "added", "newly_failed"), pa.int64()),
        **dict.fromkeys(("hours", "mined_hours", "seconds"), pa.float64()),
        "bytes": pa.int64(),
        "error": pa.string(),
    }
)


def read_jobs(workspace: Workspace) -> list[dict[str, Any]]:
    """Read the table's rows, in the order in which the jobs ended."""
    return list(read_table(workspace.catalog / "jobs", JOBS).to_pylist())


def mined_hours_since(workspace: Workspace, when: datetime | None) -> float:
    """Add up the hours of silent stretches that the jobs which ended after `when` have added."""
    jobs = (job for job in read_jobs(workspace) if job.get("mined_hours"))
    ends = ((job, job["started"].timestamp() + job["seconds"]) for job in jobs)
    return sum(job["mined_hours"] for job, end in ends if not when or end > when.timestamp())


@contextmanager
def recorded_job(workspace: Workspace, command: str) -> Iterator[dict[str, Any]]:
    """Hold a job's locks, and yield its row to be filled in, which is added however it ends.

    A job that is killed cannot add its row, so it leaves one in the cache for the next job to add.
    """
    row: dict[str, Any] = {"started": datetime.now(UTC), "command": command, "error": None}
    pending, started = workspace.cache / "running-job", time.monotonic()

    def add(rows: list[dict[str, Any]]) -> None:
        """Append rows to the table."""
        with workspace.publishing():
            table = pa.Table.from_pylist(read_jobs(workspace) + rows, JOBS)
            write_table(part_path(workspace.catalog / "jobs"), table)

    try:
        with workspace.writing(), workspace.writing(LOCK):
            if killed := read_table(pending, JOBS).to_pylist():
                add(killed)
            if_killed = row | {"error": "It was killed, or its machine went down."}
            write_table(part_path(pending), pa.Table.from_pylist([if_killed], JOBS))
            try:
                yield row
            finally:
                part_path(pending).unlink(missing_ok=True)
    except BaseException as error:
        told = str(error) if isinstance(error, TacetError) else f"{type(error).__name__}: {error}"
        row["error"] = told if isinstance(error, Exception) else "It was cancelled."
        raise
    finally:
        row.setdefault("seconds", round(time.monotonic() - started, 2))
        with suppress(*(TacetError, OSError) * bool(row["error"])):  # a full disk, told of already
            add([row])
