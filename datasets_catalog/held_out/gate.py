"""The one gate that all training audio passes, whether labelled, mined or pseudo-labelled.

Audio is a held-out song if its mixture matches that song's, or if two of its sources do: raw stems
add up to another balance than the released mix has. So is a mixture that matches one of the song's
stems or its instrumental, as an a cappella or a karaoke version does.
"""

import logging
import os
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import digest, digest_file, printable, read_record, write_record
from datasets_catalog.base.units import Audio
from datasets_catalog.base.workspace import HELD_OUT_FILE, Workspace
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.held_out.sounds import Sound, file_sound, song_sound, track_sounds
from datasets_catalog.labelled.musdb_layout import find_partial_songs, find_splits, validation_names
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.songs import Song
from datasets_catalog.settings import DataSettings

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MATCHING_SOURCES = 2  # one alone can be a loop that both songs use
_SETTINGS = {"sources", "musdb", "validation_songs", "test_songs", "detector"}
_KEPT_BACK_SHARE, _MOST_KEPT_BACK = 0.1, 10
_LONG_S = 1800


class Gate:
    """Recognises held-out songs in any audio, and lets the rest through.

    Its answers are cached by content, so the songs are decoded only for a new question.

    Args:
        cache: Where decoded songs and answers are kept.
        songs: The songs to keep out. One that cannot be read is passed over.
        what: What one of them is called in a warning.
        indexes: Saved indexes of further songs, whose audio is not on this machine.
    """

    def __init__(
        self,
        cache: SongCache,
        songs: Sequence[Song],
        what: str = "test or validation song",
        indexes: Sequence[Path] = (),
    ) -> None:
        self._cache, self._songs, self._what, self._indexes = cache, songs, what, indexes

    @classmethod
    def of(
        cls,
        root: Path,
        cache: SongCache | None = None,
        data: DataSettings | None = None,
        also: Sequence[Song] = (),
    ) -> Self:
        """Make the gate of a workspace's test and validation songs, and of the songs in `also`.

        `data` names them; by default the stored settings do, of which a snapshot has none. Where
        the songs are on another machine, the indexes that extraction uses stand in for them. With
        neither, nothing could be kept out, so that is an error.
        """
        data, songs = data or _stored_settings(root), []
        borrowed = root / data.detector  # a detector's folder, its workspace or its file
        folders = [Workspace(root).detector, Workspace(borrowed).detector]
        folders.append(borrowed.parent if borrowed.is_file() else borrowed)
        indexes = [file for folder in folders if (file := folder / HELD_OUT_FILE).exists()]
        if data.musdb and all((root / name).is_dir() for name in (data.musdb, data.test_songs)):
            indexes = []
        if data.musdb and ((root / data.musdb).is_dir() or not indexes):
            splits = find_splits(root / data.musdb, data.sources, data.validation_songs)
            songs += splits.test + splits.valid
        if data.test_songs and ((root / data.test_songs).is_dir() or not indexes):
            songs += find_partial_songs(root / data.test_songs, data.sources)
        songs += [song for song in also if song not in songs]
        return cls(cache or song_cache_of(root), songs, indexes=indexes)

    def songs(self, songs: Sequence[CachedSong], use: str = "training") -> list[CachedSong]:
        """Give the labelled songs that pass, and warn that the others are left out of `use`."""
        stopped = {sound.key for sound in self._stop(map(song_sound, songs), use)}
        return [song for song in songs if song.base.name not in stopped]

    def files(self, paths: Sequence[Path], use: str) -> list[Path]:
        """Give the files of mixtures that pass, and warn that the others are left out of `use`."""
        stopped = {s.name for s in self._stop((file_sound(p, self._cache) for p in paths), use)}
        return [path for path in paths if printable(path) not in stopped]

    def rows(self, catalog: Catalog, rows: pd.DataFrame) -> pd.DataFrame:
        """Give the excerpts or segments whose tracks pass, and warn of the other tracks."""
        if rows.empty:
            return rows
        paths = rows.groupby("track_id")["path"].first().to_dict() if "path" in rows else {}
        stopped = self._stop(track_sounds(catalog, rows), "training", paths)
        return rows[~rows["track_id"].isin([sound.name for sound in stopped])]

    def matches(self, sounds: Iterable[Sound]) -> list[tuple[Sound, list[str]]]:
        """Give each of `sounds` that holds any of the gate's songs, with those songs' names."""
        if not (self._songs or self._indexes):
            return []
        asked = [self._cache.fingerprint(self._songs), *map(digest_file, self._indexes)]
        path = self._cache.folder / f"held-out-{digest(asked)}.json"
        answers = read_record(path, FORMAT_VERSION)["answers"] if path.exists() else {}
        n_known, found = len(answers), []
        for sound in sounds:
            if sound.key not in answers:
                answers[sound.key] = self._songs_in(sound)
            if answers[sound.key]:
                found.append((sound, answers[sound.key]))
        if len(answers) > n_known:
            write_record(path, {"answers": answers}, FORMAT_VERSION)
        return found

    def _stop(
        self, sounds: Iterable[Sound], use: str, titles: Mapping[str, str] = {}
    ) -> list[Sound]:
        """Give the sounds that do not pass, and warn of each, by its title if its name has one."""
        found = self.matches(sounds)
        for sound, songs in found:
            title, why = titles.get(sound.name, sound.name), f"{self._what} {songs[0]}"
            log.warning("%s is left out of %s: by its sound it is the %s.", title, use, why)
        return [sound for sound, _ in found]

    def _songs_in(self, sound: Sound) -> list[str]:
        """Compare one sound with all the songs, and give the names of those that it holds."""
        mixtures, sources = sound.fingerprints()
        names = {song.name for song in self._loaded if song.base.name == sound.key}
        for index in (*self._mixture_indexes, self._stem_index):
            names.update(name for frames in mixtures for name in index.matches(frames))
        votes = Counter(name for frames in sources for name in self._stem_index.matches(frames))
        return sorted(names | {name for name, n in votes.items() if n >= _MATCHING_SOURCES})

    @cached_property
    def _loaded(self) -> list[CachedSong]:
        """Those of the gate's songs that can be decoded."""
        with suppress(DataError):  # that no test song can be read is for evaluation to say
            return self._cache.load(self._songs)
        return []

    @cached_property
    def _mixture_indexes(self) -> list[SongIndex]:
        """The index of the songs' mixtures, and the saved indexes."""
        own = SongIndex.build((song.name, song.analysis_mixture()) for song in self._loaded)
        return [own, *map(SongIndex.load, self._indexes)]

    @cached_property
    def _stem_index(self) -> SongIndex:
        """The index of each song's stems and its instrumental, all under the song's name."""
        return SongIndex.build((song.name, x) for song in self._loaded for x in _versions(song))


