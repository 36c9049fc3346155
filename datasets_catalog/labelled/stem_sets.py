"""A stem set: songs as raw instrument files, assigned to sources by their names."""

import fnmatch
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from datasets_catalog.audio.decoding import AudioReader, reblock
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.base.errors import AudioError, DataError, did_you_mean
from datasets_catalog.base.files import printable
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import Audio, to_samples
from datasets_catalog.base.user_text import PATH_TITLES, SOURCE_TITLES, Row, fold, read_table
from datasets_catalog.labelled.premixes import find_repeats, sketch
from datasets_catalog.labelled.songs import Part, Song, read_part
from datasets_catalog.labelled.sources import (
    REST_SOURCES,
    rest_of,
    source_of,
    term_source,
    typed_source,
)
from datasets_catalog.labelled.stem_layouts import group_by_song, read_metadata
from datasets_catalog.labelled.stem_names import (
    Term,
    deciding_terms,
    split_words,
    without_song_name,
    without_titles,
)
from datasets_catalog.labelled.stem_words import AMBIENCE, BACKING, CLICK, MIX, OVERHEADS, ROOM

logger = logging.getLogger(__name__)

_EXPECTED = "a stem set has one folder per song, with a file per instrument (Song/01_Kick.wav)"
_BLEED = "its song is left out, as has_bleed is set in its metadata"
_OVERRIDDEN = "overrides file"
_OVERRIDES_NAME = "overrides.csv"
_OVERRIDES_COLUMNS = {"path": (*PATH_TITLES, "pattern", "name"), "source": SOURCE_TITLES}
_IGNORE = ("ignore", "skip", "none", "exclude")
_OPENING_SAMPLES = to_samples(15)


@dataclass(frozen=True)
class Stem:
    """One audio file of a stem set, and what became of it."""

    path: Path
    song: str | None
    source: str | None
    reason: str
    settled: bool = True
    """False if the user must say what the file is. A settled file with no source is left out."""


def find_stem_songs(
    folder: Path, sources: Sequence[str], overrides: Path | None = None
) -> list[Song]:
    """Find the songs of a stem set whose every file is settled, and warn of the others."""
    stems = assign_stems(folder, sources, overrides)
    unsettled = {stem.song for stem in stems if not stem.settled}
    parts: dict[str, dict[str, tuple[Part, ...]]] = {}
    for stem in stems:
        if stem.song is not None and stem.source is not None and stem.song not in unsettled:
            parts.setdefault(stem.song, dict.fromkeys(sources, ()))
            parts[stem.song][stem.source] += (Part(stem.path),)
    advice = how_to_settle(stems, folder, sources, overrides) if unsettled else ""
    if bleeding := sorted({str(stem.song) for stem in stems if stem.reason == _BLEED}):
        advice = f"Left out, as has_bleed is set: {', '.join(bleeding)}. {advice}".strip()
    if not parts:
        raise DataError(f"{folder} has no usable song: {_EXPECTED}. {advice}".strip())
    if advice:
        logger.warning("%s", advice)
    doubtful = {Part(stem.path) for stem in stems if stem.reason != _OVERRIDDEN}
    return [
        Song(name, own, doubtful=frozenset(chain(*own.values())) & doubtful)
        for name, own in parts.items()
    ]


def assign_stems(
    folder: Path, sources: Sequence[str], overrides: Path | None = None, listen: bool = False
) -> list[Stem]:
    """List every audio file below `folder`, with its source or the reason that it has none.

    Premixes among the files that have a source show only with `listen`, which reads all audio.
    Loading a song finds them in any case.
    """
    try:
        files = find_audio_files(folder)
        overrides = overrides or _overrides_in(folder)
    except OSError as error:
        reason = str(error.strerror).lower()
        raise DataError(f"Cannot list {error.filename} ({reason}): {_EXPECTED}.") from error
    if not files:
        raise DataError(f"{folder} holds no audio file: {_EXPECTED}.")
    chosen = _read_overrides(overrides, folder, files, sources) if overrides else {}
    songs = dict(group_by_song(folder, files))
    metadata = {song: read_metadata(song) for song in songs}
    title_counts = Counter(found.title for found in metadata.values())
    stems = {path: Stem(path, None, None, "not in a song's folder") for path in files}
    for song, paths in track(list(songs.items()), "Listening") if listen else songs.items():
        title, instruments = metadata[song].title, metadata[song].instruments
        folder_names = song.relative_to(folder).parts or (folder.resolve().name,)
        name = title if title and title_counts[title] == 1 else printable("/".join(folder_names))
        terms = _terms_of_files(song, paths, folder_names, instruments)
        if metadata[song].has_bleed:
            own = [Stem(path, name, None, _BLEED) for path in paths]
        else:
            own = _without_premixes(_assign_song(name, terms, chosen, sources), listen)
        stems |= {stem.path: stem for stem in own}
    return list(stems.values())


