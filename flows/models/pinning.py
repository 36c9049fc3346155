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
from separator.teaching.settings import ModelChoice

from ..config.miners import miner_config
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


def _named(project: Project, role: str, name: str) -> tuple[ModelReference, Path | None]:
    """Return a miner or teacher, and the folder of its copy if it is a run of the workspace."""
    choice: ModelChoice = getattr(project.settings, role)
    miner, root = project.settings.miner, project.workspace.root
    config = miner_config(root, miner, name) if role == "miner" else choice.config
    reference = project.model(name, config, choice.trust_class)
    path, workspace = Path(reference.name), project.workspace
    if workspace.separators not in path.parents:
        return reference, None
    return reference, pin_folder(workspace, role) / path.relative_to(workspace.separators).parts[0]


def pinned_model(project: Project, role: str, name: str = "") -> ModelReference:
    """Return the "teacher", or the "miner" of this name: its copy if it has one."""
    reference, pin = _named(project, role, name or getattr(project.settings, role).model)
    return replace(reference, name=str(pin)) if pin and (pin / MODEL_FILE).exists() else reference


def pin_models(project: Project, renew: str = "") -> None:
    """Copy each run that mines or teaches, if it has no copy yet or its role is `renew`."""
    settings = project.settings
    named = [("miner", name) for name in settings.miner.models]
    for role, name in [*named, ("teacher", settings.teacher.model)]:
        _, pin = _named(project, role, name)
        if pin is None or ((pin / MODEL_FILE).exists() and role != renew):
            continue
        if (source := project.workspace.separators / pin.name / MODEL_FILE).exists():
            copy_model(source, pin / MODEL_FILE)
            log.info(
                "The %s is %s as it is now. `tacet %s --%s` with it again takes a later one.",
                *(role, pin.name, _COMMANDS[role], role),
            )
