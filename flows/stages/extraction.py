"""The stage `extract`."""

import logging
from dataclasses import replace

from datasets_catalog.base.errors import DataError
from datasets_catalog.catalog.damage import noted_damaged
from datasets_catalog.catalog.mined_audio import first_missing
from datasets_catalog.catalog.tables import TABLES, part_paths
from datasets_catalog.catalog.tracks import FAILED, MISSING, tracks_state
from datasets_catalog.ingest.journal import Journal
from datasets_catalog.ingest.plan import mined_sources
from datasets_catalog.ingest.publishing import table_files

from ..config.project import Project
from ..models.miners import calibrated_miners
from .job import JobStage, do_job, job_plan, labelling_beside, listed_now, run_recorded
from .stage import Result, Stage

log = logging.getLogger(__name__)


def extraction_stage(project: Project, with_stems: bool = False) -> Stage:
    """`with_stems` has the teacher label each track while it is decoded."""
    workspace, settings = project.workspace, project.settings.extraction
    plan = job_plan(project, mines=True)
    mining = plan.mining
    assert mining
    for table in TABLES:
        part_paths(workspace.catalog / table)  # refuses a newer format, before any work
    files = listed_now(project)

    def work(fingerprint: str) -> Result:
        labelling = labelling_beside(project, plan.miners, with_stems)
        return do_job(project, replace(plan, labelling=labelling), files)

    def fault(result: Result) -> str | None:
        if noted_damaged(workspace, workspace.audio):
            return "`tacet verify` has found damaged audio"
        return None if tracks_state(workspace).is_mined else "`tacet label` has changed the tracks"

    inputs = {
        "the detector": mining.basis.detector_id,
        "the thresholds": dict(mining.criteria.thresholds),
        "the test and validation songs": plan.held_out_id,
        "extraction.excerpt_s": settings.excerpt_s,
        "extraction.stride_s": settings.stride_s,
        **files.fingerprints(),
    }
    if mining.kind != "detector":  # whose records name no kind
        inputs["the miner"] = [mining.kind, inputs.pop("the detector")]
    if mining.basis.offsets_id:
        inputs["the miners' scales"] = mining.basis.offsets_id
    if columns := files.columns_digest():
        inputs["the lists' columns"] = columns
    outputs = table_files(mining) + first_missing(workspace.root, workspace.catalog / "runs")
    progress = [Journal(workspace).identities]
    return JobStage(
        workspace, "extract", inputs, outputs, work, progress=progress, files=files, fault=fault
    )


def run_extraction(project: Project, with_stems: bool = False) -> Result:
    def make() -> Stage:
        stage = extraction_stage(project, with_stems)
        warn_of_thresholds(project)
        return stage

    result = run_recorded(project, "extract", make)
    if result["statuses"].keys() <= {FAILED, MISSING}:
        raise DataError(
            f"Every file failed ({result['statuses'][FAILED]}): the reasons are in the `error` "
            "column of catalog/tracks, and --retry-failed tries them again."
        )
    return result


def warn_of_thresholds(project: Project) -> None:
    """Say which sources will not be mined, and which will be without a calibrated threshold."""
    settings, calibrated = project.settings.extraction, calibrated_miners(project)[1]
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
            log.warning("No excerpts without %s are mined: %s.", source, found.reason)
