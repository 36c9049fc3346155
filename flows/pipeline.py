"""The pipeline: a flow for each stage, and one over them all.

Each takes a workspace that `configure` or the command line has set up.
"""

import logging
from functools import partial
from pathlib import Path

from datasets_catalog.collection import FAILED, MISSING
from datasets_catalog.errors import DataError
from flows.configuration import BASELINE, REMIX
from flows.orchestration import flow, publish
from flows.project import Project
from flows.results import Scores, extraction_text, thresholds_text
from flows.runners import open_runner
from flows.stages.detector import calibration_stage, detector_stage, held_out_stage
from flows.stages.evaluation import evaluation_stages
from flows.stages.extraction import extraction_stage, warn_of_thresholds
from flows.stages.report import report_stage
from flows.stages.separator import NothingToRemixError, separator_stage
from flows.stages.stage import Result
from silence_detector.thresholds import Thresholds

log = logging.getLogger(__name__)


@flow("train-detector")
def train_detector_flow(workspace: str | Path) -> Result:
    """Train the silence detector on the labelled songs."""
    return detector_stage(Project.open(workspace)).ensure()


@flow("calibrate")
def calibrate_flow(workspace: str | Path) -> Result:
    """Choose each source's threshold."""
    project = Project.open(workspace)
    result = calibration_stage(project).ensure()
    _index_held_out_songs(project)
    publish("thresholds", thresholds_text(Thresholds.load(project.workspace.detector)))
    return result


@flow("extract")
def extract_flow(workspace: str | Path, retry_failed: bool = False) -> Result:
    """Bring the catalog up to date with the collections."""
    project = Project.open(workspace)
    with project.workspace.writing():
        _index_held_out_songs(project)
        stage = extraction_stage(
            project, partial(open_runner, project.settings.compute), retry_failed
        )
        warn_of_thresholds(project)
        result = stage.ensure(force=retry_failed)
    publish("extraction", extraction_text(result))
    if result["statuses"].keys() <= {FAILED, MISSING}:
        raise DataError(
            f"Every file failed ({result['statuses'][FAILED]}): the reasons are in the `error` "
            "column of catalog/tracks, and --retry-failed tries them again."
        )
    return result


@flow("train")
def train_flow(workspace: str | Path, name: str | None = None) -> dict[str, Result]:
    """Train `baseline` and `remix`, or else the one run with this name."""
    project = Project.open(workspace)
    if name:
        return {name: separator_stage(project, name).ensure()}
    runs = [BASELINE]
    try:
        if project.settings.separator.remix.probability:
            separator_stage(project, REMIX)  # what would stop it is told before the baseline trains
            runs.append(REMIX)
    except NothingToRemixError as error:
        log.warning("%s", error)
    return {run: separator_stage(project, run).ensure() for run in runs}


@flow("evaluate")
def evaluate_flow(workspace: str | Path) -> dict[str, dict[str, float]]:
    """Score every trained run on the test songs. Give the table of SDR, by system and source."""
    project = Project.open(workspace)
    for stage in evaluation_stages(project):
        stage.ensure()
    scores = Scores.of(project.workspace)
    publish("scores", str(scores))
    return scores.rows


@flow("report")
def report_flow(workspace: str | Path) -> Path:
    """Write the report of what exists so far, and give its path."""
    stage = report_stage(Project.open(workspace))
    stage.ensure()
    return stage.outputs[0]


@flow("run")
def run_flow(workspace: str | Path, retry_failed: bool = False) -> dict[str, Result]:
    """Bring every stage up to date. Give each one's result by its command's name."""
    project = Project.open(workspace)
    project.check_inputs()
    results = {}
    if not project.settings.data.detector:
        results["train-detector"] = train_detector_flow(workspace)
        results["calibrate"] = calibrate_flow(workspace)
    results["extract"] = extract_flow(workspace, retry_failed)
    results["train"] = train_flow(workspace)
    if project.splits.test:
        results["evaluate"] = evaluate_flow(workspace)
    report_flow(workspace)
    return results


def _index_held_out_songs(project: Project) -> None:
    """A machine that only extracts may lack the labelled set; the stored index then serves."""
    musdb = project.settings.data.musdb
    if project.settings.extraction.skip_test_songs and musdb and project.path(musdb).is_dir():
        held_out_stage(project).ensure()
