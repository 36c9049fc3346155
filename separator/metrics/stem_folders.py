"""Find and read folders of stems, and say which estimates answer to which references."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from datasets_catalog.audio.decoding import read_audio, to_stereo
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import Audio
from datasets_catalog.labelled.premixes import find_repeats, sketch
from datasets_catalog.labelled.songs import Part, stem_file_parts, stem_file_song, stem_names
from datasets_catalog.labelled.sources import (
    DEFAULT_SOURCES,
    instruments_in,
    matching_sources,
    rest_of,
    source_of,
    standard_names,
    stems_among,
)
from separator.inference.stem_files import read_origin

log = logging.getLogger(__name__)

Stems = dict[str, list[Part]]
"""A track's stems by name. Two parts are an ambiguity, such as `bass.wav` and `bass.flac`."""


def find_stem_sets(root: Path) -> dict[Path, Stems]:
    """Find each track's stems at any depth, by its folder or its `.stem.mp4` less the suffix."""
    if not root.is_dir():
        raise DataError(f"There is no folder {root}: check the path.")
    try:
        files = find_audio_files(root.resolve())
    except OSError as error:
        raise DataError(f"Cannot list {error.filename}: {error.strerror}.") from error
    if not files:
        raise DataError(f"{root} has no stems: expected TRACK/SOURCE.wav or TRACK.stem.mp4.")
    tracks: dict[Path, Stems] = {}
    folders: dict[Path, list[Path]] = {}
    for file in files:
        if song := stem_file_song(file.name):
            tracks[file.parent / song] = {k: [v] for k, v in stem_file_parts(file).items()}
        else:
            folders.setdefault(file.parent, []).append(file)
    for folder, own in folders.items():
        tracks[folder] = {}
        for file, name in zip(own, stem_names([f.stem for f in own], folder.name), strict=True):
            tracks[folder].setdefault(name, []).append(Part(file))
    return dict(sorted(tracks.items()))


def source_names(stems: Stems, are_estimates: bool = False) -> list[str]:
    """Name the stems that add up to a track's mixture, listening to unusual ones for premixes.

    An estimate of an instrument such as the piano always stays, as it may be all leakage.
    """
    names = stems_among(stems)
    doubtful = set(names) - set(DEFAULT_SOURCES)
    if are_estimates:
        doubtful -= {
            n for n in names if instruments_in(n) and source_of(n, DEFAULT_SOURCES) == "other"
        }
    if len(names) > 2 and doubtful:
        sketches = {name: sketch(to_stereo(read_stem(stems[name])[0])) for name in names}
        for name, reason in find_repeats(sketches, doubtful).items():
            path = printable(stems[name][0].path)
            log.warning("%s is left out: by its sound it is %s.", path, reason)
            names.remove(name)
    return sorted(names, key=_usual_order)


def match_stems(
    references: Sequence[str], estimates: Sequence[str]
) -> dict[str, tuple[list[str], list[str]]]:
    """Give each source that both sides have, with the references and estimates that sum to it.

    What only one side tells apart is scored within the rest, under the coarser side's name for it.
    """
    sides = references, estimates
    rest = next(filter(None, map(rest_of, sorted((estimates, references), key=len))), None)
    candidates = {*standard_names(references), *standard_names(estimates), *DEFAULT_SOURCES}
    named = [name for name in sorted(candidates) if not rest_of([name]) or f"no_{name}" == rest]
    named = [name for name in named if all(matching_sources(side, [name]) for side in sides)]
    # Where both sides have lead and backing vocals, nothing is left for `vocals`.
    named = [name for name in named if all(name in matching_sources(s, named) for s in sides)]
    if not named:
        targets = {name: ([name], [name]) for name in references if name in estimates}
    else:
        wanted = [*named, rest] if rest and rest_of(estimates) else named
        true, found = (matching_sources(side, wanted) for side in sides)
        targets = {
            name: ([references[i] for i in true[name]], [estimates[i] for i in found[name]])
            for name in sorted(true.keys() & found.keys(), key=_usual_order)
        }
    if missing := [n for n in references if not any(n in own for own, _ in targets.values())]:
        raise DataError(f"Its estimates lack {', '.join(missing)}: add a file named after each.")
    return targets


def _usual_order(name: str) -> tuple[int, str]:
    """Give a key that sorts drums, bass, other and vocals first, and other names after them."""
    return (*DEFAULT_SOURCES, name).index(name), name


def read_stem(parts: Sequence[Part]) -> tuple[Audio, int]:
    """Read (channels, samples) and the rate, undoing any gain that `tacet separate` recorded."""
    if len(parts) > 1:
        raise DataError(f"{parts[0].path} and {parts[1].path.name} are one stem: remove one.")
    path = parts[0].path
    audio, rate = read_audio(path, parts[0].stream, whole=True)
    if path.stem.lower() != "mixture" and (gain := read_origin(path.parent).get("gain", 1)) != 1:
        audio /= gain
    return audio, rate


def cut_or_pad(audio: Audio, n_samples: int) -> Audio:
    """Cut (channels, samples) to a length, or pad it with silence."""
    missing = n_samples - audio.shape[-1]
    return np.pad(audio, ((0, 0), (0, missing))) if missing > 0 else audio[:, :n_samples]
