"""The `tracks` table: a row for each file that a collection has held."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.tables import TRACKS, Update, fingerprint_of, part_path, part_paths
from datasets_catalog.unlabeled.scan import FoundFile

OK, DUPLICATE, TOO_SHORT, TEST_OVERLAP, FAILED, MISSING = STATUSES = (
    "ok",
    "duplicate",
    "too_short",
    "test_overlap",
    "failed",
    "missing",
)
_ROWS_AT_ONCE = 20_000
_NO_COLUMNS: Mapping[str, object] = {}


@dataclass(frozen=True, slots=True)
class Track:
    """A row of the `tracks` table."""

    track_id: str
    collection: str
    path: str
    size_bytes: int
    mtime_ns: int
    status: str = OK
    error: str | None = None
    duration_s: float | None = None
    sample_rate: int | None = None
    channels: int | None = None
    artist: str | None = None
    title: str | None = None
    genre: str | None = None
    etag: str | None = None
    recording_id: str | None = None
    """The same for tracks that sound the same, such as a song's FLAC and its mp3."""
    failed_step: str | None = None
    """`curves` or `stems` if a model has failed on it, and the file itself can be read."""

    @classmethod
    def of(cls, file: FoundFile) -> "Track":
        """Make the row of a file that is not identified yet, under an id made from its listing."""
        place = file.collection, file.path, file.size_bytes, file.mtime_ns
        return cls(file.stamp, *place, etag=file.listed.etag)

    def describes(self, file: FoundFile | None) -> bool:
        """Say whether the row was made from the version of the file that is listed now."""
        version = self.size_bytes, self.etag or self.mtime_ns
        return file is not None and version == file.listed.version and self.status != MISSING

    def changed(self, **values: Any) -> "Track":
        """Return the row with these values, and itself if it has them, as nearly every row does."""
        same = all(getattr(self, name) == value for name, value in values.items())
        return self if same else replace(self, **values)

    def failed(self, reason: str) -> "Track":
        """Return the row with the status `failed` and this reason."""
        return replace(self, status=FAILED, error=reason)

    def without_step_failure(self) -> "Track":
        """Return the row as `ok` if it is `failed` only because a model could not do it."""
        return replace(self, status=OK, error=None, failed_step=None) if self.failed_step else self


def read_tracks(workspace: Workspace) -> dict[str, Track]:
    """Read the rows of `tracks`, by path."""
    tracks: dict[str, Track] = {}
    for path in part_paths(workspace.catalog / "tracks"):
        with pq.ParquetFile(path) as file:
            for batch in file.iter_batches(_ROWS_AT_ONCE, columns=TRACKS.names, use_threads=False):
                columns = (_values(batch, field.name) for field in fields(Track))
                tracks |= {track.path: track for track in map(Track, *columns)}
    return tracks


class TracksState(NamedTuple):
    """What `tracks` was last written for. Both `extract` and `label` write that table."""

    listing: str = ""
    is_mined: bool = True
    """Whether `runs` and `excerpts` are those of its rows."""


def tracks_state(workspace: Workspace) -> TracksState:
    """Read the `TracksState` that the table was written with."""
    return TracksState(*json.loads(fingerprint_of(part_path(workspace.catalog / "tracks")) or "[]"))


def _values(batch: pa.RecordBatch, name: str) -> list[Any]:
    """Read a column as a list in which equal values are one object, to save memory."""
    if name not in batch.schema.names:
        return [None] * len(batch)
    encoded = batch[name].dictionary_encode(null_encoding="encode")
    return list(
        map(encoded.dictionary.to_pylist().__getitem__, encoded.indices.to_numpy().tolist())
    )


def write_tracks(
    workspace: Workspace,
    update: Update,
    tracks: Iterable[Track],
    files: Mapping[str, FoundFile],
    state: TracksState,
) -> None:
    """Write the table, with the further columns that a list of files gives its `files`."""
    rows = sorted(tracks, key=attrgetter("path"))
    columns = {f.name: pa.array(list(map(attrgetter(f.name), rows)), f.type) for f in TRACKS}
    more = [(row.path in files and files[row.path].listed.columns) or _NO_COLUMNS for row in rows]
    for title in dict.fromkeys(itertools.chain.from_iterable(more)):
        name = title
        while name.lower() in map(str.lower, columns):  # SQL knows no case
            name = f"list_{name}"
        columns[name] = _column([each.get(title) for each in more])
    table = pa.table(columns)
    path = part_path(workspace.catalog / "tracks")
    with update.writing(path, table.schema, json.dumps(state)) as writer:
        writer.add(table)


def _column(values: Sequence[object]) -> pa.Array:
    """Make a column of a list's values, as text if they have no one type that Parquet holds."""
    with suppress(pa.ArrowException, OverflowError):
        if not pa.types.is_null((array := pa.array(values)).type):
            pq.write_table(pa.table([array[:1]], ["trial"]), pa.BufferOutputStream())
            return array
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def mark_duplicates(present: Iterable[Track], before: Mapping[str, Track]) -> dict[str, Track]:
    """Mark all files of one content as duplicates but one: the earlier original, or the first."""

    def precedence(track: Track) -> tuple[bool, str]:
        """Order the files so that one that was the original before comes first."""
        old = before.get(track.path)
        held = old and old.track_id == track.track_id and old.status not in (DUPLICATE, MISSING)
        return not held, track.path

    tracks: dict[str, Track] = {}
    seen: set[str] = set()
    for track in sorted(present, key=precedence):
        if track.status != FAILED:
            track = track.changed(status=DUPLICATE if track.track_id in seen else OK, error=None)
            seen.add(track.track_id)
        tracks[track.path] = track
    return tracks


def missing_tracks(present: Mapping[str, Track], before: Mapping[str, Track]) -> list[Track]:
    """Return rows for the files that are gone, except those whose content has only moved."""
    arrived = {
        track.track_id
        for path, track in present.items()
        if path not in before or before[path].track_id != track.track_id
    }
    return [
        replace(track, status=MISSING, error=None)
        for path, track in before.items()
        if path not in present and track.track_id not in arrived
    ]
