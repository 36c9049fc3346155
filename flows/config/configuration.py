"""Create a workspace, or change its settings."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from datasets_catalog.base.errors import UsageError
from datasets_catalog.base.workspace import Workspace

from .effects import idle_choices
from .layers import Choices
from .names import CONTROL, STUDENT
from .remembering import remembering, stored_choices
from .request import Request
from .settings import Settings
from .trees import Tree

log = logging.getLogger(__name__)


def open_workspace(path: str | Path) -> Workspace:
    workspace = Workspace(Path(path).expanduser().resolve())
    if workspace.root.exists() and not workspace.root.is_dir():
        raise UsageError(f"The workspace {path} is a file: name a folder, new or tacet's.")
    return workspace


def checked(request: Request, dry_run: bool = False) -> Choices:
    """What the workspace would store. A new value that is wrong is refused. Nothing is written."""
    from .checks import check_inputs  # it opens audio and models

    stored = stored_choices(request.workspace)
    choices = request(stored)
    if choices == stored:
        return choices
    known = stored.settings if stored else Settings()
    check_inputs(request.workspace, choices.settings, known, load_models=not dry_run)
    if request.run:
        _warn_of_name(request.run, stored.user if stored else {}, choices.user)
    idle = idle_choices(choices, request.workspace.catalog.exists())
    for reason in dict.fromkeys(idle.values()):
        keys = [key for key in idle if idle[key] == reason]
        log.warning("%s %s no effect: %s.", ", ".join(keys), "have" if keys[1:] else "has", reason)
    return choices


def _warn_of_name(run: str, before: Tree, after: Tree) -> None:
    """A built-in name does not mean what any other name does, which is easy to miss."""
    was_own, is_own = (run in user.get("named", {}) for user in (before, after))
    if is_own and not was_own and run in (STUDENT, CONTROL):
        log.warning("There is no --teacher, so %r is only the name of a run of your own.", run)
    if not is_own and before and before.get("separator") != after.get("separator"):
        log.warning(
            "The built-in runs share their settings, so this changes not only %s. For one run "
            "alone, choose a new name. For the student and its control, set with_teacher.KEY.",
            run,
        )


def configure(
    workspace: str | Path,
    *,
    preset: str | None = None,
    musdb: str | Path | None = None,
    stems: str | Path | None = None,
    unlabeled: Sequence[str | Path] = (),
    config: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    name: str | None = None,
    unset: Sequence[str] = (),
) -> Settings:
    """Create a workspace or change its settings, as the command line's options do.

    `overrides` has dotted keys, such as {"separator.steps": 500}, and `unset` takes such choices
    back. `unlabeled` adds collections. With a `name` of your own, the changes to `separator` hold
    only for the run with that name.
    """
    folders = {"data.musdb": musdb, "data.stems": stems}
    request = Request(
        open_workspace(workspace),
        preset,
        config,
        {key: path for key, path in folders.items() if path} | dict(overrides or {}),
        [unlabeled] if isinstance(unlabeled, str | Path) else unlabeled,
        [unset] if isinstance(unset, str) else unset,
        name,
    )
    checked(request)
    with remembering(request.workspace, request) as settings:
        return settings
