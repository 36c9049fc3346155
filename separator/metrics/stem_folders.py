"""Find and read folders of stems, and say which estimates answer to which references."""

import logging
from collections.abc import Collection, Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from datasets_catalog.audio.decoding import read_audio, to_stereo
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import Audio
from datasets_catalog.labelled.premixes import LEFT_OUT, find_repeats, sketch
from datasets_catalog.labelled.songs import (
    Part,
    fit_length,
    stem_file_parts,
    stem_file_song,
    stem_names,
)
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
from separator.metrics.bsseval import in_threads

log = logging.getLogger(__name__)

Stems = dict[str, list[Part]]
"""A track's stems by name. Two parts are an ambiguity, such as `bass.wav` and `bass.flac`."""
Form = tuple[int, int]
"""A number of channels, and a sample rate."""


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


def read_stems(
    stems: Stems, are_estimates: bool = False, form: Form | None = None
) -> tuple[dict[str, Audio], Form]:
    """Read the stems that add up to a track's mixture, by name, and give the form that they share.

    That must be `form`, if it is given. A mono stem goes with any number of channels.
    """
    if not (names := sorted(stems_among(stems), key=_usual_order)):
        raise DataError(f"{next(iter(stems.values()))[0].path} has no stems beside it.")
    read = dict(zip(names, in_threads(read_stem, [stems[name] for name in names]), strict=True))
    channels, rate = form or max((len(audio), rate) for audio, rate in read.values())
    for name, (audio, own_rate) in read.items():
        if own_rate != rate or len(audio) not in (1, channels):
            raise DataError(
                f"{stems[name][0].path} has {len(audio)} channel(s) at {own_rate} Hz, and another "
                f"stem of its track has {channels} at {rate} Hz: convert it first."
            )
    doubtful = set(names) - set(DEFAULT_SOURCES)
    if are_estimates:  # that of a piano, say, may be all leakage, and so pass for a premix
        doubtful = {n for n in doubtful if not instruments_in(n) or is_drums_bass_or_vocals(n)}
    if len(names) > 2 and doubtful:
        sketches = {name: sketch(to_stereo(audio)) for name, (audio, _) in read.items()}
        for name, reason in find_repeats(sketches, doubtful).items():
            log.warning(LEFT_OUT, printable(stems[name][0].path), reason)
            del read[name]
    return {name: audio for name, (audio, _) in read.items()}, (channels, rate)


def is_drums_bass_or_vocals(name: str) -> bool:
    """Tell whether a stem's name means drums, bass or vocals, or a part of one of those."""
    return source_of(name, DEFAULT_SOURCES) != "other"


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


def sum_stems(stems: Collection[Audio]) -> Audio:
    """Sum (channels, samples) stems of any lengths."""
    n_samples = max(audio.shape[-1] for audio in stems)
    return reduce(np.add, (fit_length(audio, n_samples) for audio in stems))
