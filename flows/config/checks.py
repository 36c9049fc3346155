"""Open each input that the settings newly name, so that a wrong one is never remembered."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from datasets_catalog.base.errors import DataError, UsageError, did_you_mean
from datasets_catalog.base.units import SAMPLE_RATE, Audio
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from datasets_catalog.catalog.snapshot_record import is_snapshot, read_snapshot_record
from datasets_catalog.ingest.miner import ADDED_MINERS
from datasets_catalog.ingest.thresholds import THRESHOLDS_FILE, Thresholds
from datasets_catalog.labelled.musdb_layout import find_partial_songs, find_splits
from datasets_catalog.labelled.stem_sets import assign_stems
from datasets_catalog.labelled.weak_labels import read_weak_labels
from datasets_catalog.unlabeled.kinds import open_collection, scheme_of
from separator.loading.reference import ModelReference, open_model
from separator.teaching.settings import BOTH, DETECTOR, SEPARATOR
from tacet_training.model_files import read_description
from tacet_training.settings import ComputeSettings

from .miners import miner_config
from .paths import OWN_MODELS, detector_folder, model_reference
from .settings import Settings

_Check = Callable[[], object]


def check_inputs(
    workspace: Workspace, settings: Settings, known: Settings, load_models: bool
) -> None:
    """What `known` names is not checked again: this command may not need that disk."""
    checked = {what for what, _ in _checks(workspace, known, load_models)}
    for what, check in _checks(workspace, settings, load_models):
        if what not in checked:
            checked.add(what)
            check()


def _checks(
    workspace: Workspace, settings: Settings, load: bool
) -> Iterator[tuple[object, _Check]]:
    """Each input, as something that is equal while it stays the same, with its check."""
    data, root = settings.data, workspace.root
    separators = (settings.separator, settings.student_separator, *settings.named.values())
    overrides = root / data.stem_overrides if data.stem_overrides else None
    readers: list[tuple[str, str, Callable[[Path], object]]] = [
        ("data.musdb", data.musdb, lambda p: find_splits(p, data.sources, data.validation_songs)),
        ("data.stem_overrides", data.stem_overrides, Path.stat),
        ("data.stems", data.stems, lambda path: _check_stems(path, data.sources, overrides)),
        ("data.weak_labels", data.weak_labels, lambda p: read_weak_labels(p, data.sources)),
        ("data.detector", data.detector, lambda _: _check_detector(workspace, data.detector, load)),
        ("data.test_songs", data.test_songs, lambda p: find_partial_songs(p, data.sources)),
        ("data.snapshot", data.snapshot, _check_snapshot),
        *(("separator.student.segments", s.student.segments, _check_segments) for s in separators),
        *(("separator.remix.excerpts", s.remix.excerpts, _check_excerpts) for s in separators),
    ]
    for key, stored, read in readers:
        if stored:
            yield (key, stored), partial(_check_path, workspace, key, stored, read)
    for stored in data.unlabeled.values():
        yield (
            ("data.unlabeled", stored),
            partial(_check_collection, workspace, stored, data.zip_code_page),
        )
    miner, teacher = settings.miner, settings.teacher
    choices = [(name, miner_config(root, miner, name), miner.trust_class) for name in miner.models]
    choices += [(teacher.model, teacher.config, teacher.trust_class)]
    choices += [(s.init, s.init_config, s.trusted_class) for s in separators]
    for choice in choices:
        if choice[0] not in ("", *OWN_MODELS):
            yield choice, partial(_check_separator, model_reference(workspace, *choice), load)
    yield ("miner.kind", settings.miner.kind), partial(_check_miner_kind, settings.miner.kind)
    compute = settings.compute
    yield (compute.device, compute.devices, compute.cluster), partial(_check_devices, compute)


def _check_devices(compute: ComputeSettings) -> None:
    """Refuse a device that this machine lacks. A cluster's workers check their own."""
    if compute.cluster or compute.device == "cpu":
        return
    from tacet_training.devices import choose_device  # torch

    choose_device(compute.device)
    if compute.cards not in ((), (0,)):
        choose_device(f"cuda:{max(compute.cards)}")


