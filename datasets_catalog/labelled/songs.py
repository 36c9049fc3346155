"""A labelled song: which files make up each source, and how they are loaded."""

import functools
import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from datasets_catalog.audio.decoding import read_standard
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds
from datasets_catalog.base.user_text import fold
from datasets_catalog.labelled.premixes import LEFT_OUT, find_repeats, sketch
from datasets_catalog.labelled.sources import DEFAULT_SOURCES, instruments_in
from datasets_catalog.labelled.stem_names import plain_name
from datasets_catalog.labelled.stem_words import MIX

log = logging.getLogger(__name__)

_TITLE_TAGS = ("title", "name", "handler_name")
_EARLY_S: Seconds = 1.0
_END_SAMPLES = 1024
_ABRUPT_POWER = 1e-4  # -40 dB of full scale


@dataclass(frozen=True)
class Part:
    """One audio stream of one file."""

    path: Path
    stream: int | None = None
    """None for the file's default one."""


@dataclass(frozen=True)
class Song:
    """A labelled song. Each source is the sum of its parts, and is silent if it has none."""

    name: str
    parts: Mapping[str, tuple[Part, ...]]
    """By source, for every source, in the order of the sources."""
    mixture: Part | None = None
    """The mixture as released, if there is one; it need not be the exact sum of the sources."""
    doubtful: frozenset[Part] = frozenset()
    """The parts that may repeat others, as a premix does. Loading leaves out those that do."""


def stem_file_song(name: str) -> str | None:
    """Give the song in a file's name, if that is `SONG.stem.mp4` or `SONG.stem.m4a`."""
    song, *suffixes = name.rsplit(".", 2)
    return song if ".".join(suffixes).lower() in ("stem.mp4", "stem.m4a") else None


def stem_names(titles: Sequence[str], song: str) -> list[str]:
    """Reduce the titles of a song's files or streams to stems' names: "Song_Vocals" is "vocals".

    The song's name stays where it tells two of them apart, as in song 1's "vocals" and "vocals_1".
    """
    whole, song = list(map(fold, titles)), f"_{plain_name(song)}_"
    padded = (f"_{plain_name(title)}_" for title in titles)
    cut = (name.replace(song, "_", 1).strip("_") if song in name else "" for name in padded)
    names = [name or title for name, title in zip(cut, whole, strict=True)]
    return names if len(set(names)) == len(set(whole)) else whole


def stem_file_parts(path: Path) -> dict[str, Part]:
    """Give a `.stem.mp4`'s streams by the names that they carry, or else in MUSDB18's order."""
    titles = _stream_titles(path, path.stat().st_mtime_ns) if path.is_file() else []
    titles = stem_names(titles, str(stem_file_song(path.name)))
    if len(set(titles)) < 2 or not any(map(instruments_in, titles[1:])):
        titles = ["mixture", *DEFAULT_SOURCES]
    parts: dict[str, Part] = {}
    for index, title in enumerate(titles):
        kinds = instruments_in(title)
        name = "mixture" if kinds == {MIX} or not (index or kinds) else title
        parts[name if name and name not in parts else f"{name} {index}"] = Part(path, index)
    return parts


@functools.lru_cache(maxsize=4096)
def _stream_titles(path: Path, mtime_ns: int) -> list[str]:
    """Read the name of each audio stream from its tags, or from Native Instruments' `stem` box.

    `mtime_ns` is only the cache's key, so that a replaced file is read again.
    """
    try:
        with av.open(path, "r", "mp4", {"export_all": "1"}, metadata_errors="replace") as file:
            box, streams = file.metadata.get("stem", ""), [s.metadata for s in file.streams.audio]
    except av.FFmpegError:
        return []  # decoding it will say why
    tags = ([stream.get(key, "") for key in _TITLE_TAGS] for stream in streams)
    titles = [next(filter(instruments_in, texts), "") for texts in tags]
    with suppress(ValueError, LookupError, TypeError):
        if not any(titles[1:]):
            return ["mixture", *(str(stem["name"]) for stem in json.loads(box)["stems"])]
    return titles


def read_part(part: Part) -> Audio:
    """Decode (channels, samples) at 44.1 kHz. A cut file is refused: it would pass for a rest."""
    return read_standard(part.path, part.stream, whole=True)


def fit_length(audio: Audio, n_samples: int) -> Audio:
    """Cut the last axis to `n_samples`, or pad it with zeros."""
    if (missing := n_samples - audio.shape[-1]) <= 0:
        return audio[..., :n_samples]
    return np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(0, missing)])


def load_sources(song: Song) -> Audio:
    """Decode a song into (sources, channels, samples) at 44.1 kHz, without its premixes."""
    stems = np.zeros((len(song.parts), CHANNELS, 0), np.float32)
    sketches, abrupt_ends = {}, {}
    for index, parts in enumerate(song.parts.values()):
        for part in parts:
            audio = read_part(part)
            stems = fit_length(stems, max(stems.shape[-1], audio.shape[-1]))
            stems[index, :, : audio.shape[-1]] += audio
            if song.doubtful:
                sketches[part] = sketch(audio)
            if audio.size and np.square(audio[:, -_END_SAMPLES:]).mean() > _ABRUPT_POWER:
                abrupt_ends[part] = audio.shape[-1]
    if repeats := find_repeats(sketches, song.doubtful):
        for part, reason in repeats.items():
            log.warning(LEFT_OUT, printable(part.path), reason)
        kept = {s: tuple(p for p in parts if p not in repeats) for s, parts in song.parts.items()}
        return load_sources(Song(song.name, kept))
    for part, n_samples in abrupt_ends.items():
        if (early_s := (stems.shape[-1] - n_samples) / SAMPLE_RATE) > _EARLY_S:
            log.warning(
                "%s breaks off %.0f s before its song ends. That counts as a rest, so check that "
                "the file is whole.",
                printable(part.path),
                early_s,
            )
    return stems
