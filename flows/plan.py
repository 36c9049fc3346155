"""Which stages a workspace's settings call for, and which of those are up to date."""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Literal

from datasets_catalog.base.errors import FormatError, MissingStageError, TacetError
from datasets_catalog.base.workspace import MODEL_FILE
from separator.teaching.settings import SELF

from .config.miners import (
    baseline_mines,
    detector_mines,
    keeps_borrowed_thresholds,
    mines_as_in_the_paper,
)
from .config.project import Project
from .config.settings import BASELINE, REMIX, STUDENT
from .experiments.runs import FROM_BASELINE, Data, Run, planned_run, planned_runs, trained_runs
from .report.stage import report_stage
from .stages.calibration import calibration_stage
from .stages.detector import detector_stage
from .stages.evaluation import evaluation_stages
from .stages.job import extraction_stage, labelling_stage
from .stages.separator import separator_stage
from .stages.stage import NothingToDoError, Stage

State = Literal["done", "stale", "missing"]

TRAIN_BASELINE = f"train/{BASELINE}"
_MADE_BY = {Data.EXCERPTS: "extract", Data.PSEUDO_STEMS: "label"}


def pipeline_runs(project: Project) -> list[Run]:
    """List the separator runs that `tacet run` and `tacet train` train, without named ones."""
    settings, runs = project.settings, planned_runs(project)
    # With no labelled songs and no other way in, the runs stay, to say what is missing.
    labelled = settings.data.musdb or not (project.has_student or settings.miner.model)
    has_excerpts = project.has_collection or settings.separator.remix.excerpts
    names = [BASELINE] if labelled else []
    if labelled and runs[REMIX].uses_collection and (has_excerpts or not settings.data.musdb):
        names.append(REMIX)
    if project.has_student and STUDENT not in settings.named:
        names.append(STUDENT)
        if labelled and (control := runs[STUDENT].control) not in (BASELINE, *settings.named):
            names.append(str(control))
    return [runs[name] for name in names]


def baseline_mines_or_teaches(project: Project) -> bool:
    """Say whether the run `baseline` is a miner or the teacher, and so has to be trained early."""
    is_used = baseline_mines(project.settings) or project.settings.teacher.model == SELF
    return is_used and any(run.name == BASELINE for run in pipeline_runs(project))


def planned_stages(project: Project) -> list[str]:
    """Name the stages of `tacet run`, in the order in which it takes them."""
    settings, runs = project.settings, [f"train/{run.name}" for run in pipeline_runs(project)]
    wanted = {
        "train-detector": detector_mines(settings) and not settings.data.detector,
        TRAIN_BASELINE: baseline_mines_or_teaches(project),
        "calibrate": not keeps_borrowed_thresholds(settings),
        "extract": True,
        "label": settings.teacher.model,
    }
    first = [stage for stage, is_wanted in wanted.items() if is_wanted]
    last = ["evaluate", "report"] if TRAIN_BASELINE in runs else ["report"]
    return list(dict.fromkeys([*first, *runs, *last]))


def stages_read_by(project: Project, stage: str) -> list[str]:
    """Name the planned stages whose output `stage` reads."""
    settings, planned = project.settings, planned_stages(project)
    runs = {name for name in planned if name.startswith("train/")}
    by_stage: dict[str, Set[object]] = {
        "calibrate": {"train-detector", baseline_mines(settings) and TRAIN_BASELINE},
        "extract": {"calibrate"},
        "label": {settings.teacher.model == SELF and TRAIN_BASELINE},
        "evaluate": runs,
        "report": {"extract", "evaluate" if "evaluate" in planned else f"train/{STUDENT}"},
    }
    reads = by_stage.get(stage, set())
    if stage.startswith("train/"):
        run = planned_run(project, stage.removeprefix("train/"))
        data = not settings.data.snapshot and _MADE_BY.get(run.data)
        reads = {data, run.start == FROM_BASELINE and TRAIN_BASELINE}
    return [name for name in planned if name in reads]


