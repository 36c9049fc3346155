"""Check a command's options before they are stored, so that a wrong one is never remembered."""

import logging
import sys
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from datasets_catalog.base.errors import DataError, UsageError, did_you_mean
from datasets_catalog.base.settings_group import KeyPath, differences
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from datasets_catalog.catalog.reader import read_saved_rows
from datasets_catalog.catalog.snapshot_record import is_snapshot, read_snapshot_record
from datasets_catalog.ingest.models import ADDED_MINERS
from datasets_catalog.ingest.thresholds import THRESHOLDS_FILE, Thresholds
from datasets_catalog.labelled.musdb_layout import find_partial_songs, find_splits
from datasets_catalog.labelled.stem_sets import assign_stems
from datasets_catalog.labelled.weak_labels import read_weak_labels
from datasets_catalog.unlabeled.scan import open_collection, scheme_of
from datasets_catalog.workers.pool import Heartbeat, Workers, WorkFailedError
from separator.loading.reference import ModelReference, open_model
from separator.models.settings import ARCHITECTURES, ModelSettings
from separator.settings import FULL_STRENGTH
from separator.teaching.settings import BOTH, DETECTOR, SELF, SEPARATOR
from tacet_training.model_files import read_description
from tacet_training.settings import ComputeSettings

from .choices import Choices
from .keys import settings_in, shared_key, split_owner
from .miners import (
    OWN_MODELS,
    chosen_models,
    detector_folder,
    detector_mines,
    miner_choices,
    model_reference,
)
from .request import DATA_PATH_KEYS
from .settings import BASELINE, CONTROL, REMIX, STUDENT, Settings

log = logging.getLogger(__name__)

_TRIAL_S = 600.0
_NOISE = np.random.default_rng(0).normal(0, 0.1, (2, SAMPLE_RATE)).astype(np.float32)


def check_choices(new: Choices, old: Choices | None, run: str | None, load_models: bool) -> None:
    """Refuse a wrong input, model or device that `new` names, and warn of what has no effect.

    What `old` names already is not checked again, since this command may not need that disk.
    """
    root, settings, before = new.root, new.settings, old.user if old else {}
    known = old.settings if old else Settings()
    for key, stored in sorted(_paths(settings) - _paths(known)):
        _check_input(root, settings, key, stored, load_models)
    for model in _separators(root, settings) - _separators(root, known):
        _check_separator(model, load_models)
    _check_runs(root, settings, known)
    kind = settings.miner.kind
    if kind not in (known.miner.kind, DETECTOR, SEPARATOR, BOTH) and not ADDED_MINERS.get(kind):
        raise UsageError(
            f"There is no miner {kind!r}: use {DETECTOR}, {SEPARATOR} or {BOTH}, or install or "
            f"register that one.{did_you_mean(kind, (DETECTOR, SEPARATOR))}"
        )
    if _devices(settings.compute) != _devices(known.compute):
        from tacet_training.devices import choose_device  # torch

        for name in _devices(settings.compute):
            choose_device(name)
    changed = differences(new.user, before)
    for path in settings_in(changed):
        if reason := why_idle(settings, path):
            log.warning("%s has no effect: %s.", ".".join(path), reason)
    if run and run not in settings.named and before and "separator" in changed:
        log.warning(
            "The built-in runs share their settings, so this changes not only %s. For one run "
            "alone, choose a new name. For the student and its control, set with_teacher.KEY.",
            run,
        )
    if run in (STUDENT, CONTROL) and run in settings.named.keys() - known.named.keys():
        log.warning("There is no --teacher, so %r is only the name of a run of your own.", run)


