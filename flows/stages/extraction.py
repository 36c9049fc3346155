"""The stage `extract`."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict

from datasets_catalog.collection import scan
from datasets_catalog.errors import MissingStageError
from datasets_catalog.files import digest
from datasets_catalog.mined_audio import audio_paths, stored_paths
from datasets_catalog.tables import TABLES, part_path, part_paths
from flows.project import Project
from flows.stages.stage import Result, Stage
from silence_detector.extraction import extract
from silence_detector.plan import make_plan, mined_sources
from silence_detector.tasks import LocalRunner, Runner
from silence_detector.thresholds import Thresholds

log = logging.getLogger(__name__)

OpenRunner = Callable[[], AbstractContextManager[Runner]]


def extraction_stage(
    project: Project,
    open_runner: OpenRunner = lambda: nullcontext(LocalRunner()),
    retry_failed: bool = False,
) -> Stage:
    workspace, settings = project.workspace, project.settings.extraction
    if not project.collections:
        raise MissingStageError("No collection is given: add --unlabeled DIR.")
    plan = make_plan(workspace, project.detector_folder, settings, project.settings.compute.device)
    for table in TABLES:
        part_paths(workspace.catalog / table)  # refuses a newer format, before any work
    files = scan(project.collections, workspace)

    def work(fingerprint: str) -> Result:
        if settings.skip_test_songs and not plan.held_out:
            log.warning("No test songs are known, so none can be kept out: give --musdb for that.")
        with open_runner() as runner:
            return asdict(extract(plan, files, runner, settings.batch_files, retry_failed))

    inputs = {
        "the detector": plan.detector_id,
        "the thresholds": dict(plan.recipe.thresholds),
        "the test and validation songs": plan.held_out_id,
        "extraction.excerpt_s": settings.excerpt_s,
        "extraction.stride_s": settings.stride_s,
        "the collections' files": digest([(f.collection, f.stamp) for f in files.values()]),
    }
    outputs = [part_path(workspace.catalog / table) for table in ("tracks", "activity", "runs")]
    partitions = [workspace.catalog / "excerpts" / f"source={s}" for s in plan.recipe.thresholds]
    outputs += map(part_path, partitions)
    if (runs := part_path(workspace.catalog / "runs")).exists():
        outputs += map(project.path, sorted(audio_paths(runs) - stored_paths(workspace.root)))
    return Stage(workspace, "extract", inputs, outputs, work)


def warn_of_thresholds(project: Project) -> None:
    """Say which sources will not be mined, and which will be without a calibrated threshold."""
    settings, calibrated = project.settings.extraction, Thresholds.load(project.detector_folder)
    for source in mined_sources(tuple(calibrated.sources), settings):
        found = calibrated.sources[source]
        if (own := settings.thresholds.get(source)) is not None:
            if found.threshold is None or own < found.threshold:
                log.warning(
                    "extraction.thresholds.%s=%g is lower than calibration allows, so its "
                    "excerpts may not be silent.",
                    source,
                    own,
                )
        elif found.threshold is None:
            log.warning("%s is not mined: %s.", source.capitalize(), found.reason)