def _check_separator(model: ModelReference, load: bool) -> None:
    """Find a separator, and try it on noise. A published one is downloaded only when it is used."""
    model.identity()
    if load and (model.is_path or model.is_class):
        from separator.inference.separator import Separator  # torch

        try:
            Separator(open_model(model), device="cpu").separate(_noise(2), SAMPLE_RATE)
        except DataError as error:
            raise DataError(f"{model.name} cannot be used: {error}") from error


def _noise(n_channels: int) -> Audio:
    """One second of noise to try a model on."""
    return np.random.default_rng(0).normal(0, 0.1, (n_channels, SAMPLE_RATE)).astype(np.float32)


def _check_path(
    workspace: Workspace, key: str, stored: str, read: Callable[[Path], object]
) -> None:
    path = workspace.root / stored
    if not path.exists():
        raise DataError(f"{path} does not exist: check the path given for {key}.")
    read(path)
    if key in ("data.musdb", "data.stems", "data.unlabeled") and workspace.root.is_relative_to(
        path
    ):
        raise UsageError(f"The workspace cannot be inside {path}: inputs are never written to.")


def _check_collection(workspace: Workspace, stored: str, zip_code_page: str) -> None:
    def read(_: object = None) -> None:
        try:
            if any(open_collection(stored, workspace.root, zip_code_page).files()):
                return
        except OSError as error:
            raise DataError(f"Cannot list {stored}: {error.strerror or error}.") from error
        raise DataError(
            f"{stored} has no audio file: a collection is a folder of mp3, m4a, FLAC, Ogg, Opus, "
            "WAV, AIFF or the like, at any depth; or a zip, a list or a bucket of them."
        )

    if scheme_of(stored):
        read()
    else:
        _check_path(workspace, "data.unlabeled", stored, read)


def _check_stems(folder: Path, sources: tuple[str, ...], overrides: Path | None) -> None:
    if not any(stem.source for stem in assign_stems(folder, sources, overrides)):
        raise DataError(f"No file of {folder} is a stem of a song: `tacet stems` says why.")


def _check_detector(workspace: Workspace, stored: str, load: bool) -> None:
    folder = detector_folder(workspace, stored)
    if not (folder / MODEL_FILE).exists():
        raise DataError(
            f"There is no detector at {folder}: name a workspace that has trained one, or mine "
            "with a separator through --miner."
        )
    read_description(folder, "detector")
    if (folder / THRESHOLDS_FILE).exists():
        Thresholds.load(folder)
    if load:
        from silence_detector.detector import Detector  # torch

        if not np.isfinite(Detector.load(folder).probabilities([_noise(1)[0]])).all():
            raise DataError(f"The detector at {folder} gives values that are not finite.")


def _check_excerpts(path: Path) -> None:
    from datasets_catalog.catalog.reader import read_saved_excerpts  # pandas

    read_saved_excerpts(path)


def _check_segments(path: Path) -> None:
    from datasets_catalog.catalog.reader import read_saved_segments  # pandas

    read_saved_segments(path)


def _check_snapshot(path: Path) -> None:
    if not is_snapshot(path):
        raise DataError(
            f"{path} is not a snapshot: make one with `tacet export WORKSPACE --layout snapshot`."
        )
    read_snapshot_record(path)


def _check_miner_kind(kind: str) -> None:
    if kind not in (DETECTOR, SEPARATOR, BOTH) and not ADDED_MINERS.get(kind):
        raise UsageError(
            f"There is no miner {kind!r}: use {DETECTOR}, {SEPARATOR} or {BOTH}, or install or "
            f"register that one.{did_you_mean(kind, (DETECTOR, SEPARATOR))}"
        )
