"""Random access to one track's pseudo-stems."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from datasets_catalog.audio.container import ByteRange, RangeFile
from datasets_catalog.audio.decoding import AudioReader, reblock
from datasets_catalog.audio.seeking import Seeks, TemporaryAudio, probe_seeks, read_stretch
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.base.files import check_format
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio
from datasets_catalog.catalog.pseudo_stems import (
    INDEX_FILE,
    INDEX_VERSION,
    MIXTURE,
    RECORD_FILE,
    SecondPower,
    StemIndex,
)

_BLOCK_SAMPLES = 10 * SAMPLE_RATE


class StoredStems:
    """A reader of one track's pseudo-stems. It holds no open file and no audio, and pickles.

    Args:
        folder: The track's folder; with `files`, only what errors call it.
        sources: The teacher's.
        files: The folder's files by name, where they are byte ranges of an archive.
    """

    def __init__(
        self, folder: Path, sources: Sequence[str], files: Mapping[str, ByteRange] | None = None
    ) -> None:
        self.folder, self.sources, self._archived = folder, tuple(sources), files
        self._unsaved: StemIndex | None = None

    @property
    def index(self) -> StemIndex:
        """The track's `StemIndex`. A folder that has none is decoded once, and gets one."""
        if self._unsaved:
            return self._unsaved
        if record := self._json(INDEX_FILE):
            check_format(self.folder / INDEX_FILE, record.get("format_version"), INDEX_VERSION)
            return StemIndex(record["n_samples"], np.array(record["power"]), record["seeks"])
        self._unsaved = index = self._measure()
        if self._archived is None:
            with suppress(OSError):  # a reader may have no right to write
                index.save(self.folder)
                self._unsaved = None
        return index

    def read(
        self, start: int, n_samples: int, sources: Sequence[str] | None = None, exact: bool = True
    ) -> dict[str, Audio]:
        """Read (channels, n_samples) of these sources, or of all, at 44.1 kHz and their level.

        With `exact` false, a seek in the mixture that is only nearly exact will do.
        """
        wanted = self.sources if sources is None else sources
        mixture, stored = self._audio_files
        needs_rest = not all(source in stored for source in wanted)
        try:
            names = stored if needs_rest else wanted
            audio = {name: read_stretch(stored[name], start, n_samples) for name in names}
            if needs_rest:
                seeks = self._seeks == "exact" or (self._seeks == "close" and not exact)
                read = read_stretch if seeks else _read_from_start
                audio[MIXTURE] = read(mixture, start, n_samples)
        except AudioError as error:
            raise self._damaged() from error
        stems = self._true_stems(audio, n_samples)
        return {source: stems[source] for source in wanted}

    def spans(self, spans: Sequence[tuple[int, int]]) -> Iterator[dict[str, Audio]]:
        """Yield what `read` gives for each (start, n_samples). They ascend, and do not overlap."""
        if self._seeks == "exact":
            yield from (self.read(*span) for span in spans)
            return
        held, place = np.zeros((len(self.sources), CHANNELS, 0), np.float32), 0
        blocks = (np.stack(list(stems.values())) for stems in self.blocks())
        for start, n_samples in spans:
            while place + held.shape[-1] < start + n_samples:
                if (block := next(blocks, None)) is None:
                    raise self._damaged()
                n_past = min(start - place, held.shape[-1])
                held, place = np.concatenate([held[..., n_past:], block], axis=-1), place + n_past
            yield dict(zip(self.sources, held[..., start - place :][..., :n_samples], strict=True))

    def blocks(self) -> Iterator[dict[str, Audio]]:
        """Yield the whole track's stems by source, a few seconds at a time."""
        return (stems for stems, _ in self._blocks_with_mixture())

    def _blocks_with_mixture(self) -> Iterator[tuple[dict[str, Audio], Audio]]:
        """Yield the stems and the mixture of each block of the track."""
        mixture, stored = self._audio_files
        try:
            with AudioReader(mixture) as reader:
                for number, block in enumerate(reblock(reader.standard_blocks(), _BLOCK_SAMPLES)):
                    span = number * _BLOCK_SAMPLES, block.shape[-1]
                    audio = {name: read_stretch(link, *span) for name, link in stored.items()}
                    yield self._true_stems(audio | {MIXTURE: block}, span[1]), block
        except AudioError as error:
            raise self._damaged() from error

    def _true_stems(self, decoded: Mapping[str, Audio], n_samples: int) -> dict[str, Audio]:
        """Undo the gain, and add the source that has no file if the mixture is among `decoded`."""
        if any(audio.shape != (CHANNELS, n_samples) for audio in decoded.values()):
            raise self._damaged()
        stems = {name: audio for name, audio in decoded.items() if name != MIXTURE}
        if self._gain != 1:
            stems = {name: audio * np.float32(1 / self._gain) for name, audio in stems.items()}
        if MIXTURE in decoded:
            rest = decoded[MIXTURE].copy()
            for audio in stems.values():
                rest -= audio
            return {source: stems.get(source, rest) for source in self.sources}
        return stems

    def _measure(self) -> StemIndex:
        """Decode the whole track, to make the index that its folder lacks."""
        power = SecondPower()
        with closing(TemporaryAudio(CHANNELS)) as mixture:
            for stems, block in self._blocks_with_mixture():
                power.add(np.stack(list(stems.values())))
                mixture.append(block)
            seeks = probe_seeks(self._audio_files[0], mixture.read, len(mixture))
            return StemIndex(len(mixture), power.result(), seeks)

    @cached_property
    def _seeks(self) -> Seeks:
        """How well seeking works in the mixture's file."""
        return self.index.seeks

    @cached_property
    def _gain(self) -> float:
        """The factor that the stems were stored with, so that none would clip."""
        if not (record := self._json(RECORD_FILE)):
            raise self._damaged()
        return float(record.get("gain", 1.0))

    @cached_property
    def _audio_files(self) -> tuple[ByteRange, dict[str, ByteRange]]:
        """The mixture's file, and that of each source that has one."""
        names = self._archived or [path.name for path in self.folder.glob("*.*")]
        files = {PurePath(n).stem: self._link(n) for n in names if not n.endswith(".json")}
        stored = {source: files[source] for source in self.sources if source in files}
        if MIXTURE not in files or len(stored) != len(self.sources) - 1:
            raise self._damaged()
        return files[MIXTURE], stored

    def _link(self, name: str) -> ByteRange:
        """Locate one of the folder's files, on disk or in an archive."""
        return (self._archived or {}).get(name) or ByteRange(self.folder / name)

    def _json(self, name: str) -> dict[str, Any] | None:
        """Read one of the folder's JSON files, if it is there and whole."""
        try:
            with RangeFile(self._link(name)) as file:
                return dict(json.loads(file.readall()))
        except (OSError, ValueError):
            return None

    def _damaged(self) -> DataError:
        """Make the error that tells the user of missing or damaged pseudo-stems."""
        way_out = "`tacet verify`" + ("" if self._archived else ", and then `tacet label`")
        return DataError(
            f"The pseudo-stems in {self.folder} are missing or damaged: run {way_out}."
        )


def _read_from_start(link: ByteRange, start: int, n_samples: int) -> Audio:
    """Read a stretch of a file in which seeks are not exact, by decoding all before it."""
    pieces, place = [np.zeros((CHANNELS, 0), np.float32)], 0
    with AudioReader(link) as reader:
        for block in reader.standard_blocks():
            if place + block.shape[-1] > start:
                pieces.append(block[:, max(0, start - place) :])
            if (place := place + block.shape[-1]) >= start + n_samples:
                break
    return np.concatenate(pieces, axis=-1)[:, :n_samples]