def _versions(song: CachedSong) -> list[Audio]:
    """Read each of a song's stems at 16 kHz, and its instrumental unless that is one of them."""
    stems = song.analysis_sources()
    played = [stem for name, stem in zip(song.source_names, stems, strict=True) if name != "vocals"]
    return [*stems, np.sum(played, 0)] if 1 < len(played) < len(stems) else stems


def _stored_settings(root: Path) -> DataSettings:
    """Read those of a workspace's `data` settings that say which songs are held out."""
    path = Workspace(root).settings_path
    stored = tomllib.loads(path.read_text("utf-8-sig")).get("data", {}) if path.exists() else {}
    return DataSettings.model_validate({k: v for k, v in stored.items() if k in _SETTINGS})


def song_cache_of(root: Path) -> SongCache:
    """Give a workspace's cache, or the user's for a snapshot or a read-only workspace."""
    if Workspace(root).settings_path.exists() and os.access(root, os.W_OK):
        return SongCache(Workspace(root).cache / "songs")
    folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return SongCache(folder / "tacet" / "songs")


def passing_rows(catalog: Catalog, rows: pd.DataFrame) -> pd.DataFrame:
    """Give the excerpts or segments that are no test or validation song of their workspace."""
    return Gate.of(catalog.root).rows(catalog, rows)


def load_apart(
    cache: SongCache, train: Sequence[Song], valid: Sequence[Song], test: Sequence[Song]
) -> tuple[list[CachedSong], list[CachedSong]]:
    """Load the training and the validation songs, less those that a later split holds too.

    If every validation song is a test song, some training songs take their place.
    """
    kept_valid = Gate(cache, test, "test song").songs(cache.load(valid), "validation")
    kept_train = Gate(cache, [*test, *valid]).songs(cache.load(train))
    if valid and not kept_valid and len(kept_train) > 1:
        names = validation_names([song.name for song in kept_train])
        chosen = [song.song for song in kept_train if song.name in names]
        return load_apart(cache, [s.song for s in kept_train if s.name not in names], chosen, test)
    if (train and not kept_train) or (valid and not kept_valid):
        raise DataError(
            "Too few songs are left to train and validate on, because the others are by their "
            "sound test or validation songs: add different songs to train/, or take the copies out."
        )
    return kept_train, kept_valid


def validation_tracks(catalog: Catalog, rows: pd.DataFrame) -> list[str]:
    """Choose the ids of the tracks to validate on, where there are no labelled songs.

    Tracks of one recording stay on one side, so none is chosen if all are one recording. Ids are
    digests, so the first are a random sample. Validation decodes a track, so long ones come last.
    """
    ends_s = (rows["start_s"] + rows["duration_s"]).groupby(rows["track_id"]).max()
    recordings = ends_s.index.to_series()
    if catalog.has("tracks") and "recording_id" in (found := catalog.tracks(track_id=recordings)):
        recordings.update(found.groupby("track_id")["recording_id"].first())
    long = set(recordings[ends_s > _LONG_S])
    names = sorted(recordings.unique(), key=lambda name: name in long)
    n_held = min(len(names) - 1, _MOST_KEPT_BACK, max(1, round(_KEPT_BACK_SHARE * len(names))))
    return list(recordings.index[recordings.isin(names[:n_held])])
