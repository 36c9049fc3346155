"""The stages `extract` and `label`, which are one job over the collections with two plans."""

import logging
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import partial

from datasets_catalog.base.errors import DataError, MissingStageError
from datasets_catalog.base.files import digest
from datasets_catalog.catalog.jobs import NO_ROOM, recorded_job
from datasets_catalog.catalog.tracks import FAILED, MISSING, STATUSES
from datasets_catalog.ingest.job import run_job, why_tables_are_stale
from datasets_catalog.ingest.plan import CURVES, STEMS, Labelling, Plan, make_plan, mined_sources
from datasets_catalog.ingest.settings import LabellingSettings
from datasets_catalog.ingest.tables import table_files
from datasets_catalog.unlabeled.scan import Listing, scan
from datasets_catalog.workers.devices import Placement
from separator.teaching.teacher import SeparatorTeacher
from tacet_training.cards import count_cards

from ..config.project import Project
from ..models.miners import calibrated_miners
from ..models.provenance import record_teacher
from ..models.teachers import teacher_model
from .stage import Inputs, Result, Stage, settings_inputs

log = logging.getLogger(__name__)


class FailedFilesError(DataError):
    """Too many files have failed. The tables hold the others, and `result` is the job's."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result or {}


def labelling_of(project: Project, in_passing: bool = False) -> Labelling:
    """Describe the workspace's teacher and the settings of its pseudo-stems, for a plan."""
    settings, precision = project.settings.teacher, project.settings.compute.precision
    teacher = SeparatorTeacher(teacher_model(project), settings.second_view, precision)
    return Labelling(teacher, teacher.identity, settings, in_passing)


def labelling_beside(
    project: Project, miner_ids: Container[str], with_stems: bool = False
) -> Labelling | None:
    """Return the labelling that goes with mining: if asked for, or if the teacher is a miner."""
    with suppress(MissingStageError):
        labelling = labelling_of(project, in_passing=not with_stems)
        if with_stems or labelling.teacher_id in miner_ids:
            return labelling
    return None


def job_plan(project: Project, mines: bool, labelling: Labelling | None = None) -> Plan:
    """Plan a job with the workspace's settings and, if it `mines`, its calibrated miners."""
    if not project.collections:
        raise MissingStageError("No collection is given: add --unlabeled DIR.")
    compute, settings = project.settings.compute, project.settings.extraction
    placement = Placement(compute.device, compute.cards, count_cards)
    held_out, miners = project.held_out_index, calibrated_miners(project) if mines else None
    return make_plan(project.workspace, settings, placement, held_out, miners, labelling)


def extraction_stage(project: Project, with_stems: bool = False) -> Stage:
    """Make the stage `extract`. `with_stems` has the teacher label each track as it is decoded."""
    plan = job_plan(project, mines=True)
    assert plan.mining
    mining, miner_id = plan.mining, plan.mining.detector_id
    is_detector = mining.kind == "detector"
    inputs: Inputs = {
        **({"the detector": miner_id} if is_detector else {"the miner": [mining.kind, miner_id]}),
        **({"the miners' scales": digest(mining.offsets)} if len(mining.miners) > 1 else {}),
        "the thresholds": dict(mining.criteria.thresholds),
        "extraction.excerpt_s": plan.settings.excerpt_s,
        "extraction.stride_s": plan.settings.stride_s,
    }

    def work(files: Listing) -> Result:
        """Mine these files, and label them in the same pass where that is due."""
        labelling = labelling_beside(project, plan.miners, with_stems)
        return _run(project, replace(plan, labelling=labelling), files)

    return _stage(project, "extract", plan, inputs, work)


def labelling_stage(project: Project) -> Stage:
    """Make the stage `label`."""
    plan = job_plan(project, mines=False, labelling=(labelling := labelling_of(project)))
    ignored = type(labelling.settings).model_fields.keys() - LabellingSettings.model_fields.keys()
    inputs = settings_inputs("teacher", labelling.settings, ignored)

    def work(files: Listing) -> Result:
        """Label these files, and fail if none could be labelled."""
        result = _run(project, plan, files)
        if "segments" not in (figures := result.pop("segments")):
            why = ", ".join(f"{count} {status}" for status, count in figures["statuses"].items())
            told = f"No file could be labelled ({why}), so catalog/segments is unchanged."
            raise FailedFilesError(told, result)
        if gone := result["statuses"].get(MISSING):
            figures["statuses"][MISSING] = gone
        return {"teacher": teacher_model(project).title, **result, **figures}

    return _stage(project, "label", plan, inputs | {"the teacher": labelling.teacher_id}, work)


