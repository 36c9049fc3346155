"""The check that skips a stage while its inputs are those that it last ran on."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

from datasets_catalog.base.errors import MissingStageError, WorkspaceBusyError
from datasets_catalog.base.files import digest
from datasets_catalog.base.settings_group import SettingsGroup, flattened
from datasets_catalog.base.workspace import Workspace

log = logging.getLogger(__name__)

Inputs = dict[str, Any]
"""Settings by their dotted keys, and fingerprints of data under names that users can read."""
Result = dict[str, Any]

_CHANGES_SHOWN = 4


class NothingToDoError(MissingStageError):
    """A stage has nothing to work on. `tacet run` passes over it with a warning."""


def settings_inputs(name: str, section: SettingsGroup, ignore: set[str] | None = None) -> Inputs:
    """Give a group of settings as a stage's inputs, by dotted key.

    Defaults are left out, so that a release that adds a setting makes nothing stale.
    """
    return flattened({name: section.model_dump(mode="json", exclude_defaults=True, exclude=ignore)})


@contextmanager
def holding_lock(workspace: Workspace, part: str = "workspace") -> Iterator[None]:
    """Hold the lock on one part of the workspace, and wait for it if another process has it."""
    with ExitStack() as stack:
        try:
            stack.enter_context(workspace.writing(part))
        except WorkspaceBusyError:
            log.info("Waiting for another tacet process, which is writing to %s.", workspace.root)
            stack.enter_context(workspace.writing(part, wait=True))
        yield


@dataclass(frozen=True)
class Stage:
    """A piece of work whose inputs and result are recorded in the workspace, under `name`."""

    workspace: Workspace
    name: str
    inputs: Inputs
    outputs: Sequence[Path]
    work: Callable[[str], Result]
    """Takes the fingerprint of the inputs, and gives figures to keep."""
    lock: str = "workspace"
    progress: Sequence[Path] = ()
    """Folders in which unfinished work is kept."""
    fault: Callable[[Result], str | None] = lambda result: None
    """Says what is wrong with a stored result whose inputs are unchanged, if anything is."""

    def why_run(self) -> str | None:
        """Say why the stage has to run, or give None if it is up to date."""
        if (record := self.workspace.record(self.name)) is None:
            return "it has not run"
        before = record["inputs"]
        if changed := [k for k in before | self.inputs if before.get(k) != self.inputs.get(k)]:
            shown, more = ", ".join(changed[:_CHANGES_SHOWN]), len(changed) - _CHANGES_SHOWN
            return f"{shown} and {more} more changed" if more > 0 else f"{shown} changed"
        if "result" not in record:
            return "it has not finished"
        if absent := next((path for path in self.outputs if not path.exists()), None):
            return f"{absent.relative_to(self.workspace.root)} is gone"
        return self.fault(record["result"])

    def ensure(self, force: bool = False) -> Result:
        """Run the stage unless it is up to date. The result says under "ran" which it was.

        Work that fails or is stopped before it has written a file leaves the record as it was.
        """
        workspace, name = self.workspace, self.name
        with holding_lock(workspace, self.lock):
            reason = self.why_run() or ("it was asked to" if force else None)
            earlier = workspace.record(name)
            if earlier and not reason:
                log.info("%s: up to date.", name)
                return {**earlier["result"], "ran": False}
            log.info("%s: running, as %s.", name, reason)
            started = time.monotonic()
            record: dict[str, Any] = {"inputs": self.inputs}
            workspace.save_record(name, record)
            since_ns = workspace.record_path(name).stat().st_mtime_ns
            try:
                record["result"] = self.work(digest(record["inputs"]))
            except BaseException:
                if not self._has_written(since_ns):
                    workspace.save_record(name, earlier)
                raise
            record["seconds"] = round(time.monotonic() - started, 1)
            record["finished"] = datetime.now(UTC).isoformat(timespec="seconds")
            workspace.save_record(name, record)
            log.info("%s: done in %.0f s.", name, record["seconds"])
            return {**record["result"], "ran": True}

    def _has_written(self, since_ns: int) -> bool:
        """Say whether any file among the outputs and the unfinished work is this recent."""
        tops = [*self.outputs, *self.progress]
        for path in (path for top in tops for path in chain([top], top.rglob("*"))):
            with suppress(OSError):
                if path.is_file() and path.stat().st_mtime_ns >= since_ns:
                    return True
        return False
