"""Which stages are up to date, and why the others are not."""

from collections.abc import Callable, Sequence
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


@dataclass(frozen=True)
class StageStatus:
    stage: str
    state: Literal["done", "stale", "missing"]
    reason: str = ""
    seconds: float | None = None
    """How long it last took."""


def stage_statuses(project: Project) -> list[StageStatus]:
    """In the order of the pipeline. Nothing is written."""
    found: dict[str, StageStatus] = {}
    never: set[str] = set()  # stages that a run would pass over

    def look(name: str, make: Callable[[], Sequence[Stage]], after: Sequence[str] = ()) -> None:
        first = f"{name}/floor" if name == "evaluate" else name
        record = project.workspace.record(first)
        waits = [
            f"it follows {s}"
            for s in after
            if s in found.keys() - never and found[s].state != "done"
        ]
        try:
            stages = make()
            records = [project.workspace.record(stage.name) or {} for stage in stages]
            reasons = [reason for stage in stages if (reason := stage.why_run())] + waits
        except FormatError:
            raise
        except TacetError as error:
            if isinstance(error, NothingToRemixError) and not waits:
                never.add(name)
            expected = waits and isinstance(error, MissingStageError)
            records, reasons = [], waits if expected else [str(error)]
        seconds = [each["seconds"] for each in records if "seconds" in each]
        state = "done" if not reasons else "stale" if record and "result" in record else "missing"
        found[name] = StageStatus(
            name, state, "".join(reasons[:1]), round(sum(seconds), 1) if seconds else None
        )  # type: ignore[arg-type]

    if not project.settings.data.detector:
        look("train-detector", lambda: [detector_stage(project)])
        look("calibrate", lambda: [calibration_stage(project)], ["train-detector"])
    look("extract", lambda: [extraction_stage(project)], ["calibrate"])
    main_runs = [BASELINE, REMIX] if project.settings.separator.remix.probability else [BASELINE]
    for run in (*main_runs, *project.settings.named):
        after = ["extract"] if run_settings(project, run).remix.probability else []
        look(f"train/{run}", partial(_one_run, project, run), after)
    look("evaluate", lambda: evaluation_stages(project), [f"train/{run}" for run in main_runs])
    look("report", lambda: [report_stage(project)], ["extract", "evaluate"])
    return list(found.values())


def _one_run(project: Project, run: str) -> list[Stage]:
    return [separator_stage(project, run)]
