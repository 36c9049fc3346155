"""Describe any training audio (a labelled song, a file, a catalog's track) by its fingerprints."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from datasets_catalog.audio.acoustic_fingerprint import (
    N_VALUES,
    AcousticFingerprint,
    track_fingerprint,
)
from datasets_catalog.audio.conditioning import to_mono
from datasets_catalog.audio.decoding import read_standard, resample_blocks
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import digest, printable
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import ANALYSIS_RATE, SAMPLE_RATE, Audio
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.stores import MeasureStore
from datasets_catalog.catalog.tables import row_groups, writing_table
from datasets_catalog.labelled.song_cache import CachedSong, SongCache

_SNAPSHOT_SOUNDS = "tracks.sounds"
"""The file in a snapshot that holds the `track_sounds` of its rows."""
_FRAMES = pa.list_(pa.large_binary())
_SCHEMA = pa.schema(
    {"key": pa.string(), "name": pa.string(), "mixtures": _FRAMES, "sources": _FRAMES}
)


class Fingerprints(NamedTuple):
    """The fingerprints of one recording: of its mixture or stretches of it, and of its stems."""

    mixtures: Sequence[AcousticFingerprint]
    sources: Sequence[AcousticFingerprint] = ()


class Sound(NamedTuple):
    """A recording whose fingerprints are computed or read only when they are asked for."""

    key: str
    """A digest of its content, under which answers about it are cached."""
    name: str
    """A song's name, a file's path or a track's id."""
    fingerprints: Callable[[], Fingerprints]


def song_sound(song: CachedSong) -> Sound:
    """Describe a labelled song by its mixture and by each of its sources."""

    def compute() -> Fingerprints:
        sources = [track_fingerprint([audio]) for audio in song.analysis_sources()]
        return Fingerprints([track_fingerprint([song.analysis_mixture()])], sources)

    return Sound(song.base.name, song.name, compute)


def file_sound(path: Path, cache: SongCache) -> Sound:
    """Describe an audio file of a mixture. One that cannot be decoded has no fingerprint."""

    def compute() -> Fingerprints:
        try:
            return Fingerprints([_of_stereo([read_standard(path)])])
        except AudioError:
            return Fingerprints([])

    return Sound(cache.file_digest(path), printable(path), compute)


def track_sounds(catalog: Catalog, rows: pd.DataFrame) -> Iterator[Sound]:
    """Describe each track that has excerpts or segments among `rows`.

    A workspace and a snapshot keep the fingerprint of the whole track. Where there is none, the
    audio that the rows refer to is decoded, so the original music is never needed.
    """
    store, frozen = MeasureStore.of(Workspace(catalog.root)), catalog.root / _SNAPSHOT_SOUNDS
    known = {sound.name: sound for sound in read_sounds(frozen)} if frozen.exists() else {}
    paths = rows.filter(["audio_path", "stems_path"]).fillna("").to_numpy()

    def compute(track_id: str, places: Sequence[int]) -> Fingerprints:
        if (whole := store.fingerprint(track_id)) is not None:
            return Fingerprints([whole])
        return _of_stored_audio(catalog, rows.iloc[places])

    tracks = sorted(rows.groupby("track_id").indices.items())
    for track_id, places in track(tracks, "Identifying tracks"):
        key = digest([track_id, sorted(set(paths[places].ravel()))])
        yield known.get(track_id) or Sound(key, track_id, partial(compute, track_id, places))


def _of_stored_audio(catalog: Catalog, rows: pd.DataFrame) -> Fingerprints:
    """Fingerprint one track from the sum of its pseudo-stems, or else from its mined stretches."""
    if "stems_path" in rows and len(folders := rows["stems_path"].dropna()):
        blocks = catalog.stored_stems(folders.iloc[0]).blocks()
        return Fingerprints([_of_stereo(np.sum(list(stems.values()), 0) for stems in blocks)])
    stretches = []
    for _, excerpts in rows.sort_values("audio_start").groupby("audio_path"):
        first, last = excerpts.iloc[0], excerpts.iloc[-1]
        duration_s = (last["audio_start"] - first["audio_start"]) / SAMPLE_RATE + last["duration_s"]
        stretches.append(_of_stereo([catalog.audio({**first, "duration_s": duration_s})]))
    return Fingerprints(stretches)


def _of_stereo(blocks: Iterable[Audio]) -> AcousticFingerprint:
    """Fingerprint consecutive blocks of (channels, samples) at 44.1 kHz."""
    mono = (to_mono(block)[None] for block in blocks)
    return track_fingerprint(b[0] for b in resample_blocks(mono, SAMPLE_RATE, ANALYSIS_RATE))


def teacher_sounds_path(root: Path, teacher_id: str) -> Path:
    """Give the file in which a workspace or a snapshot records what a teacher has heard."""
    return Workspace(root).pseudo_stems / f"{teacher_id}.sounds"


def write_snapshot_sounds(folder: Path, catalog: Catalog, rows: pd.DataFrame) -> None:
    """Record in a snapshot's `folder` the tracks of its rows, and what their teacher has heard."""
    write_sounds(folder / _SNAPSHOT_SOUNDS, track_sounds(catalog, rows))
    for teacher_id in teacher_ids(rows):
        if (path := teacher_sounds_path(catalog.root, teacher_id)).exists():
            write_sounds(teacher_sounds_path(folder, teacher_id), read_sounds(path))


def teacher_ids(rows: pd.DataFrame) -> list[str]:
    """List the teachers that made the segments among `rows`."""
    return list(rows["teacher_id"].dropna().unique()) if "teacher_id" in rows else []


def write_sounds(path: Path, sounds: Iterable[Sound]) -> None:
    """Write the sounds with their fingerprints as one Parquet file, at about 1 MB an hour."""
    with writing_table(path, _SCHEMA) as writer:
        for key, name, compute in sounds:
            frames = {k: [each.tobytes() for each in v] for k, v in compute()._asdict().items()}
            writer.add(pa.Table.from_pylist([{"key": key, "name": name, **frames}], _SCHEMA))


def read_sounds(path: Path) -> Iterator[Sound]:
    """Read what `write_sounds` wrote, a row group at a time."""

    def decode(*fields: list[bytes]) -> Fingerprints:
        """Turn the stored bytes of the mixtures and of the sources back into arrays."""
        arrays = ([np.frombuffer(b, np.int8).reshape(-1, N_VALUES) for b in f] for f in fields)
        return Fingerprints(*arrays)

    for row in (row for group in row_groups(path) for row in group.to_pylist()):
        yield Sound(row["key"], row["name"], partial(decode, row["mixtures"], row["sources"]))
