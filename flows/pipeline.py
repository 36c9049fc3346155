"""The flows: `run_flow` is the whole pipeline, and each command has one of its own.

`unlabeled` adds collections to the workspace, and `overrides` sets settings by dotted key. Both are
remembered, as the command line's options are. A job fails if over the share `max_failed` of its
files do, and `retry_failed` tries those that failed before again.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from datasets_catalog.base.errors import DataError
from separator.teaching.settings import DETECTOR

from . import tasks
from .config.miners import baseline_mines, detector_mines
from .config.project import Project
from .config.settings import BASELINE, REMIX
from .experiments.comparison import check_pair, comparison_of, comparisons
from .experiments.runs import FROM_BASELINE, Data, Run
from .orchestration.server import flow
from .plan import baseline_mines_or_teaches, pipeline_runs, planned_stages, runs_to_compare
from .stages.stage import Result
from .steps import started
from .tasks import Figures

log = logging.getLogger(__name__)

Collections = list[str | Path] | None
Overrides = dict[str, Any] | None
Share = Annotated[float, Field(ge=0, le=1)] | None


@flow("run")
def run_flow(
    workspace: str | Path,
    retry_failed: bool = False,
    unlabeled: Collections = None,
    overrides: Overrides = None,
    max_failed: Share = None,
) -> dict[str, Result]:
    """Bring every stage up to date, and give each one's result by its command's name."""
    with started(workspace, "run", retry_failed, unlabeled, overrides) as project:
        project.check_inputs()
        planned = planned_stages(project)
        detector = baseline = thresholds = stems = scores = None

        # Learn to tell when a source is silent, and choose the threshold at which to believe it.
        if "train-detector" in planned:
            detector = tasks.train_detector(workspace)
        if baseline_mines_or_teaches(project):
            baseline = tasks.train(workspace, BASELINE)
        if "calibrate" in planned:
            thresholds = tasks.calibrate(workspace, wait_for=[detector, baseline])

        # Mine the collection for the excerpts in which a source rests. A teacher labels all of it.
        with_stems = "label" in planned
        excerpts = tasks.extract(
            workspace, retry_failed, max_failed, with_stems, wait_for=[thresholds]
        )
        if with_stems:
            stems = tasks.label(workspace, retry_failed, max_failed, wait_for=[excerpts])

        # Train a separator without those excerpts and one that remixes them, and score both.
        models = train_runs(project, pipeline_runs(project), baseline, excerpts, stems)
        if "evaluate" in planned and project.test_songs:
            scores = tasks.evaluate(workspace, wait_for=models)
        tasks.report(workspace, wait_for=[scores] if scores else models)

    done = {"train-detector": detector, "calibrate": thresholds, "extract": excerpts}
    done |= {"label": stems, "train": _merged(models), "evaluate": scores}
    return {command: dict(result) for command, result in done.items() if result is not None}


def train_runs(
    project: Project,
    runs: Sequence[Run],
    baseline: Figures | None = None,
    excerpts: Figures | None = None,
    stems: Figures | None = None,
) -> list[Figures]:
    """Train each run in a task of its own, and give the tasks' results.

    `baseline`, `excerpts` and `stems` are results of earlier tasks. A run waits for those that it
    learns from, which draws the edges of the graph in Prefect's page.
    """
    done = {BASELINE: baseline} if baseline else {}
    for run in (run for run in runs if run.name not in done):
        data = {Data.EXCERPTS: excerpts, Data.PSEUDO_STEMS: stems}.get(run.data)
        start = done.get(BASELINE) if run.start == FROM_BASELINE else None
        done[run.name] = tasks.train(
            project.workspace.root, run.name, optional=True, wait_for=[data, start]
        )
    return list(done.values())


def _merged(models: Sequence[Figures]) -> Figures:
    """Merge the results of several `train` tasks into one mapping, by the name of the run."""
    return Figures({name: result for model in models for name, result in model.items()})


@flow("train-detector")
def train_detector_flow(workspace: str | Path, overrides: Overrides = None) -> Result:
    """Train the silence detector. If `baseline` was the only miner, the detector replaces it."""
    with started(workspace, "train-detector", overrides=overrides) as project:
        settings, miner = project.settings, {}
        if baseline_mines(settings) and not (detector_mines(settings) or settings.miner.model):
            miner["miner.kind"] = DETECTOR
            log.info("The detector is now the miner; --set miner.kind=separator goes back.")
        with started(workspace, overrides=miner):
            return dict(tasks.train_detector(workspace))


@flow("calibrate")
def calibrate_flow(workspace: str | Path, overrides: Overrides = None) -> Result:
    """Choose each source's threshold."""
    with started(workspace, "calibrate", overrides=overrides):
        return dict(tasks.calibrate(workspace))


@flow("extract")
def extract_flow(
    workspace: str | Path,
    retry_failed: bool = False,
    unlabeled: Collections = None,
    overrides: Overrides = None,
    max_failed: Share = None,
) -> Result:
    """Bring the catalog up to date with the collections, to which `unlabeled` adds."""
    with started(workspace, "extract", retry_failed, unlabeled, overrides):
        return dict(tasks.extract(workspace, retry_failed, max_failed))


@flow("label")
def label_flow(
    workspace: str | Path,
    retry_failed: bool = False,
    unlabeled: Collections = None,
    overrides: Overrides = None,
    max_failed: Share = None,
) -> Result:
    """Bring the pseudo-stems up to date with the collections and the teacher."""
    with started(workspace, "label", retry_failed, unlabeled, overrides):
        return dict(tasks.label(workspace, retry_failed, max_failed))


@flow("train")
def train_flow(
    workspace: str | Path, name: str | None = None, overrides: Overrides = None
) -> dict[str, Result]:
    """Train `baseline`, `remix` and, with a teacher, `student`; or else the run with this name."""
    with started(workspace, "train", overrides=overrides, run=name) as project:
        if name:
            return dict(tasks.train(workspace, name))
        runs = pipeline_runs(project)
        if any(run.name == REMIX for run in runs):
            project.training_catalog()  # raises if there is none, before the baseline is trained
        return dict(_merged(train_runs(project, runs)))


@flow("evaluate")
def evaluate_flow(
    workspace: str | Path, overrides: Overrides = None
) -> dict[str, dict[str, float]]:
    """Score every trained run on the test songs. Give the table of SDR, by system and source."""
    with started(workspace, "evaluate", overrides=overrides):
        return dict(tasks.evaluate(workspace))


@flow("compare")
def compare_flow(
    workspace: str | Path, seeds: int = 1, runs: Sequence[str] | None = None
) -> dict[str, Result]:
    """Give each run's gain over its control, or that of the first of two `runs` over the second.

    It first trains the missing or stale models of `seeds` seeds, so `seeds=0` trains nothing. Then
    it scores the models that have no scores yet. Either of `runs` may be any model instead, such
    as "rounds/1/remix"; nothing is trained then.
    """
    with started(workspace) as project:
        if runs:
            seeds = check_pair(project, runs, seeds)
        if not project.test_songs:
            raise DataError(f"{project.settings.data.musdb} has no test/ folder to compare on.")
        models = train_runs(project, runs_to_compare(project, seeds, runs or ()))
        tasks.evaluate(workspace, runs or (), wait_for=models)
        found = {runs[0]: comparison_of(project, *runs)} if runs else comparisons(project)
    return {run: each.to_json() for run, each in found.items()}


@flow("report")
def report_flow(workspace: str | Path) -> Path:
    """Write the report of what exists so far, and give its path."""
    with started(workspace, "report"):
        return tasks.report(workspace)
