"""A track's folder of pseudo-stems, how it is written, and the columns of `segments`.

The folder holds a copy of the track's file, and a file for each source but one. That one is the
mixture less the others, so the stems add up to the track however they were coded.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from datasets_catalog.audio.container import ByteRange
from datasets_catalog.audio.seeking import Seeks, TemporaryAudio, probe_seeks
from datasets_catalog.audio.volume import QUIET_DB, level_db
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.files import digest_file, read_record, write_record, write_text
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio
from datasets_catalog.labelled.sources import REST_SOURCES
from datasets_catalog.unlabeled.track import DecodedTrack

FORMAT_VERSION = 2
RECORD_FILE = "segments.json"
INDEX_FILE, INDEX_VERSION = "index.json", 1
MIXTURE = "mixture"
LEVEL = "level_db_"
_HIGHEST_STEP = 1 - 2**-15
_HEAD = {
    "segment_id": pa.string(),
    "collection": pa.string(),
    "track_id": pa.string(),
    "path": pa.string(),
    "start_s": pa.float64(),
    "duration_s": pa.float64(),
    "teacher_id": pa.string(),
    "confidence": pa.float64(),
    "stems_path": pa.string(),
}


class NotFiniteError(Exception):
    """A model gave NaN or infinity, which may be its own fault or the track's."""


class StemRecord(NamedTuple):
    """What a whole folder's record says: its segments, and the size and digests of its audio."""

    segments: Sequence[Mapping[str, Any]]
    n_bytes: int
    digests: Mapping[str, str] | None
    """Of each audio file, by its name, if the record has them."""


def segments_schema(sources: Sequence[str]) -> pa.Schema:
    """Return the columns of `segments` for a teacher with these sources."""
    return pa.schema(_HEAD | {LEVEL + source: pa.float64() for source in sources})


def sources_of(columns: Sequence[str]) -> list[str]:
    """Return the teacher's sources, from the names of the columns of `segments`."""
    return [name.removeprefix(LEVEL) for name in columns if name.startswith(LEVEL)]


def audio_sizes(folder: Path) -> dict[str, int]:
    """Return the size of each audio file in a track's folder, by name."""
    files = (e for e in os.scandir(folder) if e.name[0] != "." and not e.name.endswith(".json"))
    return {entry.name: entry.stat().st_size for entry in sorted(files, key=lambda e: e.name)}


def whole_record(folder: Path) -> StemRecord | None:
    """Read a folder's record, unless it is absent or a file that it speaks of is not whole."""
    try:
        record, sizes = read_record(folder / RECORD_FILE, FORMAT_VERSION), audio_sizes(folder)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except FormatError as error:
        if error.__cause__ is None:  # it is not damaged, but of a later release
            raise
        return None
    segments = record["segments"]
    n_files = len(segments[0]["level_db"]) if segments else len(sizes)
    is_whole = sizes == record["sizes"] if "sizes" in record else 0 < len(sizes) == n_files
    return StemRecord(segments, sum(sizes.values()), record.get("digests")) if is_whole else None


@dataclass(frozen=True)
class StemIndex:
    """What it takes to choose crops of a track, and to find them, without decoding it."""

    n_samples: int
    power: NDArray[np.float64]
    """(sources, seconds): the mean square of each source in each whole second."""
    seeks: Seeks
    """Those in the mixture. Where they will not do, it is decoded from its start."""

    def save(self, folder: Path) -> None:
        """Write it into the track's folder."""
        content = {"format_version": INDEX_VERSION, **vars(self), "power": self.power.tolist()}
        write_text(folder / INDEX_FILE, json.dumps(content))