def prerequisites(project: Project, stage: str) -> list[str]:
    """Name the stages that are run first when `stage` is asked for alone.

    A missing model is trained, but a stale one serves, since a nightly extraction must not start
    training. The paper's detector is trained and calibrated only by its own commands.
    """
    reads, workspace = stages_read_by(project, stage), project.workspace
    if stage == "evaluate" or (
        stage in ("calibrate", "extract") and mines_as_in_the_paper(project.settings)
    ):
        return []
    if "calibrate" in reads:
        return [*prerequisites(project, "calibrate"), "calibrate"]
    models = {"train-detector": workspace.detector / MODEL_FILE}
    if project.settings.data.musdb:
        models[TRAIN_BASELINE] = workspace.separators / BASELINE / MODEL_FILE
    return [name for name in reads if name in models and not models[name].exists()]


def runs_to_compare(project: Project, n_seeds: int, pair: Sequence[str] = ()) -> list[Run]:
    """List the runs that `tacet compare` trains, with `n_seeds` seeds of each.

    They are the two in `pair`, or else each trained run and its control.
    """
    planned, names, named = planned_runs(project), list(pair), project.settings.named
    if not pair:
        wanted = {run.name for run in pipeline_runs(project) if run.uses_collection} | set(named)
        runs = [planned[name] for name in trained_runs(project.workspace) if name in wanted]
        names = list(
            dict.fromkeys(name for run in runs for name in (run.control, run.name) if name)
        )
    if not names:
        raise MissingStageError("There is no run to compare with its control: run `tacet train`.")
    seeds = ((planned_run(project, name), n) for n in range(n_seeds) for name in names)
    return [run.with_seed(run.seed + n) for run, n in seeds]


@dataclass(frozen=True)
class StageStatus:
    """Whether a stage is up to date, and if not why: one line of `tacet status`."""

    stage: str
    state: State
    reason: str = ""
    seconds: float | None = None
    """How long it last took."""


def stage_statuses(project: Project) -> list[StageStatus]:
    """Say of each planned stage and each named run whether it is up to date. Nothing is written."""
    planned, named = planned_stages(project), [f"train/{run}" for run in project.settings.named]
    last = [name for name in planned if name in ("evaluate", "report")]
    statuses, due = [], set()
    for name in [*planned[: -len(last)], *named, *last]:
        follows = next((f"it follows {n}" for n in stages_read_by(project, name) if n in due), "")
        records, would_run = [name], True
        try:
            stages = _stages(project, name)
            records = [stage.name for stage in stages]
            reason = next(filter(None, (stage.why_run() for stage in stages)), follows)
        except FormatError:
            raise
        except TacetError as error:
            reason = (follows if isinstance(error, MissingStageError) else "") or str(error)
            would_run = bool(follows) or not isinstance(error, NothingToDoError)
        if reason and would_run:
            due.add(name)
        finished = [r for r in map(project.workspace.record, records) if r and "result" in r]
        seconds = round(sum(r["seconds"] for r in finished), 1) if finished else None
        state: State = ("stale" if finished else "missing") if reason else "done"
        statuses.append(StageStatus(name, state, reason, seconds))
    return statuses


def _stages(project: Project, name: str) -> list[Stage]:
    """Build the `Stage`s behind a planned stage's name. `evaluate` has one for each system."""
    if name.startswith("train/"):
        return [separator_stage(project, planned_run(project, name.removeprefix("train/")))]
    makers: dict[str, Callable[[Project], Stage | list[Stage]]] = {
        "train-detector": detector_stage,
        "calibrate": calibration_stage,
        "extract": extraction_stage,
        "label": labelling_stage,
        "evaluate": evaluation_stages,
        "report": report_stage,
    }
    made = makers[name](project)
    return made if isinstance(made, list) else [made]
