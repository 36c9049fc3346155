"""Keep a copy of each of the workspace's own runs that mines or teaches.

Such a run is trained again on what it has found. Were it not copied, that would change the miner,
then the excerpts, then the run again, for ever.
"""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

from datasets_catalog.base.files import replacing
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from separator.loading.reference import ModelReference

from ..config.miners import chosen_models
from ..config.project import Project

log = logging.getLogger(__name__)

_COMMANDS = {"miner": "extract", "teacher": "label"}


def pin_folder(workspace: Workspace, role: str) -> Path:
    """Return the folder of the copies that serve as the "miner" or the "teacher"."""
    return workspace.root / "pinned" / role


def copy_model(source: Path, target: Path) -> None:
    """Copy a model file, so that `target` is whole or absent."""
    with replacing(target) as partial:
        shutil.copyfile(source, partial)


def _own_run(workspace: Workspace, model: ModelReference) -> str | None:
    """Return the name of the workspace's run that `model` is, or None if it is another model."""
    path, runs = Path(model.name), workspace.separators
    return path.relative_to(runs).parts[0] if runs in path.parents else None


def pinned_model(project: Project, role: str, name: str) -> ModelReference:
    """Return the "teacher" or the "miner" of this name: its copy if it has one."""
    workspace = project.workspace
    model = chosen_models(workspace.root, project.settings)[role, name]
    run, folder = _own_run(workspace, model), pin_folder(workspace, role)
    is_pinned = run and (folder / run / MODEL_FILE).exists()
    return replace(model, name=str(folder / str(run))) if is_pinned else model


def pin_models(project: Project, renew: str = "") -> None:
    """Copy each run that mines or teaches, if it has no copy yet or its role is `renew`."""
    workspace = project.workspace
    for (role, _), model in chosen_models(workspace.root, project.settings).items():
        if not (run := _own_run(workspace, model)):
            continue
        source, pin = workspace.separators / run, pin_folder(workspace, role) / run
        if (source / MODEL_FILE).exists() and (role == renew or not (pin / MODEL_FILE).exists()):
            copy_model(source / MODEL_FILE, pin / MODEL_FILE)
            log.info(
                "The %s is %s as it is now. `tacet %s --%s` with it again takes a later one.",
                *(role, run, _COMMANDS[role], role),
            )