def _stage(
    project: Project, name: str, plan: Plan, inputs: Inputs, work: Callable[[Listing], Result]
) -> Stage:
    """List the collections, and make the stage of a plan that also depends on these `inputs`."""
    outputs, files = table_files(plan), scan(project.collections, project.settings.data.exclude)
    inputs = inputs | {"the test and validation songs": plan.held_out_id, **files.fingerprints()}
    if columns := files.columns_digest():
        inputs["the lists' columns"] = columns
    fault = partial(why_tables_are_stale, plan, files)
    return Stage(project.workspace, name, inputs, outputs, lambda _: work(files), fault=fault)


def _run(project: Project, plan: Plan, files: Listing) -> Result:
    """Run a job on the workspace's runner, and return what it did and with which models."""
    from ..orchestration.runners import open_runner

    with open_runner(project.settings.compute) as runner:
        result = asdict(run_job(plan, files, runner, project.retry_failed))
    return result | {
        "steps": [CURVES] * bool(plan.mining) + [STEMS] * bool(plan.labelling),
        "miner_id": plan.mining and plan.mining.detector_id,
        "teacher_id": plan.labelling and plan.labelling.teacher_id,
    }


def run_extraction(
    project: Project, with_stems: bool = False, max_failed: float | None = None
) -> Result:
    """Bring `extract` up to date. It fails if over the share `max_failed` of its files do."""
    with recorded_job(project.workspace, "extract") as row:
        stage = extraction_stage(project, with_stems)
        warn_of_thresholds(project)
        return _judged(stage.ensure(force=project.retry_failed), row, max_failed)


def run_labelling(project: Project, max_failed: float | None = None) -> Result:
    """Bring `label` up to date. It fails if over the share `max_failed` of its files do."""
    with recorded_job(project.workspace, "label") as row:
        record_teacher(project)
        return _judged(labelling_stage(project).ensure(force=project.retry_failed), row, max_failed)


def _judged(result: Result, row: Result, max_failed: float | None) -> Result:
    """Fill in the job's row and add it to the result, and fail if too many files have failed."""
    own, statuses = result if result["ran"] else {}, result["statuses"]
    row |= {key: result.get(key) for key in ("miner_id", "teacher_id")}
    row |= {status: statuses.get(status, 0) for status in (*STATUSES, NO_ROOM)}
    row |= {
        "steps": ",".join(own.get("steps", [])),
        "added": own.get("added", 0),
        "newly_failed": (n_failed := own.get("failed", 0)),
        "hours": max(own.get("analysed_s", 0), own.get("labelled_s", 0)) / 3600,
        "mined_hours": own.get("mined_s", 0) / 3600,
        "seconds": round((datetime.now(UTC) - row["started"]).total_seconds(), 2),
        "bytes": own.get("written_bytes", 0),
    }
    started = row["started"].isoformat(timespec="seconds")
    result = result | {"failures": own.get("failures", []), "job": row | {"started": started}}
    n_tried = n_failed + own.get("added", 0) + sum(own.get("skipped", {}).values())
    if statuses.keys() <= {FAILED, MISSING}:
        what = f"Every file failed ({statuses[FAILED]})"
    elif max_failed is not None and n_failed > max_failed * n_tried:
        what = f"{n_failed} of {n_tried} file(s) failed, which is over --max-failed {max_failed:g}"
    else:
        return result
    where = "the reasons are in the `error` column of catalog/tracks"
    raise FailedFilesError(f"{what}: {where}, and --retry-failed tries them again.", result)


def warn_of_thresholds(project: Project) -> None:
    """Say which sources will not be mined, and which will be below their calibrated threshold."""
    settings, calibrated = project.settings.extraction, calibrated_miners(project)[1]
    for source in mined_sources(tuple(calibrated.sources), settings):
        found, own = calibrated.sources[source], settings.thresholds.get(source)
        if own is None and found.threshold is None:
            log.warning("No excerpts without %s are mined: %s.", source, found.reason)
        elif own is not None and (found.threshold is None or own < found.threshold):
            risk = "is lower than calibration allows, so its excerpts may not be silent"
            log.warning("extraction.thresholds.%s=%g %s.", source, own, risk)
