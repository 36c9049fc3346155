"""Find the songs of a stem set, and what MoisesDB's and MedleyDB's metadata says of their files."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.user_text import fold, read_user_text
from datasets_catalog.labelled.stem_names import is_part_folder

logger = logging.getLogger(__name__)

_MOISESDB_FILE = "data.json"
_MEDLEYDB_FILES = "*_METADATA.yaml"
# MoisesDB files bassoons and tubas under bass, and all percussion apart from drums. Its track
# types put them where they are in any other stem set.
_MOISESDB_TRACK_TYPES = {
    "bassoon": "bassoon",
    "tuba": "tuba",
    "pitched": "pitched percussion",
    "click": "click",
}
_YES = ("yes", "true", "1")
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, RecursionError, yaml.YAMLError)
_MOISESDB_STEMS = {"other_keys": "keys", "other_plucked": "other", "bowed_strings": "strings"}


@dataclass(frozen=True)
class Metadata:
    """What a data set says of a song."""

    title: str | None = None
    """As "Artist - Title"."""
    instruments: dict[str, str] = field(default_factory=dict)
    """By folded file name."""
    has_bleed: bool = False
    """Whether its instruments are heard in each other's stems."""


def group_by_song(
    folder: Path, files: Sequence[Path], is_root: bool = True
) -> Iterator[tuple[Path, list[Path]]]:
    """Yield each song's folder below `folder` with its files. Files beside songs are in none."""
    children: dict[str, list[Path]] = {}
    for path in files:
        if path.parent != folder:
            children.setdefault(path.parts[len(folder.parts)], []).append(path)
    n_loose = len(files) - sum(map(len, children.values()))
    n_parts = sum(is_part_folder(name, folder.absolute().name) for name in children)
    if is_root:
        is_song = n_loose > 0 and n_parts == len(children)
    else:
        is_song = n_loose > 1 or 2 * n_parts >= len(children)
    if is_song or (folder / _MOISESDB_FILE).is_file():
        yield folder, list(files)
    else:
        for name, below in children.items():
            yield from group_by_song(folder / name, below, is_root=False)


def read_metadata(song: Path) -> Metadata:
    """Read the MoisesDB or MedleyDB file in a song's folder. Without one, nothing is known."""
    found = (path for path in sorted(song.glob(_MEDLEYDB_FILES)) if not path.name.startswith("._"))
    path = next(found, song / _MOISESDB_FILE)
    if not path.is_file():
        return Metadata()
    try:
        text = read_user_text(path)
        return _moisesdb(text) if path.name == _MOISESDB_FILE else _medleydb(text)
    except (DataError, *_MALFORMED):
        logger.warning("%s is not MoisesDB or MedleyDB metadata: file names are used.", path)
        return Metadata()


def _moisesdb(text: str) -> Metadata:
    """Parse MoisesDB's `data.json`. The song has bleed if any of its tracks has."""
    record = json.loads(text)
    instruments = {
        fold(f"{track['id']}.{track['extension']}"): _MOISESDB_TRACK_TYPES.get(
            track["trackType"].replace("_", " ").partition(" ")[0],
            _MOISESDB_STEMS.get(stem["stemName"], str(stem["stemName"])),
        )
        for stem in record["stems"]
        for track in stem["tracks"]
    }
    title = " - ".join(record[key] for key in ("artist", "song") if record.get(key))
    flags = (track.get("has_bleed") for stem in record["stems"] for track in stem["tracks"])
    return Metadata(title or None, instruments, any(str(flag).lower() in _YES for flag in flags))


def _medleydb(text: str) -> Metadata:
    """Parse MedleyDB's YAML. Its raw tracks are marked as mixes, since the stems hold them."""
    # This loader gives only text, lists and tables: no tag can fail, and no merge key multiply.
    record, instruments = yaml.load(text, yaml.BaseLoader), {}
    for stem in record["stems"].values():
        names = stem["instrument"]
        instruments[fold(stem["filename"])] = names if isinstance(names, str) else " ".join(names)
        if isinstance(raws := stem.get("raw"), dict):
            instruments |= {fold(raw["filename"]): "mix" for raw in raws.values()}
    return Metadata(None, instruments, record.get("has_bleed", "").lower() in _YES)
