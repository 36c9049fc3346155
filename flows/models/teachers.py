"""Find the teacher that a workspace's settings name. Under `self`, students take its place."""

from typing import NamedTuple

from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.base.files import read_record, write_record
from datasets_catalog.base.workspace import MODEL_FILE
from separator.loading.reference import ModelReference
from separator.teaching.settings import SELF

from ..config.project import Project
from ..config.settings import BASELINE, STUDENT
from .miners import baseline_model
from .pinning import copy_model, pin_folder, pinned_model

_FORMAT_VERSION = 1
_FILE = "succession.json"


class Succession(NamedTuple):
    """How many students have become the teacher under `self`, and the last one's validation SDR."""

    baseline_id: str
    generation: int
    score_db: float


def succession(project: Project) -> Succession:
    """Read which model teaches under `--teacher self`. A new `baseline` resets it to that."""
    identity, path = baseline_model(project).identity(), pin_folder(project.workspace, SELF) / _FILE
    if path.exists() and (found := read_record(path, _FORMAT_VERSION))["baseline_id"] == identity:
        return Succession(**found)
    result = (project.workspace.record(f"train/{BASELINE}") or {}).get("result", {})
    return Succession(identity, 0, result.get("validation", {}).get("score", 0.0))


def promote_student(project: Project, score_db: float) -> None:
    """Make a copy of the student the next teacher under `self`."""
    (identity, generation, _), folder = succession(project), pin_folder(project.workspace, SELF)
    student = project.workspace.separators / STUDENT / MODEL_FILE
    copy_model(student, folder / f"{STUDENT}-{generation + 1}" / MODEL_FILE)
    after = Succession(identity, generation + 1, score_db)
    write_record(folder / _FILE, after._asdict(), _FORMAT_VERSION)


def teacher_model(project: Project) -> ModelReference:
    """Give the model that labels the collection."""
    settings = project.settings
    if not settings.teacher.model:
        raise MissingStageError("No teacher is given: add --teacher MODEL, such as htdemucs.")
    if settings.teacher.model != SELF:
        return pinned_model(project, "teacher", settings.teacher.model)
    if not (generation := succession(project).generation):
        return baseline_model(project)
    folder = pin_folder(project.workspace, SELF) / f"{STUDENT}-{generation}"
    return project.model(str(folder), trust_class=settings.student_separator.trusted_class)
