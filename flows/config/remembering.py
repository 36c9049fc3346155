"""Write a command's options once. The command then keeps the settings that it started with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from datasets_catalog.base.workspace import Workspace

from .layers import Choices
from .settings import Settings
from .store import read_choices, write_choices

_running: ContextVar[tuple[Workspace, Choices] | None] = ContextVar("command", default=None)


def load_settings(workspace: Workspace) -> Settings:
    return (stored_choices(workspace) or read_choices(workspace)).settings


def stored_choices(workspace: Workspace) -> Choices | None:
    if (running := _running.get()) and running[0] == workspace:
        return running[1]
    return read_choices(workspace) if workspace.settings_path.exists() else None


def note_work(workspace: Workspace) -> None: ...  # TEMP


@contextmanager
def remembering(
    workspace: Workspace, change: Callable[[Choices | None], Choices]
) -> Iterator[Settings]:
    before = stored_choices(workspace)
    if (after := change(before)) != before:
        with workspace.writing("settings", wait=True):
            after = change(read_choices(workspace) if workspace.settings_path.exists() else None)
            write_choices(workspace, after)
    token = _running.set((workspace, after))
    try:
        yield after.settings
    finally:
        _running.reset(token)
