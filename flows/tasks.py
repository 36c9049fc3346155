"""The pipeline's stages as Prefect tasks, which a flow of your own can call too.

Each returns at once while the workspace records that its inputs are unchanged, and waits if another
process is writing what it would write. Results are `UserDict`s: Prefect looks inside a plain dict,
and would draw an edge between any two tasks whose results share a key.
"""

import logging
from collections import UserDict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from datasets_catalog.base.errors import TacetError

from . import steps
from .config.project import Project
from .orchestration.server import materializing, publish, task
from .plan import pipeline_runs
from .report.jobs import extraction_text, labelling_text
from .report.purity import Purity
from .report.results import Scores, evaluation_text
from .report.stage import report_stage
from .stages.stage import NothingToDoError, Result

log = logging.getLogger(__name__)

Figures = UserDict[str, Any]


def _is_transient(task: Any, run: Any, state: Any) -> bool:
    """Say whether a task failed by a fault of the disk or the workers, so that a retry may help."""
    return isinstance(state.data, OSError) or type(state.data) is TacetError


_job = partial(task, retries=2, retry_delay_seconds=3, retry_condition_fn=_is_transient)


@task("train-detector")
def train_detector(workspace: str | Path) -> Figures:
    """Train the silence detector on the labelled songs, and give its validation figures."""
    with steps.started(workspace) as project:
        work = partial(steps.train_detector, project)
        return UserDict(materializing(project.workspace.detector, work))


@task("calibrate")
def calibrate(workspace: str | Path) -> Figures:
    """Choose for each source the threshold above which the miner's "silent" is believed."""
    with steps.started(workspace) as project:
        result = steps.calibrate(project)
        publish("thresholds", lambda: str(Purity.of(project)))
        return UserDict(result)


@_job("extract")
def extract(
    workspace: str | Path,
    retry_failed: bool = False,
    max_failed: float | None = None,
    with_stems: bool = False,
) -> Figures:
    """Mine the new and changed files of the collections, and give the job's counts.

    It fails if more than the share `max_failed` of those files does. `with_stems` has the teacher
    label each track in the same pass.
    """
    with steps.started(workspace, retry_failed=retry_failed) as project:
        work = partial(steps.extract, project, max_failed, with_stems)
        return _published_job(project, work, "extraction", extraction_text)


@_job("label")
def label(
    workspace: str | Path, retry_failed: bool = False, max_failed: float | None = None
) -> Figures:
    """Have the teacher separate the new and changed files, and give the job's counts."""
    with steps.started(workspace, retry_failed=retry_failed) as project:
        work = partial(steps.label, project, max_failed)
        return _published_job(project, work, "labelling", labelling_text)


def _published_job(
    project: Project, work: Callable[[], Result], key: str, describe: Callable[[Result], str]
) -> Figures:
    """Run an extraction or labelling job, and publish its summary and failed files as artifacts."""
    result: Result = {}
    try:
        result = materializing(project.workspace.catalog, work)
    except TacetError as error:
        result = getattr(error, "result", {})
        raise
    finally:
        if failures := result.get("failures"):
            publish(f"{key}-failed-files", lambda: failures)
    publish(key, lambda: describe(result))
    return UserDict(result)


@task("train", run_name=lambda parameters: f"train {parameters['name'] or ''}".strip())
def train(workspace: str | Path, name: str | None = None, optional: bool = False) -> Figures:
    """Train the run `name`, or all that `tacet train` does, and give each run's figures by name.

    A run with nothing to learn from fails the task if it is named, unless it is `optional`.
    """
    with steps.started(workspace) as project:
        results = Figures()
        for run in [name] if name else [run.name for run in pipeline_runs(project)]:
            work = partial(steps.train, project, run)
            try:
                results[run] = materializing(project.workspace.separators / run, work)
            except NothingToDoError as error:
                if name and not optional:
                    raise
                log.warning("%s", error)
        return results


@task("evaluate")
def evaluate(workspace: str | Path, only: Sequence[str] = ()) -> Figures:
    """Score every trained run, or `only` these, and give the table of SDR by system and source."""
    with steps.started(workspace) as project:
        steps.evaluate(project, only)
        publish("scores", lambda: evaluation_text(project))
        return UserDict(Scores.of(project.workspace).rows)


@task("report")
def report(workspace: str | Path) -> Path:
    """Write the report of what exists so far, and give its path."""
    with steps.started(workspace) as project:
        report_stage(project).ensure()
        return project.workspace.report / "index.html"
