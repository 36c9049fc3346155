"""Decode labelled songs once, into memory-mapped files."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import starmap
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.audio.conditioning import (
    STEM_MARGIN,
    audible,
    hop_correlation,
    inverted_hops,
    to_mono,
    upright,
)
from datasets_catalog.audio.decoding import resample
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.base.files import (
    digest,
    digest_file,
    printable,
    read_record,
    replacing,
    write_record,
)
from datasets_catalog.base.progress import Progress
from datasets_catalog.base.units import ANALYSIS_RATE, SAMPLE_RATE, Audio, Seconds, to_samples
from datasets_catalog.labelled.mixture_check import mixture_fault
from datasets_catalog.labelled.songs import (
    Part,
    Song,
    fit_length,
    load_sources,
    read_part,
    stem_file_song,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

FORMAT_VERSION = 1
_DECODING = 3
"""Raised when some files decode otherwise than before. Older songs are decoded again, under the
same key, so that no stage becomes stale."""
_FULL_SCALE = 32768
_UNNOTICED_SAMPLES = SAMPLE_RATE
_DECODERS = 4  # each holds a whole song in memory
_checks_told: set[Path] = set()


@dataclass(frozen=True)
class CachedSong:
    """Random access to a decoded song. Audio loads only when it is asked for."""

    song: Song
    base: Path
    n_samples: int
    steps: tuple[float, ...]
    """The size of one 16-bit step, for each source."""
    loudness: tuple[tuple[float, ...], ...]
    """The mean square of each source in each whole second."""

    @property
    def name(self) -> str:
        return self.song.name

    @property
    def source_names(self) -> tuple[str, ...]:
        return tuple(self.song.parts)

    @property
    def duration_s(self) -> Seconds:
        return self.n_samples / SAMPLE_RATE

    def source(self, index: int, start: int, n_samples: int) -> Audio:
        """Read (channels, n_samples) of one source at 44.1 kHz. Past the end it is zero."""
        return self._read(".stereo.npy", index, start, n_samples)

    def crop(self, stems: Sequence[int], start: int, n_samples: int) -> list[Audio]:
        """Read (channels, n_samples) of each of the sources with these indices."""
        return [self.source(index, start, n_samples) for index in stems]

    def analysis_source(self, index: int, start: int, n_samples: int) -> Audio:
        """Read (n_samples,) of one source, mono at 16 kHz."""
        return self._read(".mono.npy", index, start, n_samples)

    def analysis_sources(self) -> list[Audio]:
        """Read each whole source as (samples,), mono at 16 kHz."""
        n_samples = to_samples(self.duration_s, ANALYSIS_RATE)
        return [self.analysis_source(index, 0, n_samples) for index in range(len(self.steps))]

    def analysis_mixture(self) -> Audio:
        """Read the sum of the sources as (samples,), mono at 16 kHz."""
        return np.sum(self.analysis_sources(), 0)

    def sources(self) -> Audio:
        """Read the whole song as (sources, channels, samples)."""
        return np.stack([self.source(i, 0, self.n_samples) for i in range(len(self.steps))])

    def mixture(self) -> Audio:
        """Read (channels, samples) of the mixture as released, or else sum the sources."""
        if (part := self.song.mixture) is not None:
            try:
                audio = read_part(part)
                if audio.shape[-1] < self.n_samples - _UNNOTICED_SAMPLES:
                    raise AudioError(part.path, "it is shorter than its stems")
                return fit_length(audio, self.n_samples)
            except AudioError as error:
                log.warning("%s The sum of the stems is used instead.", printable(str(error)))
        return self.sources().sum(axis=0)

    def _read(self, suffix: str, index: int, start: int, n_samples: int) -> Audio:
        """Read a span of one source as floats from the cached array with this suffix."""
        piece = _mapped(self.base, suffix)[index, ..., start : start + n_samples]
        return fit_length(piece * np.float32(self.steps[index]), n_samples)


@lru_cache(maxsize=128)  # each map holds a file descriptor
def _mapped(base: Path, suffix: str) -> NDArray[np.int16]:
    """Map one of a cached song's arrays into memory."""
    return np.asarray(np.load(base.with_suffix(suffix), mmap_mode="r"))


