"""The miners that a workspace's settings name, and their thresholds."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from datasets_catalog.base.errors import DataError, MissingStageError, UsageError
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.calibration.answers import Answers, after_answers
from datasets_catalog.ingest.models import ADDED_MINERS, UNDECIDED, Miner
from datasets_catalog.ingest.thresholds import (
    THRESHOLDS_FILE,
    CalibratedMiner,
    Thresholds,
    joint_identity,
)
from separator.loading.reference import ModelReference, OwnModel
from separator.teaching.miner import SeparatorMiner, sureness
from separator.teaching.settings import DETECTOR, SEPARATOR
from silence_detector.miner import DetectorMiner, detector_id
from tacet_training.model_files import read_description

from ..config.miners import MinerChoice, detector_mines_alone, miner_choices
from ..config.project import Project
from ..config.settings import BASELINE, Settings
from .pinning import pinned_model

if TYPE_CHECKING:
    from datasets_catalog.calibration.evidence import EvidenceSet

# A detector catches a separator's mistakes, so the separator can be looser beside one.
_LOOSER_BESIDE_A_DETECTOR_DB = 5.0


def chosen_miners(project: Project) -> list[Miner]:
    """List the miners that the settings name. A model that is named twice is listed once."""
    miners = [chosen_miner(project, choice) for choice in miner_choices(project.settings)]
    return list({miner.identity: miner for miner in miners}.values()) if miners[1:] else miners


def chosen_miner(project: Project, choice: MinerChoice) -> Miner:
    """Make the miner that one choice names, without loading its model."""
    precision = project.settings.compute.precision
    if choice.model:
        return SeparatorMiner(pinned_model(project, choice.role, choice.model), precision)
    if choice.kind == SEPARATOR:
        return SeparatorMiner(baseline_model(project), precision)
    if choice.kind != DETECTOR:
        if not (make := ADDED_MINERS.get(choice.kind)):
            raise UsageError(f"There is no miner {choice.kind!r}: install or register it.")
        return make()
    if not (project.detector_folder / MODEL_FILE).exists():
        raise MissingStageError(
            f"There is no detector at {project.detector_folder}: run `tacet train-detector` and "
            "`tacet calibrate` first, name another workspace's with --detector, or mine with a "
            "separator through --miner MODEL."
        )
    return DetectorMiner(project.detector_folder / MODEL_FILE, precision)


def baseline_model(project: Project) -> ModelReference:
    """Name the workspace's run `baseline` as a model, which must have been trained."""
    folder = project.workspace.separators / BASELINE
    if not (folder / MODEL_FILE).exists():
        raise MissingStageError(
            "There is no separator yet: give labelled songs to train one on, with --musdb DIR, "
            "or name one with --miner MODEL or --teacher MODEL."
        )
    return project.model(str(folder), trust_class=project.settings.separator.trusted_class)


def miner_title(miner: Miner) -> str:
    """Give a miner's name for people: a separator's title, or else its kind."""
    return miner.model.title if isinstance(miner, SeparatorMiner) else miner.kind


def choose_thresholds(
    settings: Settings, miners: Sequence[Miner], evidence: "EvidenceSet", calibrated_on: str
) -> Thresholds:
    """Calibrate each source for all the miners that know it together, each within its limits."""
    from datasets_catalog.calibration.calibrate import Limits, calibrate_miners

    def limits(kind: str, kinds: Sequence[str]) -> Limits:
        if kind == DETECTOR:
            return Limits(settings.calibration.min_threshold, None)
        if kind != SEPARATOR:
            return Limits(UNDECIDED, UNDECIDED)
        highest_db = settings.miner.level_db + _LOOSER_BESIDE_A_DETECTOR_DB * (DETECTOR in kinds)
        return Limits(float(sureness(highest_db)), float(sureness(settings.miner.level_db)))

    named = {
        m.identity: CalibratedMiner(kind=m.kind, title=miner_title(m), sources=list(m.sources))
        for m in miners
    }
    found, cut = {}, (settings.extraction.excerpt_s, settings.extraction.stride_s)
    for source in dict.fromkeys(source for miner in named.values() for source in miner.sources):
        kinds = {name: miner.kind for name, miner in named.items() if source in miner.sources}
        own = {name: limits(kind, list(kinds.values())) for name, kind in kinds.items()}
        found[source] = calibrate_miners(evidence, source, own, settings.calibration, *cut)
    return Thresholds(
        detector_id=joint_identity(list(named)),
        rule=settings.calibration.rule,
        calibrated_on=calibrated_on,
        songs=evidence.names,
        sources=found,
        miners=named if len(miners) > 1 else {},
    )


def thresholds_folder(project: Project) -> Path:
    """Find the folder of the thresholds. A borrowed detector has its own until calibrated here."""
    own = project.workspace.miner
    if not detector_mines_alone(project.settings):
        return own
    model = project.detector_folder / MODEL_FILE
    may_be_own = (
        project.settings.data.detector and model.exists() and (own / THRESHOLDS_FILE).exists()
    )
    is_own = may_be_own and Thresholds.load(own).detector_id == detector_id(model)
    return own if is_own else project.detector_folder


def current_thresholds(project: Project) -> Thresholds:
    """Load the calibrated thresholds, and raise them where a listener's answers ask for it."""
    calibrated = Thresholds.load(thresholds_folder(project))
    answers = Answers.load(project.workspace)
    return after_answers(calibrated, answers, project.settings.calibration.precision)


def calibrated_miners(project: Project) -> tuple[list[Miner], Thresholds]:
    """Give the miners and their current thresholds, and refuse those of other miners."""
    miners, thresholds = chosen_miners(project), current_thresholds(project)
    if thresholds.detector_id != joint_identity([miner.identity for miner in miners]):
        error = DataError if detector_mines_alone(project.settings) else MissingStageError
        raise error(
            f"The thresholds in {thresholds_folder(project)} are those of another model: run "
            "`tacet calibrate`."
        )
    return miners, thresholds


def training_songs(miner: Miner) -> list[str]:
    """List the names of the songs that a miner was trained on, as far as its file says."""
    description: object = None
    if isinstance(miner, DetectorMiner):
        description = read_description(miner.model, "detector")
    elif isinstance(miner, SeparatorMiner) and isinstance(found := miner.model.find(), OwnModel):
        description = found.description
    provenance = description.get("provenance") if isinstance(description, dict) else None
    return list((provenance or {}).get("songs", []))
