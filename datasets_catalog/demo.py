"""Write the demo's music: a labelled set, a stem set and a collection, all synthetic."""

import functools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from datasets_catalog.audio.synthesis import REST_SHARE, compose
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import read_record, write_record
from datasets_catalog.base.units import SAMPLE_RATE, Audio, Seconds
from datasets_catalog.labelled.sources import DEFAULT_SOURCES, source_of

RECORD_NAME = "synthetic.json"
_FORMAT_VERSION = 1
# BSSEval scores no second in which any source is silent, so test songs rest only briefly.
_TEST_REST_SHARE = 0.05
# The later tracks of the collection have two rests of each source, for a review's follow-ups.
_TRACKS_OF_ONE_VERSE = 3
_ARTISTS = ("The Sine Waves", "Nyquist Trio", "Low Pass", "Dither Club")
_ADJECTIVES = ("Amber", "Quiet", "Paper", "Northern", "Slow", "Hollow", "Bright")
_NOUNS = ("Harbour", "Lantern", "Orchard", "Meadow", "Window")
_GENRES = ("Pop", "Rock", "Electronic")
# No Ogg: its stream numbers are random, so the same music would not give the same bytes.
_COLLECTION_SUFFIXES = (".flac", ".wav", ".mp3")
_STUDIO_NAMES = {
    "drums": ("01_DrumKit.wav", "Schlagzeug.flac", "Batterie.wav"),
    "bass": ("02_BassDI.wav", "E-Bass.flac", "Basse.wav"),
    "guitar": ("03_ElecGtr1.wav", "Gitarre.flac", "Guitare.wav"),
    "piano": ("04_Piano.wav", "Klavier.flac", "Piano.wav"),
    "synth": ("05_SynthPad.wav", "Synthesizer.flac", "Nappe.wav"),
    "vocals": ("06_LeadVox.wav", "Gesang.flac", "Voix.wav"),
}


def write_demo_music(
    folder: Path,
    seed: int = 0,
    *,
    sources: Sequence[str] = DEFAULT_SOURCES,
    n_train: int = 8,
    n_test: int = 3,
    n_stem_songs: int = 4,
    n_unlabeled: int = 5,
    labelled_s: Seconds = 24.0,
    track_s: Seconds = 40.0,
) -> None:
    """Write `musdb/`, `stems/` and `unlabeled/` in `folder`, which is then whole or absent.

    Songs in `musdb/` last `labelled_s`, the others `track_s`. `synthetic.json` gives each song's
    arguments to `compose`, which returns its true sources. A second such call does nothing.
    """
    counts = {"musdb/train": n_train, "musdb/test": n_test}
    counts |= {"stems": n_stem_songs, "unlabeled": n_unlabeled}
    recipe = {"seed": seed, "sources": list(sources), "counts": counts}
    recipe |= {"labelled_s": labelled_s, "track_s": track_s}
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        record = folder / RECORD_NAME
        if record.is_file() and read_record(record, _FORMAT_VERSION).get("recipe") == recipe:
            return
        raise DataError(f"{folder} holds other files than this demo's music: move or delete it.")
    unfinished = folder.absolute().with_name(f".{folder.absolute().name}.unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    songs = {}
    parts = [part for part, count in counts.items() for _ in range(count)]
    for index, part in enumerate(parts):
        arguments: dict[str, Any] = {
            "seed": int(np.random.default_rng([seed, index]).integers(1 << 31)),
            "duration_s": labelled_s if part.startswith("musdb") else track_s,
            "rest_share": _TEST_REST_SHARE if part == "musdb/test" else REST_SHARE,
        }
        if part == "unlabeled" and index >= parts.index(part) + _TRACKS_OF_ONE_VERSE:
            arguments["n_verses"] = 2
        song, path = compose(**arguments), unfinished / part / " - ".join(_credits(index))
        if part == "unlabeled":
            path = _write_track(unfinished / part, index, song)
        elif part == "stems":
            for instrument, audio in song.items():
                _write(path / _STUDIO_NAMES[instrument][index % 3], audio)
        else:
            _write_labelled(path, song, sources)
        songs[path.relative_to(unfinished).as_posix()] = arguments
    write_record(unfinished / RECORD_NAME, {"recipe": recipe, "songs": songs}, _FORMAT_VERSION)
    unfinished.replace(folder)


def _credits(index: int) -> tuple[str, str]:
    """Make up an artist, and a title that no other index has."""
    title = f"{_ADJECTIVES[index % len(_ADJECTIVES)]} {_NOUNS[index % len(_NOUNS)]}"
    repeat = index // (len(_ADJECTIVES) * len(_NOUNS))
    return _ARTISTS[index % len(_ARTISTS)], f"{title} {repeat + 1}" if repeat else title


def _write_labelled(folder: Path, song: Mapping[str, Audio], sources: Sequence[str]) -> None:
    """Write a song in MUSDB's layout, with its instruments summed into `sources`."""
    stems = {source: np.zeros_like(song["drums"]) for source in sources}
    for instrument, audio in song.items():
        if source := source_of(instrument, sources):
            stems[source] += audio
    for name, audio in {"mixture": functools.reduce(np.add, stems.values()), **stems}.items():
        _write(folder / f"{name}.wav", audio)


def _write_track(parent: Path, index: int, song: Mapping[str, Audio]) -> Path:
    """Write a song's mixture as a tagged file of the collection, and give its path."""
    artist, title = _credits(index)
    genre = _GENRES[index % len(_GENRES)]
    suffix = _COLLECTION_SUFFIXES[index % len(_COLLECTION_SUFFIXES)]
    path = parent / genre / f"{artist} - {title}{suffix}"
    _write(path, functools.reduce(np.add, song.values()), artist=artist, title=title, genre=genre)
    return path


def _write(path: Path, audio: Audio, **tags: str) -> None:
    """Write tagged 16-bit audio, in the format that the path's suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    frames = np.empty(audio.shape[::-1], np.int16)
    for channel, samples in enumerate(audio):
        frames[:, channel] = np.rint(samples * 32768)
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, len(audio)) as file:
        for key, value in tags.items():
            setattr(file, key, value)
        # Given 16-bit stereo samples, libsndfile writes a garbled mp3.
        file.write(audio.T if path.suffix == ".mp3" else frames)


def are_demo_songs(names: Sequence[str]) -> bool:
    """Tell by their names whether songs are the demo's: a model file keeps nothing else."""
    titles = {
        f"{artist} - {a} {noun}" for artist in _ARTISTS for a in _ADJECTIVES for noun in _NOUNS
    }
    return bool(names) and all(name.rstrip("0123456789 ") in titles for name in names)


def is_demo_folder(folder: Path) -> bool:
    """Tell whether a folder is one of the three that `write_demo_music` makes."""
    return (folder.parent / RECORD_NAME).is_file()