def _without_premixes(stems: list[Stem], listen: bool) -> list[Stem]:
    """Leave out the premixes among one song's files.

    One with an unclear name would keep its song out. Every command comes by here, so only if such
    a file opens as a premix is the whole song read.
    """
    used = [stem for stem in stems if stem.source or not stem.settled]
    doubtful = {stem.path for stem in used if stem.reason != _OVERRIDDEN}
    unsettled = {stem.path for stem in used if not stem.settled}

    def repeats(read: Callable[[Path], Audio]) -> dict[Path, str]:
        """Find the premixes, each with the reason, in the audio that `read` gives of each file."""
        try:
            return find_repeats({stem.path: sketch(read(stem.path)) for stem in used}, doubtful)
        except AudioError:
            return {}  # loading the song will say why

    may_settle = bool(unsettled) and unsettled <= repeats(_opening).keys()
    found = repeats(lambda path: read_part(Part(path))) if listen or may_settle else {}
    return [
        replace(stem, source=None, reason=f"by its sound, {found[stem.path]}", settled=True)
        if stem.path in found and (stem.settled or may_settle)
        else stem
        for stem in stems
    ]


def _opening(path: Path) -> Audio:
    """Decode the first 15 s of a file as 44.1 kHz stereo."""
    with AudioReader(path) as reader:
        return next(reblock(reader.standard_blocks(), _OPENING_SAMPLES), np.zeros((2, 0), "f"))


def how_to_settle(
    stems: Sequence[Stem], folder: Path, sources: Sequence[str], overrides: Path | None
) -> str:
    """Compose the message that lists the unsettled files, and says what to write where."""
    unsettled = [stem for stem in stems if not stem.settled]
    file = overrides or _overrides_in(folder) or folder / _OVERRIDES_NAME
    return (
        f"{len({stem.song for stem in unsettled})} song(s) are left out, as the source of these "
        f"files is not clear from their names. Give each a row of `path,source` in {file}, with "
        f"one of {', '.join(sources)} or ignore:"
    ) + "".join(f"\n  {printable(stem.path.relative_to(folder))}" for stem in unsettled)


def _terms_of_files(
    song: Path, paths: Sequence[Path], song_names: Sequence[str], instruments: Mapping[str, str]
) -> dict[Path, list[Term]]:
    """Find each file's deciding terms in the song's metadata, or else in the file's name."""
    terms = {}
    own_words = without_song_name([path.stem for path in paths], song_names)
    for path, words in zip(paths, own_words, strict=True):
        folders = without_titles(" ".join(path.relative_to(song).parts[:-1]), song_names)
        if fold(path.name) in instruments:
            terms[path] = deciding_terms(split_words(instruments[fold(path.name)]))
        else:
            terms[path] = deciding_terms(words, folders)
    return terms


def _assign_song(
    song: str,
    terms: Mapping[Path, Sequence[Term]],
    chosen: Mapping[Path, str | None],
    sources: Sequence[str],
) -> list[Stem]:
    """Give each file of one song the source that the user chose, or that its terms mean."""
    played = {t.instrument for path in terms if path not in chosen for t in terms[path]}
    played |= {term.text for found in terms.values() for term in found if term.text in OVERHEADS}
    played |= {source for path in terms if (source := chosen.get(path))}
    return [
        Stem(path, song, chosen[path], _OVERRIDDEN)
        if path in chosen
        else Stem(path, song, *_source_by_terms(found, played, sources))
        for path, found in terms.items()
    ]