class SecondPower:
    """A meter of each source's power in each second of a track, for `StemIndex.power`."""

    def __init__(self) -> None:
        self._energies: list[NDArray[np.float64]] = []
        self._n_samples = 0

    def add(self, stems: Audio) -> None:
        """Take in the next block of (sources, channels, samples)."""
        first_end = SAMPLE_RATE - self._n_samples % SAMPLE_RATE
        for piece in np.split(stems, range(first_end, stems.shape[-1], SAMPLE_RATE), axis=-1):
            if len(self._energies) <= self._n_samples // SAMPLE_RATE:
                self._energies.append(np.zeros(len(stems)))
            self._energies[-1] += np.vecdot(piece, piece).mean(axis=1)
            self._n_samples += piece.shape[-1]

    def result(self) -> NDArray[np.float64]:
        """Return the powers as (sources, seconds). A shorter track counts as one second."""
        n_seconds = max(1, self._n_samples // SAMPLE_RATE)
        return np.stack(self._energies[:n_seconds], axis=1) / min(self._n_samples, SAMPLE_RATE)


class StemWriter:
    """A writer of one track's pseudo-stems: `add` each segment's estimates, `save`, and close."""

    def __init__(
        self,
        track: DecodedTrack,
        sources: Sequence[str],
        container: Literal["ogg", "flac"],
        heartbeat: Callable[[], None],
    ) -> None:
        """Open a temporary file for each source but one, which is the mixture less the rest."""
        self._track, self._sources, self._heartbeat = track, sources, heartbeat
        self._rest = next((i for i, s in enumerate(sources) if s in REST_SOURCES), len(sources) - 1)
        self._held = {i: TemporaryAudio(CHANNELS) for i in range(len(sources)) if i != self._rest}
        self._segments: list[dict[str, Any]] = []
        self._encoding, self._power = Encoding(container), SecondPower()
        self._start, self._peak = 0, 0.0

    def close(self) -> None:
        """Free the temporary files that hold the estimates."""
        for audio in self._held.values():
            audio.close()

    def add(self, stems: Audio, confidence: float) -> None:
        """Hold the next segment's estimates, (sources, channels, samples), and measure them."""
        start, n_samples = self._start, stems.shape[-1]
        whole = self._track.stereo.read(start, start + n_samples)
        stems[self._rest] += whole - stems.sum(axis=0)
        stems = self._track.turned(stems, start)  # they must add up to the file as it is
        powers = np.vecdot(stems, stems).mean(axis=-1) / n_samples
        if not (np.isfinite(powers).all() and np.isfinite(confidence)):
            raise NotFiniteError
        for index, audio in self._held.items():
            audio.append(stem := stems[index])
            if self._encoding.can_clip:
                self._peak = max(self._peak, float(stem.max()), -float(stem.min()))
        self._power.add(stems)
        self._start += n_samples
        if level_db(np.vecdot(whole, whole).mean() / n_samples) >= QUIET_DB:
            levels = zip(
                self._sources, level_db(powers).astype(float).round(2).tolist(), strict=True
            )
            place = {"start": start, "n_samples": n_samples}
            self._segments.append(place | {"confidence": confidence, "level_db": dict(levels)})

    def save(self, folder: Path) -> int:
        """Complete a folder that holds the mixture, and return the size of its audio."""
        gain = float(np.float32(_HIGHEST_STEP / max(self._peak, _HIGHEST_STEP)))

        def blocks(audio: TemporaryAudio) -> Iterator[Audio]:
            """Yield a stem's audio, turned down by the gain that keeps every stem from clipping."""
            for block in audio.blocks(0, len(audio)):
                self._heartbeat()
                yield block * np.float32(gain) if gain < 1 else block

        def encode(index: int) -> None:
            """Write the file of the source with this index."""
            path = folder / f"{self._sources[index]}.{self._encoding.container}"
            write_audio(path, blocks(self._held[index]), SAMPLE_RATE, self._encoding)

        with ThreadPoolExecutor(max(1, len(self._held))) as encoders:
            list(encoders.map(encode, self._held))
        [mixture], original = folder.glob(f"{MIXTURE}.*"), self._track.original
        seeks = probe_seeks(ByteRange(mixture), original.read, len(original))
        StemIndex(len(original), self._power.result(), seeks).save(folder)
        sizes = audio_sizes(folder)
        digests = {name: digest_file(folder / name) for name in sizes}
        record = {"gain": gain, "sizes": sizes, "digests": digests, "segments": self._segments}
        write_record(folder / RECORD_FILE, record, FORMAT_VERSION)
        return sum(sizes.values())
