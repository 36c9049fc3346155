"""The songs of the remix benchmark: which are labelled, which give excerpts, and which score."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.extraction_runs import cached
from datasets_catalog.audio.acoustic_fingerprint import track_fingerprint
from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.units import SAMPLE_RATE, Audio, Seconds
from datasets_catalog.labelled.musdb_layout import find_partial_songs, find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.stem_sets import find_stem_songs

TWO_SOURCES = ("vocals", "accompaniment")
_CORPUS_LABELLED = (
    *("Hollow Ground", "Nova-One Studio", "Eager Sails", "Black Bloc"),
    *("Ryan Cali", "Galias", "Lindy Hip", "Skelpolu"),
)
_CORPUS_VALIDATION = "Phre The Eon"
_MIR_FIRST, _MIR_VALIDATION = ("abjones_1", "amy_1", "abjones_2", "amy_2"), "amy_16"
_MIR_LABELLED = ("abjones", "amy")
_MIR_EXTRA = ("Ani", "Kenshin", "annar", "ariel", "bobon", "bug", "davidson", "fdps")
_MIR_RATE, _MIR_RMS, _MIR_TEST_S = 16_000, 0.05, 30
_MONO_KARAOKE = (
    "separator.augment.width_db=0",  # panning would teach a cue that no test clip has
    "separator.augment.independent_probability=0.9",
)


@dataclass(frozen=True)
class SongSet:
    """One data set, divided so that no song has two roles."""

    labelled: Sequence[CachedSong]
    """A point of the benchmark with n labelled songs has the first n."""
    valid: Sequence[CachedSong]
    extra: Sequence[CachedSong]
    """The songs that stand for the collection."""
    test: Sequence[CachedSong]
    settings: Sequence[str] = ()
    """Changes to the preset that the recordings need, as KEY=VALUE."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """Each test song that is not scored, and why."""


def corpus_songs(corpus: Path, sources: Sequence[str], cache: SongCache) -> SongSet:
    """Divide the corpus's training songs, and test on the other bands' songs with known stems."""
    songs = cache.load(find_songs(corpus / "musdb/train", sources))
    labelled = [s for name in _CORPUS_LABELLED for s in songs if s.name.startswith(name)]
    valid = [song for song in songs if song.name.startswith(_CORPUS_VALIDATION)]
    test = find_songs(corpus / "musdb/test", sources) + find_stem_songs(corpus / "stems", sources)
    test += find_partial_songs(corpus / "vocal-clips", sources)
    extra = [song for song in songs if song not in labelled + valid]
    bands = tuple(f"{song.name.partition(' - ')[0]} - " for song in songs)
    left_out = {s.name: "its band has a training song" for s in test if s.name.startswith(bands)}
    test = [song for song in test if song.name not in left_out]
    return SongSet(labelled, valid, extra, cache.load(test), left_out=left_out)


def mir1k_songs(wavfile: Path, folder: Path, cache: SongCache) -> SongSet:
    """Divide MIR-1K by singer, less the test songs whose backing track a training song has too."""
    written = cached(folder, lambda partial: _write_mir1k(wavfile, partial))
    songs = cache.load(find_songs(written, TWO_SOURCES))
    first = [song for name in _MIR_FIRST for song in songs if song.name == name]
    valid = [song for song in songs if song.name == _MIR_VALIDATION]
    more = [s for s in songs if _singer(s.name) in _MIR_LABELLED and s not in first + valid]
    extra = [song for song in songs if _singer(song.name) in _MIR_EXTRA]
    heard = first + valid + more + extra
    backings = SongIndex.build((song.name, song.analysis_sources()[1]) for song in heard)
    test, left_out = [], {}
    for song in (song for song in songs if song not in heard):
        if twin := backings.match_track(track_fingerprint([song.analysis_sources()[1]])):
            left_out[song.name] = f"it has the backing track of {twin}"
        else:
            test.append(song)
    return SongSet(first + more, valid, extra, test, _MONO_KARAOKE, left_out)


def _singer(song: str) -> str:
    return song.partition("_")[0]


def _write_mir1k(wavfile: Path, folder: Path) -> None:
    """Join each song's clips at 0 dB. A clip's left channel is the backing, its right the voice."""
    clips = defaultdict(list)
    for clip in sorted(wavfile.glob("*.wav")):
        clips[clip.stem.rpartition("_")[0]].append(clip)
    for song, paths in clips.items():
        pieces = [soundfile.read(path, dtype="float32")[0].T[::-1] for path in paths]
        stems = np.concatenate([_MIR_RMS * x / x.std(axis=1, keepdims=True) for x in pieces], 1)
        if _singer(song) not in _MIR_LABELLED + _MIR_EXTRA:
            stems = stems[:, : _MIR_TEST_S * _MIR_RATE]
        (folder / song).mkdir()
        for source, audio in zip(TWO_SOURCES, stems, strict=True):
            soundfile.write(folder / song / f"{source}.wav", audio, _MIR_RATE, "FLOAT")


@dataclass(frozen=True)
class _Without:
    """A song less one source, as a recording of one stem."""

    song: CachedSong
    source: int

    @property
    def n_samples(self) -> int:
        return self.song.n_samples

    def crop(self, stems: Sequence[int], start: int, n_samples: int) -> list[Audio]:
        others = [i for i in range(len(self.song.source_names)) if i != self.source]
        return [np.sum(self.song.crop(others, start, n_samples), axis=0)]


@dataclass(frozen=True)
class TruePool:
    """The D_i of a perfect miner: any part of any of `songs`, without the source of this index."""

    songs: Sequence[CachedSong]
    source: int

    def draw(self, n_samples: int, rng: np.random.Generator) -> tuple[_Without, Seconds]:
        song = self.songs[rng.integers(len(self.songs))]
        return _Without(song, self.source), rng.uniform(0, song.n_samples - n_samples) / SAMPLE_RATE