def _source_by_terms(
    terms: Sequence[Term], played: set[str], sources: Sequence[str]
) -> tuple[str | None, str, bool]:
    """Decide a file's source from its name's terms: the source, the reason, and if it is settled.

    `played` holds the instruments of the whole song, which tell what a room microphone records.
    """
    instruments = {term.instrument for term in terms}
    words = ", ".join(dict.fromkeys(term.text for term in terms))
    if not terms:
        return None, "no rule covers this name", False
    if CLICK in instruments:
        return None, "a click or cue track", True
    if MIX in instruments:
        if instruments <= {MIX, BACKING}:
            return None, "a mix, or already part of another file", True
        return None, f"may be a stem or a mix: {words}", False
    if instruments == {BACKING}:  # it repeats the other stems, unless there are only vocals
        if played - {BACKING, MIX, CLICK, "vocals"}:
            return None, "a mix of the instruments", True
        if set(sources) <= {"vocals", *REST_SOURCES}:
            return rest_of(sources), "the accompaniment", True
        return None, "holds several sources, which have no files of their own", False
    if instruments <= {ROOM, AMBIENCE}:
        if instruments == {AMBIENCE} and played.isdisjoint(OVERHEADS):
            return None, "may be the drums' room or an effect", False
        if "drums" not in played:
            return None, "a room microphone in a song without drums", False
        return source_of("drums", sources), "a room microphone beside drums", True
    found = {term_source(t, sources) or rest_of(sources) for t in terms if t.instrument != BACKING}
    if len(found) > 1:
        return None, f"names several sources: {words}", False
    source = found.pop()
    return source, words if source else f"{words}: not among the sources", True


def _overrides_in(folder: Path) -> Path | None:
    """Find a stem set's own `overrides.csv`, in any letter case."""
    return next((p for p in sorted(folder.iterdir()) if p.name.lower() == _OVERRIDES_NAME), None)


def _read_overrides(
    path: Path, folder: Path, files: Sequence[Path], sources: Sequence[str]
) -> dict[Path, str | None]:
    """Read the source that the user gave each file, which is None for one to leave out.

    A row that names a file outranks a pattern. Rows of the same standing must agree.
    """
    keys = {file: fold(file.absolute().as_posix()) for file in files}
    root, claims = fold(folder.absolute().as_posix()), []
    for row in read_table(path, _OVERRIDES_COLUMNS):
        name, text = row.cells["path"], row.cells["source"]
        if (source := typed_source(text, sources)) is None and fold(text) not in _IGNORE:
            raise row.error(
                f"the source of {name!r} is {repr(text) if text else 'missing'}; it must be one "
                f"of {', '.join(sources)} or ignore.{did_you_mean(text, [*sources, 'ignore'])}"
            )
        standing, found = _files_named(name, root, keys)
        if not found:
            logger.warning("%s: %r matches no audio file in %s.", row.place, name, folder)
        claims += [(standing, file, source, row) for file in found]
    best: dict[Path, tuple[int, str | None, Row]] = {}
    for standing, file, source, row in sorted(claims, key=lambda claim: -claim[0]):
        highest, chosen, first = best.setdefault(file, (standing, source, row))
        if standing == highest and source != chosen:
            raise row.error(
                f"{file.name} is given another source on line {first.line}. Remove one of the two."
            )
    return {file: source for file, (_, source, _) in best.items()}


def _files_named(text: str, root: str, keys: Mapping[Path, str]) -> tuple[int, list[Path]]:
    """Find the files that an override names, with its rank: 2 a path, 1 a name, 0 a pattern.

    `keys` has each file's absolute path, and `root` is the stem set's, both in lower case.
    """
    name = fold(text).replace("\\", "/").removeprefix("./")
    if found := [file for file, key in keys.items() if key in (name, f"{root}/{name}")]:
        return 2, found
    if found := [file for file, key in keys.items() if key.endswith(f"/{name}")]:
        return 1, found
    pattern = "*/" + name.replace("[", "[[]")  # brackets are common in names
    return 0, [file for file, key in keys.items() if fnmatch.fnmatchcase(key[len(root) :], pattern)]