class SongCache:
    """A folder of decoded songs, keyed by the content of their files. It is safe to delete."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._digests_path = folder / "digests.json"
        self._digests: dict[str, list[str]] = {}
        if self._digests_path.exists():
            self._digests = read_record(self._digests_path, FORMAT_VERSION)["files"]

    def fingerprint(self, songs: Sequence[Song]) -> str:
        """Digest the songs' names and stems, so that moving or touching a file changes nothing."""
        return digest([(song.name, self._key(song)) for song in songs])

    def mixtures_fingerprint(self, songs: Sequence[Song]) -> str:
        """Digest the songs' mixtures as released, which scoring reads and training does not."""
        return digest([song.mixture and self._part_key(song.mixture) for song in songs])

    def was_called(self, song: Song, name: str) -> bool:
        """Tell whether this cache has seen all the song's files under the song name `name`."""
        seen = {
            content
            for path, (_, content) in self._digests.items()
            if name in (Path(path).parent.name, stem_file_song(Path(path).name))
        }
        return seen >= {self.file_digest(p.path) for parts in song.parts.values() for p in parts}

    def _key(self, song: Song) -> str:
        """Digest a song's stems. Its files in the cache have this name."""
        streams = [
            (source, [self._part_key(part) for part in parts])
            for source, parts in song.parts.items()
        ]
        return digest([FORMAT_VERSION, streams])

    def _part_key(self, part: Part) -> tuple[object, ...]:
        """Identify an audio stream by its file's content and its number in that file."""
        return self.file_digest(part.path), part.stream or 0

    def file_digest(self, path: Path) -> str:
        """Digest a file's content, which is read again only if its size or time has changed."""
        try:
            status = path.stat()
            stamp = f"{status.st_size}:{status.st_mtime_ns}"
            if self._digests.get(str(path), [""])[0] != stamp:
                self._digests[str(path)] = [stamp, digest_file(path)]
        except OSError:
            return "unreadable"  # decoding it will say why
        return self._digests[str(path)][1]

    def load(self, songs: Sequence[Song]) -> list[CachedSong]:
        """Decode what is not cached yet. A song that cannot be read is left out, with a warning."""
        bases = [self.folder / self._key(song) for song in songs]
        self._save_digests()
        places = list(zip(songs, bases, strict=True))
        _in_threads("Decoding songs", _store, {b: s for s, b in places if not _open(s, b)})
        cached = list(filter(None, starmap(_open, places)))
        if songs and not cached:
            raise DataError(f"None of {len(songs)} labelled song(s) could be read; see above.")
        self._warn_of_mixtures(cached)
        return cached

    def _warn_of_mixtures(self, songs: Sequence[CachedSong]) -> None:
        """Warn of each song whose stems do not add up to its mixture. The answers are kept."""
        checks = {}
        for song in songs:
            if mixture := song.song.mixture:
                key = song.base.name, song.name, str(mixture.path), self._part_key(mixture)
                checks[self.folder / f"mixture-{digest(key)}.json"] = song
        if new := {path: song for path, song in checks.items() if not path.exists()}:
            self._save_digests()
            _in_threads("Checking mixtures", _check_mixture, new)
        for path in [path for path in checks if path not in _checks_told]:
            _checks_told.add(path)
            if fault := read_record(path, FORMAT_VERSION)["fault"]:
                log.warning("%s", fault)

    def _save_digests(self) -> None:
        """Store the files' digests, so that the next command need not read them again."""
        write_record(self._digests_path, {"files": self._digests}, FORMAT_VERSION)


def _in_threads(label: str, work: Callable[[T, Path], None], songs: Mapping[Path, T]) -> None:
    """Call `work(song, path)` for each of `songs`, a few at a time, and show the progress."""
    n_threads = min(_DECODERS, os.cpu_count() or 1)
    with Progress(label, len(songs)) as progress, ThreadPoolExecutor(n_threads) as pool:
        for _ in pool.map(work, songs.values(), songs):
            progress.advance()


def _open(song: Song, base: Path) -> CachedSong | None:
    """Open a song, unless the cache lacks it or holds it as it used to be decoded."""
    path = base.with_suffix(".json")
    record = read_record(path, FORMAT_VERSION) if path.exists() else {}
    if record.get("decoding", 0) < _DECODING:
        return None
    loudness = tuple(map(tuple, record["loudness"]))
    return CachedSong(song, base, record["n_samples"], tuple(record["steps"]), loudness)


def _store(song: Song, base: Path) -> None:
    """Decode a song into the cache in 16 bits, with coarser steps where it passes full scale."""
    try:
        stems = load_sources(song)
    except AudioError as error:
        log.warning("%s The song %s is left out.", printable(str(error)), song.name)
        return
    peaks = np.abs(stems).max(axis=(1, 2), initial=1.0)
    steps = 2.0 ** np.ceil(np.log2(peaks)) / _FULL_SCALE
    mono = resample(_mono(stems), SAMPLE_RATE, ANALYSIS_RATE)
    for suffix, audio in ((".stereo.npy", stems), (".mono.npy", mono)):
        stored = np.empty(audio.shape, np.int16)
        for index, step in enumerate(steps):
            stored[index] = np.rint(audio[index] / step).clip(-_FULL_SCALE, _FULL_SCALE - 1)
        with replacing(base.with_suffix(suffix)) as partial, partial.open("wb") as file:
            np.save(file, stored)
    seconds = range(0, max(1, stems.shape[-1] - SAMPLE_RATE + 1), SAMPLE_RATE)
    loudness = [[float(np.mean(s[:, t : t + SAMPLE_RATE] ** 2)) for t in seconds] for s in stems]
    record = {"n_samples": stems.shape[-1], "steps": steps.tolist(), "loudness": loudness}
    write_record(base.with_suffix(".json"), {**record, "decoding": _DECODING}, FORMAT_VERSION)


def _check_mixture(song: CachedSong, path: Path) -> None:
    """Keep at `path` what is wrong with the song's mixture, if anything."""
    assert song.song.mixture
    fault = None
    with suppress(AudioError):  # `CachedSong.mixture` tells of that, where the mixture is needed
        mixture = audible(read_part(song.song.mixture))
        fault = mixture_fault(song.song, audible(song.sources()), mixture)
    write_record(path, {"fault": fault}, FORMAT_VERSION)


def _mono(stems: Audio) -> Audio:
    """Mix each stem to mono, though a channel be inverted in the song or in that stem alone."""
    inverted = inverted_hops(hop_correlation(stems.sum(axis=0)))
    return np.stack([to_mono(upright(stem, inverted), margin=STEM_MARGIN) for stem in stems])
