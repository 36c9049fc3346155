"""The stage `calibrate`, which chooses the thresholds of the workspace's miners."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from datasets_catalog.base.errors import DataError, MissingStageError, TacetError
from datasets_catalog.ingest.models import Miner
from datasets_catalog.ingest.thresholds import THRESHOLDS_FILE, Thresholds, joint_identity
from datasets_catalog.labelled.songs import Song
from datasets_catalog.labelled.weak_labels import WeakLabel, label_files, read_weak_labels
from separator.teaching.settings import DETECTOR, SEPARATOR

from ..config.miners import detector_mines_alone, mines_as_in_the_paper
from ..config.project import Project
from ..models.miners import choose_thresholds, chosen_miners, training_songs
from .stage import Inputs, Result, Stage, settings_inputs

if TYPE_CHECKING:
    from datasets_catalog.calibration.evidence import EvidenceSet

log = logging.getLogger(__name__)


def calibration_stage(project: Project) -> list[Stage]:
    """Make the stage that chooses the thresholds, as a list of one.

    The list is empty if the thresholds are here and their songs on another machine.
    """
    settings, workspace, data = project.settings, project.workspace, project.settings.data
    miners = chosen_miners(project)
    identity = joint_identity([miner.identity for miner in miners])
    own_detector = [miner for miner in miners if miner.kind == DETECTOR and not data.detector]
    folder = workspace.detector if own_detector == miners else workspace.miner
    given = [path for path in (data.stems, data.weak_labels) if path] or [data.musdb]
    is_absent = not all(project.path(path).exists() for path in given)
    is_stored = not mines_as_in_the_paper(settings) and (folder / THRESHOLDS_FILE).exists()
    if is_absent and is_stored and Thresholds.load(folder).detector_id == identity:
        return []
    # More songs narrow the margin, and the workspace's own detector has not learnt from these.
    adds_validation = own_detector == miners and settings.calibration.min_threshold == "auto"
    songs, labels, valid = _calibration_set(project, adds_validation)

    def work(fingerprint: str) -> Result:
        if any(miner.sources != data.sources for miner in own_detector):
            raise MissingStageError("The detector knows other sources: run `tacet train-detector`.")
        sets = {"the stem set": songs, "the weak labels": labels, "the validation songs": valid}
        described = " and ".join(name for name, some in sets.items() if some) or "nothing"
        log.info("Calibrating on %s.", described)
        evidence = _gather_evidence(project, miners, songs, labels, valid)
        if own_detector not in ([], miners):  # for another workspace, which borrows it alone
            choose_thresholds(settings, own_detector, evidence, described).save(workspace.detector)
        choose_thresholds(settings, miners, evidence, described).save(folder)
        return {}

    paths = label_files(project.path(data.weak_labels)) if labels else []
    paths += sorted({label.audio for label in labels})
    inputs: Inputs = {
        **settings_inputs("calibration", settings.calibration),
        "extraction.excerpt_s": settings.extraction.excerpt_s,
        "extraction.stride_s": settings.extraction.stride_s,
        "the detector" if own_detector == miners else "the miner": identity,
        "the calibration songs": project.cache.fingerprint(songs if songs or labels else valid),
        "the weak labels": [project.cache.file_digest(path) for path in paths],
    }
    if adds_validation and (trained := workspace.record("train-detector")):
        # This is read from the record, since a machine that only extracts may lack the songs.
        inputs["the validation songs"] = trained["inputs"].get("the validation songs")
    if any(miner.kind == SEPARATOR for miner in miners):
        naming = {"kind", "model", "also", "config", "trust_class"}
        inputs |= settings_inputs("miner", settings.miner, naming)
    return [Stage(workspace, "calibrate", inputs, [folder / THRESHOLDS_FILE], work)]


def warn_if_stale(project: Project) -> None:
    """Warn if the settings or the songs have changed since the thresholds were chosen."""
    with suppress(TacetError, OSError):  # a machine that only extracts may lack the songs
        for stage in calibration_stage(project) if project.workspace.record("calibrate") else ():
            if reason := stage.why_run():
                log.warning("The thresholds are stale, as %s: run `tacet calibrate`.", reason)


def _calibration_set(
    project: Project, adds_validation: bool
) -> tuple[list[Song], list[WeakLabel], list[Song]]:
    """Give the stem set, the weak labels and the validation songs to calibrate on.

    Without `adds_validation`, the last serve only where the others are not given.
    """
    data, songs, labels = project.settings.data, project.stem_songs, []
    if data.weak_labels:
        labels = read_weak_labels(project.path(data.weak_labels), data.sources)
    if songs or data.weak_labels:
        adds = adds_validation and data.musdb and project.path(data.musdb).is_dir()
        return songs, labels, project.splits.valid if adds else []
    if data.musdb:
        return [], [], project.splits.valid
    if detector_mines_alone(project.settings):
        raise MissingStageError(
            "There is nothing to calibrate on: add --stems, --weak-labels or --musdb."
        )
    return [], [], []


def _gather_evidence(
    project: Project,
    miners: Sequence[Miner],
    songs: list[Song],
    labels: list[WeakLabel],
    valid: list[Song],
) -> "EvidenceSet":
    """Run the miners on the calibration set, less the held-out songs and those they trained on.

    A miner's own training songs would make any threshold look safe.
    """
    from datasets_catalog.calibration.evidence import EvidenceSet
    from datasets_catalog.held_out.gate import Gate

    settings, cache, musdb = project.settings, project.cache, project.settings.data.musdb
    evidence = EvidenceSet(project.workspace.cache / "calibration", settings.compute.device)
    if not (songs or labels or valid):
        return evidence
    seen = {name.casefold() for miner in miners for name in training_songs(miner)}
    loaded, files = cache.load(songs), sorted({label.audio for label in labels})
    if songs or labels:
        train = project.splits.train if musdb and project.path(musdb).is_dir() else []
        trained_on = [song for song in train if song.name.casefold() in seen]
        for gate in (
            Gate.of(project.workspace.root, cache),
            Gate(cache, trained_on, "training song"),
        ):
            loaded, files = gate.songs(loaded, "calibration"), gate.files(files, "calibration")
    if valid:
        loaded += Gate(cache, project.test_songs, "test song").songs(
            cache.load(valid), "calibration"
        )
    for song in [song for song in loaded if song.name.casefold() in seen]:
        log.warning("%s is a training song too, so it is left out of calibration.", song.name)
        loaded.remove(song)
    labels = [label for label in labels if label.audio in files]
    for miner in miners:
        evidence.add(miner, loaded, labels, safe=settings.calibration.rule == "safe")
    if not (loaded or evidence.names):
        raise DataError("No song is left to calibrate on: give others, with --stems.")
    return evidence
