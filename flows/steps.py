"""The plain function behind each task.

Nothing here imports Prefect, so that `tacet extract` and `tacet label` start quickly without it.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

from separator.teaching.settings import SELF

from .config.miners import mines_as_in_the_paper
from .config.project import Project
from .config.request import Request, open_workspace
from .config.settings import BASELINE, REMIX, STUDENT
from .experiments.runs import Data, planned_run, trained_runs
from .models.pinning import pin_models
from .models.provenance import published_warnings
from .plan import TRAIN_BASELINE, prerequisites
from .report.purity import warn_if_synthetic
from .stages.calibration import calibration_stage, warn_if_stale
from .stages.detector import detector_stage, held_out_stage
from .stages.evaluation import run_evaluation
from .stages.job import run_extraction, run_labelling
from .stages.separator import run_student, run_training
from .stages.stage import Result, holding_lock
from .tracking import tracking

log = logging.getLogger(__name__)

_RUN_LOCKS = [f"train/{run}" for run in (BASELINE, REMIX, STUDENT)]
_LOCKS = {
    **{command: ["workspace"] for command in ("train-detector", "calibrate", "extract", "label")},
    "train": _RUN_LOCKS,
    "run": ["workspace", *_RUN_LOCKS],
}
"""The parts of the workspace that each command writes, where they are not named as it is."""
_project: ContextVar[Project | None] = ContextVar("project", default=None)


@contextmanager
def started(
    workspace: str | Path | Request,
    command: str = "",
    retry_failed: bool = False,
    unlabeled: Sequence[str | Path] | None = None,
    overrides: Mapping[str, Any] | None = None,
    run: str | None = None,
) -> Iterator[Project]:
    """Check and store the options of a command, flow or task, and yield its project.

    A `command` is refused, before anything is stored, if another process is writing what it would
    write. Flows and tasks that are called inside the block share its project, and so its settings
    and its listings of songs and files.
    """
    request = workspace
    if not isinstance(request, Request):
        request = Request(open_workspace(request), unlabeled=unlabeled or ())
        request = replace(request, overrides=overrides, run=run) if overrides else request
    outer = _project.get()
    if outer and outer.workspace == request.workspace:
        if request == Request(request.workspace):
            yield replace(outer, retry_failed=True) if retry_failed > outer.retry_failed else outer
            return
    elif command and request.workspace.settings_path.exists():
        for lock in [f"train/{run}"] if run else _LOCKS.get(command, [command]):
            with request.workspace.writing(lock):
                pass
    project = Project.start(request, retry_failed)
    pin_models(project)
    for warning in published_warnings(project):
        log.warning("%s", warning)
    token = _project.set(project)
    try:
        yield project
    finally:
        _project.reset(token)


def train_detector(project: Project) -> Result:
    """Train the silence detector, unless it is up to date."""
    with holding_lock(project.workspace), tracking(project, ["train-detector"]):
        return detector_stage(project).ensure()


def calibrate(project: Project) -> Result:
    """Choose each source's threshold, unless the thresholds are up to date."""
    _prepare(project, "calibrate")
    with holding_lock(project.workspace):
        results = [stage.ensure() for stage in calibration_stage(project)]
    return results[0] if results else {}


def extract(project: Project, max_failed: float | None = None, with_stems: bool = False) -> Result:
    """Mine the new and changed files. `with_stems` has the teacher label them in the same pass."""
    _prepare(project, "extract")
    with_stems &= project.settings.teacher.model != SELF  # self-teaching has passes of its own
    if mines_as_in_the_paper(project.settings):
        warn_if_stale(project)
    with holding_lock(project.workspace):
        result = run_extraction(project, with_stems, max_failed)
    warn_if_synthetic(project)
    return result


def label(project: Project, max_failed: float | None = None) -> Result:
    """Have the teacher separate the new and changed files into pseudo-stems."""
    _prepare(project, "label")
    with holding_lock(project.workspace):
        return run_labelling(project, max_failed)


def train(project: Project, name: str) -> Result:
    """Train the separator run with this name, unless it is up to date."""
    run, stage = planned_run(project, name), f"train/{name}"
    _prepare(project, stage)
    may_teach = run.data == Data.PSEUDO_STEMS and not run.repeats
    with holding_lock(project.workspace, stage), tracking(project, [stage]):
        return (run_student if may_teach else run_training)(project, run)


def evaluate(project: Project, only: Sequence[str] = ()) -> None:
    """Score every trained run, or `only` these, unless their scores are up to date."""
    stages = [f"train/{name}" for name in trained_runs(project.workspace, seeds=True)]
    with tracking(project, stages, is_training=False):
        run_evaluation(project, only)


def _prepare(project: Project, stage: str) -> None:
    """Run the prerequisites of a stage, and index the held-out songs if the stage needs them."""
    for index in [] if stage.startswith("train/") else held_out_stage(project):
        if index.why_run():
            index.ensure()
    first = prerequisites(project, stage)
    if "train-detector" in first:
        train_detector(project)
    if TRAIN_BASELINE in first:
        train(project, BASELINE)
    if "calibrate" in first:
        calibrate(project)
