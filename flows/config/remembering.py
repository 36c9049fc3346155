# ruff: noqa
# TEMP: use Project.start and Project.open.
from contextlib import contextmanager

from .project import Project, _running, store


def load_settings(workspace):
    return Project.open(workspace.root).settings


def note_work(workspace): ...


@contextmanager
def remembering(workspace, request):
    from .project import _current

    before = _current(workspace) if workspace.settings_path.exists() else None
    token = _running.set(choices := store(request, request.applied_to(before)))
    try:
        yield choices.settings
    finally:
        _running.reset(token)
