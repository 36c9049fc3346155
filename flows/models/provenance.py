"""Record which songs a separator has heard, and find those among the test songs.

A model file is never rewritten, so its record lies beside it, under a name made of its digest.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import starmap
from pathlib import Path
from typing import Any

import pandas as pd

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.files import PARTIAL_SUFFIX, digest
from datasets_catalog.base.workspace import EXCERPTS_FILE, MODEL_FILE, SEGMENTS_FILE, Workspace
from datasets_catalog.catalog.snapshot_record import is_snapshot, read_snapshot_record
from datasets_catalog.held_out.gate import Gate
from datasets_catalog.held_out.sounds import (
    Sound,
    read_sounds,
    song_sound,
    teacher_ids,
    teacher_sounds_path,
    track_sounds,
    write_sounds,
)
from datasets_catalog.labelled.song_cache import CachedSong
from tacet_training.model_files import model_file, read_description

from ..config.miners import OWN_MODELS
from ..config.project import Project
from .teachers import teacher_model

log = logging.getLogger(__name__)

HEARD_SONGS = "heard-songs"
"""The workspace's record whose result gives, by test song, the runs that have heard it."""


def sounds_path(project: Project, model: Path) -> Path:
    """Give the file beside a model file that records what the model has heard."""
    return model.with_name(f"{digest([project.cache.file_digest(model)])}.sounds")


@contextmanager
def recording_sounds(project: Project, folder: Path, sounds: Iterable[Sound]) -> Iterator[None]:
    """Make `sounds` the record of the model that the block trains in `folder`.

    They are read first, since the start, the teacher or the catalog may change during a training.
    """
    write_sounds(waiting := folder / f".heard{PARTIAL_SUFFIX}", sounds)
    try:
        yield
        waiting.replace(sounds_path(project, folder / MODEL_FILE))
    finally:
        waiting.unlink(missing_ok=True)


def training_sounds(
    project: Project, songs: Sequence[CachedSong], rows: pd.DataFrame | None, init: str
) -> Iterator[Sound]:
    """Yield what a run hears: its songs, its rows, and what its start and teacher have heard."""
    yield from map(song_sound, songs)
    if init:
        yield from sounds_heard(project, project.path(init))
    if rows is None:
        return
    yield from track_sounds(project.training_catalog(), rows)
    for teacher_id in teacher_ids(rows):
        if not (path := teacher_sounds_path(project.training_data, teacher_id)).exists():
            record_teacher(project)  # the pseudo-stems may be older than such records
        yield from read_sounds(path) if path.exists() else ()


def record_teacher(project: Project) -> None:
    """Keep what the teacher has heard beside its pseudo-stems, which may outlast the teacher."""
    with suppress(TacetError):  # a machine that only trains may lack the teacher
        teacher = teacher_model(project)
        if next(sounds_heard(project, Path(teacher.name)), None):
            path = teacher_sounds_path(project.workspace.root, teacher.identity())
            if not path.exists():
                write_sounds(path, sounds_heard(project, Path(teacher.name)))


def sounds_heard(project: Project, model: Path, later: Sequence[Path] = ()) -> Iterator[Sound]:
    """Yield what a model is known to have heard; nothing for one that tacet has not trained.

    A run of this workspace that has no record gets one. `later` are the models that began from it.
    """
    try:
        provenance = read_description(model := model_file(model), "separator")["provenance"]
    except (TacetError, KeyError):
        return
    path, roots = sounds_path(project, model), (project.workspace.root, *model.parents)
    places = [path, *(other for root in roots for other in root.glob(f"separators/*/{path.name}"))]
    if found := next(filter(Path.exists, places), None):
        yield from read_sounds(found)
        return
    sounds = _traced_sounds(project, model, provenance, later)
    if model.parent.parent == project.workspace.separators:
        write_sounds(path, sounds)
        sounds = read_sounds(path)
    yield from sounds


def _traced_sounds(
    project: Project, model: Path, provenance: dict[str, Any], later: Sequence[Path]
) -> Iterator[Sound]:
    """Trace what a model with no record has heard, from its songs' names and its saved rows."""
    if project.settings.data.musdb:
        learnt = project.splits.train + project.splits.valid
        with suppress(TacetError):  # a machine that only scores may lack the stem set
            learnt += project.stem_songs
        for name in provenance.get("songs", []) + provenance.get("validation_songs", []):
            songs = [song for song in learnt if song.name == name]
            songs += [s for s in project.test_songs if project.cache.was_called(s, name)]
            songs = songs or [song for song in project.test_songs if song.name == name]
            yield from map(song_sound, project.cache.load(songs))
    init = project.path(provenance.get("settings", {}).get("init", ""))
    if not init.exists():  # the workspace may have moved
        init = project.workspace.separators / init.name
    if model not in later:
        yield from sounds_heard(project, init, [*later, model])
    saved = map(model.with_name, (EXCERPTS_FILE, SEGMENTS_FILE))
    for file in filter(Path.exists, saved) if project.has_table("tracks") else ():
        for sound in training_sounds(project, [], pd.read_parquet(file), ""):
            with suppress(TacetError):  # its audio has been pruned
                sound.fingerprints()
                yield sound


def heard_test_songs(project: Project, models: Mapping[str, Path]) -> dict[str, list[str]]:
    """Give, for each test song that any of these models has heard, their names. Warn of each."""
    gate, heard = Gate(project.cache, project.test_songs), defaultdict(list)
    for name, model in models.items():
        for song in {s for _, songs in gate.matches(sounds_heard(project, model)) for s in songs}:
            heard[song].append(name)
    for song, names in sorted(heard.items()):
        log.warning("%s", _left_out_text(song, names))
    return dict(sorted(heard.items()))


def songs_left_out(workspace: Workspace) -> dict[str, list[str]]:
    """Read the `heard_test_songs` of the workspace's runs, as its last evaluation found them."""
    return dict((workspace.record(HEARD_SONGS) or {}).get("result", {}))


def score_caveats(project: Project) -> list[str]:
    """Give the sentences to show under the scores: the songs left out, and `published_warnings`."""
    heard = songs_left_out(project.workspace)
    return [*starmap(_left_out_text, heard.items()), *published_warnings(project)]


def published_warnings(project: Project) -> list[str]:
    """Give a sentence for each teacher, miner or start that knows MUSDB18's test songs."""
    settings, warnings = project.settings, []
    runs = settings.separator, settings.student_separator, *settings.named.values()
    names = {settings.teacher.model, *settings.miner.models, *(run.init for run in runs)}
    if is_snapshot(project.training_data):
        names.add(read_snapshot_record(project.training_data).teacher.get("name", ""))
    for name in sorted(names - {"", *OWN_MODELS}):
        with suppress(TacetError):  # the stage that opens it says what is wrong
            warnings.append(project.model(name).test_songs_warning())
    return list(filter(None, warnings))


def _left_out_text(song: str, models: Sequence[str]) -> str:
    """Say that a test song is left out of the scores, and which models have heard it."""
    return (
        f"The test song {song} is left out of the scores: {', '.join(models)} heard it in training."
    )
