"""The files of the unlabeled collections: finding them, identifying them, and their rows."""

import os
import platform
import stat
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from datasets_catalog.audio import find_audio_files
from datasets_catalog.errors import DataError
from datasets_catalog.files import digest, printable
from datasets_catalog.tables import TRACKS, part_path, read_table, write_table
from datasets_catalog.workspace import Workspace

OK, DUPLICATE, TOO_SHORT, TEST_OVERLAP, FAILED, MISSING = STATUSES = (
    "ok",
    "duplicate",
    "too_short",
    "test_overlap",
    "failed",
    "missing",
)


@dataclass(frozen=True, slots=True)
class FoundFile:
    """A file as the folder's listing shows it."""

    collection: str
    folder: Path
    """The collection's."""
    path: Path
    size_bytes: int
    mtime_ns: int

    @property
    def stamp(self) -> str:
        return digest([printable(self.path), self.size_bytes, self.mtime_ns])

    def has_changed(self) -> bool:
        return _look_at(self.collection, self.folder, self.path) != self

    def check_mounted(self) -> None:
        """Raise if the whole collection has gone, which must not be put down to this file."""
        try:
            with os.scandir(self.folder) as entries:
                if next(entries, None):
                    return
        except OSError:
            pass
        raise DataError(
            f"The collection {self.folder} is empty or absent on {platform.node()}: mount it "
            "there and run the command again. No work is lost."
        )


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

    @classmethod
    def of(cls, file: FoundFile, track_id: str) -> "Track":
        return cls(track_id, file.collection, printable(file.path), file.size_bytes, file.mtime_ns)

    def describes(self, file: FoundFile) -> bool:
        same = (self.size_bytes, self.mtime_ns) == (file.size_bytes, file.mtime_ns)
        return same and self.status != MISSING

    def failed(self, reason: str) -> "Track":
        return replace(self, status=FAILED, error=reason)


def _look_at(collection: str, folder: Path, path: Path) -> FoundFile:
    try:
        status = path.stat()
    except OSError:  # a dangling link, say: opening it will give the reason
        return FoundFile(collection, folder, path, 0, 0)
    size = status.st_size if stat.S_ISREG(status.st_mode) else 0
    return FoundFile(collection, folder, path, size, status.st_mtime_ns)


def scan(collections: Mapping[str, Path], workspace: Workspace) -> dict[str, FoundFile]:
    """Every audio file, by its printable path. A file in two collections belongs to the first.

    An empty or absent folder is an error, since an unmounted disk looks just so.
    """
    found: dict[str, FoundFile] = {}
    for name, folder in collections.items():
        try:
            paths = find_audio_files(folder)
        except OSError as error:
            raise DataError(
                f"Cannot list {printable(error.filename)} of the collection {name!r} "
                f"({str(error.strerror).lower()}), so nothing was changed: mount it, or give its "
                f"new place with --set data.unlabeled.{name}=DIR (no DIR drops the collection)."
            ) from error
        if workspace.root.is_relative_to(folder):
            paths = [path for path in paths if not path.is_relative_to(workspace.root)]
        if not paths:
            raise DataError(
                f"The collection {folder} has no audio file (mp3, m4a, FLAC, Ogg, WAV, ...), so "
                f"nothing was changed: mount it, or drop it with --set data.unlabeled.{name}=."
            )
        for path in paths:
            found.setdefault(printable(path), _look_at(name, folder, path))
    return found


def read_tracks(workspace: Workspace) -> dict[str, Track]:
    """By path."""
    rows = read_table(workspace.catalog / "tracks", TRACKS).to_pylist()
    return {row["path"]: Track(**row) for row in rows}


def write_tracks(workspace: Workspace, tracks: Iterable[Track]) -> None:
    rows = sorted(tracks, key=lambda track: track.path)
    columns = {name: [getattr(row, name) for row in rows] for name in TRACKS.names}
    write_table(part_path(workspace.catalog / "tracks"), pa.table(columns, schema=TRACKS))


def unchanged_tracks(
    before: Mapping[str, Track], files: Mapping[str, FoundFile], retry_failed: bool
) -> dict[str, Track]:
    """The rows that still hold. Copies fail with their original, so they are retried with it."""
    same = {path: t for path, t in before.items() if path in files and t.describes(files[path])}
    retried = {
        track.track_id
        for path, track in before.items()
        if track.status == FAILED and (retry_failed or path not in same)
    }
    return {path: t for path, t in same.items() if t.status != FAILED or t.track_id not in retried}


def mark_duplicates(present: Iterable[Track], before: Mapping[str, Track]) -> dict[str, Track]:
    """Of the files with one content, one is `ok`: the one that was, or else the first by path."""

    def claim(track: Track) -> tuple[bool, str]:
        old = before.get(track.path)
        held = old and old.track_id == track.track_id and old.status not in (DUPLICATE, MISSING)
        return not held, track.path

    tracks: dict[str, Track] = {}
    seen: set[str] = set()
    for track in sorted(present, key=claim):
        if track.status != FAILED:
            track = replace(track, status=DUPLICATE if track.track_id in seen else OK, error=None)
            seen.add(track.track_id)
        tracks[track.path] = track
    return tracks


def missing_tracks(present: Mapping[str, Track], before: Mapping[str, Track]) -> list[Track]:
    """Rows for the files that are gone. One whose content has turned up elsewhere has moved."""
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
