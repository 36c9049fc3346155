"""Which stages are up to date, and why the others are not."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from datasets_catalog.errors import FormatError, MissingStageError, TacetError
from flows.configuration import BASELINE, REMIX
from flows.project import Project
from flows.stages.detector import calibration_stage, detector_stage
from flows.stages.evaluation import evaluation_stages
from flows.stages.extraction import extraction_stage
from flows.stages.report import report_stage
from flows.stages.separator import NothingToRemixError, run_settings, separator_stage
from flows.stages.stage import Stage

State = Literal["done", "stale", "missing"]


@dataclass(frozen=True)
class StageStatus:
    stage: str
    state: State
    reason: str = ""
    seconds: float | None = None
    """How long it last took."""


@dataclass(frozen=True)
class _Step:
    name: str
    make: Callable[[], Stage | list[Stage]]
    after: Sequence[str] = ()


def _steps(project: Project) -> Iterator[_Step]:
    settings = project.settings
    if not settings.data.detector:
        yield _Step("train-detector", partial(detector_stage, project))
        yield _Step("calibrate", partial(calibration_stage, project), ["train-detector"])
    yield _Step("extract", partial(extraction_stage, project), ["calibrate"])
    main_runs = [BASELINE, REMIX] if settings.separator.remix.probability else [BASELINE]
    for run in (*main_runs, *settings.named):
        after = ["extract"] if run_settings(project, run).remix.probability else []
        yield _Step(f"train/{run}", partial(separator_stage, project, run), after)
    yield _Step("evaluate", partial(evaluation_stages, project), [f"train/{r}" for r in main_runs])
    yield _Step("report", partial(report_stage, project), ["extract", "evaluate"])


def stage_statuses(project: Project) -> list[StageStatus]:
    """In the order of the pipeline. Nothing is written."""
    statuses: list[StageStatus] = []
    pending: set[str] = set()  # what `tacet run` would do
    for step in _steps(project):
        reasons = [f"it follows {name}" for name in step.after if name in pending]
        names, would_run = [step.name], True
        try:
            made = step.make()
            stages = made if isinstance(made, list) else [made]
            names = [stage.name for stage in stages]
            reasons = [reason for stage in stages if (reason := stage.why_run())] + reasons
        except FormatError:
            raise
        except TacetError as error:
            would_run = bool(reasons) or not isinstance(error, NothingToRemixError)
            if not (reasons and isinstance(error, MissingStageError)):
                reasons = [str(error)]
        if reasons and would_run:
            pending.add(step.name)
        records = (project.workspace.record(name) or {} for name in names)
        times = [record["seconds"] for record in records if "seconds" in record]
        state: State = "done" if not reasons else "stale" if times else "missing"
        seconds = round(sum(times), 1) if times else None
        statuses.append(StageStatus(step.name, state, reasons[0] if reasons else "", seconds))
    return statuses