def why_idle(settings: Settings, path: KeyPath) -> str | None:
    """Return why a setting has no effect beside the others, or None if no reason is known."""
    owner, key = split_owner(path)[0], f"{shared_key(path)}."
    run = settings.student_separator if owner else settings.separator
    run = settings.named[owner[1]] if owner[1:] else run
    has_student = settings.teacher.model or settings.data.snapshot
    used = run.section_of(run.model), settings.student_separator.model
    others = {*ARCHITECTURES, "custom"}.difference(used)
    shape = ModelSettings.model_fields.keys() - ({"model"} if run.is_custom else set())
    trains_detector = detector_mines(settings) and not settings.data.detector
    separator_mines = any(choice.kind == SEPARATOR for choice in miner_choices(settings))
    is_shifted = run.augment.pitch_semitones or run.augment.taught_semitones or run.augment.tempo
    is_auto = run.remix.probability == "auto"
    rules: list[tuple[object, Iterable[str], str]] = [
        (owner == ("with_teacher",) and not has_student, ["separator"], "no --teacher is given"),
        (not has_student and key != "teacher.model.", ["teacher"], "no --teacher is given"),
        (not has_student, ["separator.student"], "no --teacher is given"),
        (settings.teacher.model != SELF, ["teacher.generations"], "the teacher is not `self`"),
        (not is_shifted, ["separator.augment.pitch_probability"], "pitch and tempo do not change"),
        (not separator_mines, ["miner.level_db"], "no separator mines"),
        (is_auto, [f"separator.remix.{name}" for name in FULL_STRENGTH], "probability is `auto`"),
        (run.init, [f"separator.{name}" for name in shape], "`init` brings its own architecture"),
        (True, [f"separator.{name}" for name in others], f"the model is {run.model}"),
        (run.steps, ["separator.epochs"], "steps is not 0, and decides the length of training"),
        (run.schedule != "step", ["separator.decay_every_epochs"], "the schedule is not `step`"),
        (not trains_detector, ["detector"], "this workspace does not mine with its own detector"),
        (settings.detector.steps, ["detector.epochs"], "detector.steps is not 0"),
        (settings.miner.model or settings.data.detector, ["miner.kind"], "a miner is named"),
    ]
    found = (why for holds, keys, why in rules for k in keys if holds and key.startswith(f"{k}."))
    return next(found, None)


def _paths(settings: Settings) -> set[tuple[str, str]]:
    """Return the key and the stored path of each input file or folder that the settings name."""
    found = {(key, getattr(settings.data, key.removeprefix("data."))) for key in DATA_PATH_KEYS}
    found |= {("data.unlabeled", stored) for stored in settings.data.unlabeled.values()}
    found |= {("separator.remix.excerpts", run.remix.excerpts) for run in settings.runs}
    found |= {("separator.student.segments", run.student.segments) for run in settings.runs}
    return {(key, stored) for key, stored in found if stored}


def _check_input(root: Path, settings: Settings, key: str, stored: str, load: bool) -> None:
    """Open one input as its stage would, and raise if it is not what `key` wants."""
    data, path = settings.data, root / stored
    if not (path.exists() or (key == "data.unlabeled" and scheme_of(stored))):
        raise DataError(f"{path} does not exist: check the path given for {key}.")
    if key in ("data.musdb", "data.stems", "data.unlabeled") and root.is_relative_to(path):
        raise UsageError(f"The workspace cannot be inside {path}: inputs are never written to.")
    match key:
        case "data.musdb":
            find_splits(path, data.sources, data.validation_songs)
        case "data.test_songs":
            find_partial_songs(path, data.sources)
        case "data.weak_labels":
            read_weak_labels(path, data.sources)
        case "data.stems":
            overrides = root / data.stem_overrides if data.stem_overrides else None
            if not any(stem.source for stem in assign_stems(path, data.sources, overrides)):
                raise DataError(f"No file of {path} is a stem of a song: `tacet stems` says why.")
        case "data.unlabeled":
            _check_collection(root, stored, data.zip_code_page)
        case "data.detector":
            _check_detector(detector_folder(Workspace(root), stored), load)
        case "data.snapshot":
            if not is_snapshot(path):
                raise DataError(
                    f"{path} is not a snapshot: `tacet export --layout snapshot` makes one."
                )
            read_snapshot_record(path)
        case "separator.remix.excerpts":
            read_saved_rows(path, "excerpts")
        case "separator.student.segments":
            read_saved_rows(path, "segments")


