"""Find the songs of MUSDB18 (`.stem.mp4`) or MUSDB18-HQ (WAV folders), and split them."""

import importlib.util
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from datasets_catalog.audio.listing import is_audio_name
from datasets_catalog.base.errors import DataError, did_you_mean
from datasets_catalog.base.files import digest, printable
from datasets_catalog.base.user_text import fold
from datasets_catalog.labelled.songs import Part, Song, stem_file_parts, stem_file_song, stem_names
from datasets_catalog.labelled.sources import DEFAULT_SOURCES, rest_of, source_of, stems_among

log = logging.getLogger(__name__)

UNSCORED = "the rest"
"""In a song with fewer sources than a model has, the name of all that is not one of those."""
_VALID_FOLDERS = ("valid", "val", "validation", "dev")
_VALIDATION_SHARE = 0.14  # musdb's own: 14 of 100


@dataclass(frozen=True)
class Splits:
    """The training, validation and test songs of a labelled set."""

    train: list[Song]
    valid: list[Song]
    test: list[Song]


def find_splits(root: Path, sources: Sequence[str], validation: Sequence[str] = ()) -> Splits:
    """Find and split a labelled set's songs. `validation` names more songs to validate on."""
    if not root.is_dir():
        raise DataError(f"The labelled set {root} is not a folder: check --musdb.")
    subsets = {path.name.lower(): path for path in root.iterdir() if path.is_dir()}
    if "train" not in subsets:
        raise DataError(f"{root} has no train/ folder: expected {_expected(sources, 'train/')}.")
    songs = find_songs(subsets["train"], sources)
    folders = [subsets[name] for name in _VALID_FOLDERS if name in subsets]
    valid = [song for f in folders if _entries(f) for song in find_songs(f, sources)]
    if len(songs) < 2 and not valid:
        raise DataError(f"{subsets['train']} needs two songs or more: one is kept for validation.")
    names, in_valid = [song.name for song in songs], {fold(song.name) for song in valid}
    held_out = {name for name in names if fold(name) in in_valid}
    for typed in validation:
        found = [typed] if typed in names else [n for n in names if fold(n) == fold(typed)]
        if not found and fold(typed) not in in_valid:
            raise DataError(
                f"data.validation_songs names {typed!r}, not a song of {root}/train."
                f"{did_you_mean(typed, names)}"
            )
        held_out.update(found)
    if not valid and not held_out:
        held_out = validation_names(names)
    if len(held_out) == len(names):
        raise DataError(f"Every song of {subsets['train']} is a validation song: add others.")
    return Splits(
        train=[song for song in songs if song.name not in held_out],
        valid=valid + [s for s in songs if s.name in held_out and fold(s.name) not in in_valid],
        test=find_songs(subsets["test"], sources) if "test" in subsets else [],
    )


def validation_names(names: Sequence[str]) -> set[str]:
    """Choose musdb's own validation songs if any is among `names`, and else a stable 14%."""
    # Importing musdb raises where ffmpeg is not on PATH, so its list is read as a file.
    spec = importlib.util.find_spec("musdb")
    assert spec is not None and spec.origin is not None
    setup = yaml.safe_load((Path(spec.origin).parent / "configs" / "mus.yaml").read_bytes())
    n_songs = max(1, round(_VALIDATION_SHARE * len(names)))
    return set(names) & set(setup["validation_tracks"]) or set(sorted(names, key=digest)[:n_songs])


def find_songs(folder: Path, sources: Sequence[str], partial: bool = False) -> list[Song]:
    """Find the songs in one subset's folder, and warn of those that lack a source.

    With `partial`, a song needs only some sources and a stem for the rest, which is `UNSCORED`.
    """
    songs: dict[str, Song] = {}
    problems = []
    for path in filter(lambda path: path.is_dir() or stem_file_song(path.name), _entries(folder)):
        try:
            song = _assemble(path, sources, partial)
        except OSError as error:
            problems.append(f"{path.name} cannot be listed ({str(error.strerror).lower()})")
            continue
        if absent := [source for source, parts in song.parts.items() if not parts]:
            problems.append(f"{path.name} has no {', '.join(absent)}")
        else:
            songs.setdefault(song.name, song)
    if not songs:
        example = f" ({problems[0]})" if problems else ""
        fewer = ", or some of those and SONG/accompaniment.wav" * partial
        raise DataError(
            f"{folder} has no usable song{example}: expected {_expected(sources)}{fewer}."
        )
    for problem in problems:
        log.warning("Left out of %s: %s.", folder, problem)
    return list(songs.values())


def find_partial_songs(folder: Path, sources: Sequence[str]) -> list[Song]:
    """Find the songs of `--test-songs`, which may have only vocals and accompaniment, say."""
    if not folder.is_dir():
        raise DataError(f"The test songs {folder} are not a folder: check --test-songs.")
    return find_songs(folder, sources, partial=True)


def _assemble(path: Path, sources: Sequence[str], partial: bool) -> Song:
    """Make a song of a folder's files or a stem file's streams, by giving each to its source."""
    if path.is_dir():
        name, files = path.name, [file for file in _entries(path) if is_audio_name(file.name)]
        keys = stem_names([file.stem for file in files], name)
        streams = dict(zip(keys, map(Part, files), strict=True))
    else:
        name, streams = str(stem_file_song(path.name)), stem_file_parts(path)
    stems = {key: streams[key] for key in stems_among(streams, sources)}
    owners = {part: source_of(key, sources) for key, part in stems.items()}
    parts = {source: tuple(p for p in owners if owners[p] == source) for source in sources}
    if partial and not all(parts.values()):
        named = {s: own for s, own in parts.items() if own and s != rest_of(sources)}
        if named and (rest := tuple(part for part in owners if owners[part] not in named)):
            parts = {**named, UNSCORED: rest}
    doubtful = (part for key, part in stems.items() if key not in (*sources, *DEFAULT_SOURCES))
    return Song(printable(name), parts, streams.get("mixture"), frozenset(doubtful))


def _entries(folder: Path) -> list[Path]:
    """List a folder in order, without the `._` files of macOS."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in paths if not path.name.startswith("._")]


def _expected(sources: Sequence[str], prefix: str = "") -> str:
    """Describe the two layouts of a song, for an error message."""
    files = ",".join(sources)
    return f"{prefix}SONG.stem.mp4 (MUSDB18) or {prefix}SONG/{{{files}}}.wav (MUSDB18-HQ)"