def _check_collection(root: Path, stored: str, zip_code_page: str) -> None:
    """Refuse a collection that cannot be listed, or that holds no audio file."""
    try:
        if not any(open_collection(stored, root, zip_code_page).files()):
            raise DataError(
                f"{stored} has no audio file: a collection is a folder of mp3, m4a, FLAC, Ogg, "
                "Opus, WAV, AIFF or the like, at any depth; or a zip, a list or a bucket of them."
            )
    except OSError as error:
        raise DataError(f"Cannot list {stored}: {error.strerror or error}.") from error


def _check_detector(folder: Path, load: bool) -> None:
    """Read another workspace's detector and thresholds. With `load`, also try it on noise."""
    if not (folder / MODEL_FILE).exists():
        raise DataError(
            f"There is no detector at {folder}: name the `detector` folder of a workspace that has "
            "finished training one, or mine with a separator through --miner."
        )
    read_description(folder, "detector")
    if (folder / THRESHOLDS_FILE).exists():
        Thresholds.load(folder)
    if load:
        _try_apart(partial(_try_detector, folder), str(folder))


def _try_detector(folder: Path, _: Heartbeat) -> None:
    """Load a detector, and refuse it if its output for noise is not finite."""
    from silence_detector.detector import Detector  # torch

    if not np.isfinite(Detector.load(folder).probabilities([_NOISE[0]])).all():
        raise DataError(f"The detector at {folder} gives values that are not finite.")


def _separators(root: Path, settings: Settings) -> set[ModelReference]:
    """Return the separators that the settings name as a miner, a teacher or a run's start."""
    chosen = chosen_models(root, settings).items()
    starts = {(run.init, run.init_config, run.trusted_class) for run in settings.runs if run.init}
    models = {model for (_, name), model in chosen if name not in OWN_MODELS}
    return models | {model_reference(root, *start) for start in starts}


def _check_separator(model: ModelReference, load: bool) -> None:
    """Find a separator. With `load`, also try it on noise, unless it is a published one."""
    model.identity()
    if load and (model.is_path or model.is_class):
        _try_apart(partial(_try_separator, model), model.name)


def _try_separator(model: ModelReference, _: Heartbeat) -> None:
    """Load a separator, and refuse it if it cannot separate noise into finite stems."""
    from separator.inference.separator import Separator  # torch

    try:
        Separator(open_model(model), device="cpu").separate(_NOISE, SAMPLE_RATE)
    except DataError as error:
        raise DataError(f"{model.name} cannot be used: {error}") from error


def _try_apart(trial: Callable[[Heartbeat], None], name: str) -> None:
    """Run the trial of a model in a short-lived worker, unless this process has torch already.

    The process that directs a job needs no torch, which would hold 250 MB until the job ends.
    """
    if "torch" in sys.modules:
        return trial(lambda: None)
    with closing(Workers()) as workers:
        try:
            return workers.call(bool, trial, _TRIAL_S)  # nothing is loaded before the trial
        except WorkFailedError as error:
            raise DataError(f"{name} cannot be used: {error}.") from None


def _check_runs(root: Path, settings: Settings, known: Settings) -> None:
    """Refuse a new model class that cannot be imported, or a start that training would replace."""
    for name in {r.model for r in settings.runs if r.is_custom} - {r.model for r in known.runs}:
        from separator.models.registry import custom_class  # torch

        custom_class(name)
    runs = {BASELINE: settings.separator, REMIX: settings.separator} | settings.named
    for name, run in runs.items():
        own = Workspace(root).separators / name
        if run not in known.runs and root / run.init in (own, own / MODEL_FILE):
            raise UsageError(
                f"Training would overwrite {own}, which it starts from: give the new run a --name."
            )


def _devices(compute: ComputeSettings) -> list[str]:
    """Return the devices that this machine must have. A cluster's workers check their own."""
    if compute.cluster or compute.device == "cpu":
        return []
    last = max(compute.cards, default=0)
    return [compute.device, f"cuda:{last}"] if last else [compute.device]
