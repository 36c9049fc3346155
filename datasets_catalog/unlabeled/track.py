"""A collection's file as audio that can be read at any place, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import xxhash

from datasets_catalog.audio.conditioning import Infrasound, hop_correlation, inverted_hops, upright
from datasets_catalog.audio.container import audio_stream, find_links
from datasets_catalog.audio.decoding import AudioReader, reblock, resample_blocks
from datasets_catalog.audio.temporary import TemporaryAudio
from datasets_catalog.audio.truncation import TRUNCATED, is_truncated
from datasets_catalog.audio.volume import HOP_S, Series, hop_power, hop_starts
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import digest_file
from datasets_catalog.base.units import (
    ANALYSIS_RATE,
    CHANNELS,
    SAMPLE_RATE,
    Audio,
    Seconds,
    to_samples,
)
from datasets_catalog.unlabeled.scan import FoundFile

_BLOCK_HOPS = 80  # whole hops in whole samples
_BLOCK_SAMPLES = to_samples(_BLOCK_HOPS * HOP_S)


def decode(file: FoundFile, max_track_s: Seconds, heartbeat: Callable[[], None]) -> Iterator[Audio]:
    """The file from its start, as blocks of 44.1 kHz stereo."""
    with file.local_copy(heartbeat) as path:
        yield from decode_file(path, max_track_s, heartbeat)


def decode_file(path: Path, max_track_s: Seconds, heartbeat: Callable[[], None]) -> Iterator[Audio]:
    n_samples = 0
    with AudioReader(path) as reader:
        for block in reader.standard_blocks():
            heartbeat()
            n_samples += block.shape[-1]
            if n_samples > to_samples(max_track_s):
                raise AudioError(path, too_long(max_track_s))
            yield block
    if 2 * reader.damaged_packets > reader.n_packets:
        raise AudioError(path, "most of it cannot be decoded: it is damaged or encrypted")


class DecodedTrack:
    """A track in temporary files. Close it to free them."""

    def __init__(self) -> None:
        self.original = TemporaryAudio(CHANNELS)
        """At 44.1 kHz, as it was decoded."""
        self.stereo = self.original
        """As a model should hear it: without infrasound, and an inverted channel turned back."""
        self.mono = TemporaryAudio(1)
        """The mean of `stereo`, at 16 kHz."""
        self.power: Series = np.zeros(0, np.float32)
        """The mean square of `stereo` in each hop of 64 ms."""
        self.peak: Series = np.zeros(0, np.float32)
        """The largest sample in each hop."""
        self._inverted = np.zeros(0, bool)

    def close(self) -> None:
        for audio in (self.original, self.stereo, self.mono):
            audio.close()

    def fill(self, blocks: Iterable[Audio]) -> None:
        infrasound, peaks = Infrasound(), [self.peak]

        def kept() -> Iterator[Audio]:
            for block in reblock(blocks, _BLOCK_SAMPLES):
                self.original.append(block)
                infrasound.add(block)
                starts = hop_starts(block.shape[-1], SAMPLE_RATE)
                peaks.append(np.maximum.reduceat(np.abs(block), starts, axis=-1).max(axis=0))
                yield block

        correlation = self._measure(kept())
        self.peak = np.concatenate(peaks)
        # Only the whole track tells of these two, and few tracks need a further pass.
        if infrasound.is_notable():
            correlation = self._measure(self._mended(infrasound.removed))
        self._inverted = inverted_hops(correlation)
        if self._inverted.any():
            self._measure(self._mended(self.turned))

    def _mended(self, mend: Callable[[Audio, int], Audio]) -> Iterator[Audio]:
        """Replace `stereo`, block by block."""
        before, self.stereo = self.stereo, TemporaryAudio(CHANNELS)
        for start in range(0, len(before), _BLOCK_SAMPLES):
            self.stereo.append(block := mend(before.read(start, start + _BLOCK_SAMPLES), start))
            yield block
        if before is not self.original:
            before.close()

    def _measure(self, blocks: Iterable[Audio]) -> Series:
        """Make `mono` and `power` those of `blocks`. Give the channels' correlation in each hop."""
        powers, correlations = [self.power[:0]], [self.power[:0]]

        def means() -> Iterator[Audio]:
            for block in blocks:
                powers.append(power := hop_power(block, SAMPLE_RATE).mean(axis=0))
                correlations.append(hop_correlation(block, power=power))
                yield ((block[0] + block[1]) * np.float32(0.5))[None]

        if len(self.mono):
            self.mono.close()
            self.mono = TemporaryAudio(1)
        for block in resample_blocks(means(), SAMPLE_RATE, ANALYSIS_RATE):
            self.mono.append(block)
        self.power = np.concatenate(powers)
        return np.concatenate(correlations)

    def turned(self, audio: Audio, start: int) -> Audio:
        """(..., 2, samples) from `start` on, from the polarity of `original` to that of `stereo`.

        It is its own inverse.
        """
        if not self._inverted.any():
            return audio
        n_blocks, lead = divmod(start, _BLOCK_SAMPLES)
        padded = np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(lead, 0)])
        return upright(padded, self._inverted[n_blocks * _BLOCK_HOPS :])[..., lead:]

    def mono_blocks(self, heartbeat: Callable[[], None]) -> Iterator[Audio]:
        """(samples,) at 16 kHz."""
        for block in self.mono.blocks(0, len(self.mono)):
            heartbeat()
            yield block[0]


_TAGS = ("artist", "title", "genre")
_MAX_TAG_CHARACTERS = 500
_PACKETS_PER_HEARTBEAT = 1000
_MAX_DIGESTED_BYTES = 1 << 28


def too_long(limit_s: Seconds) -> str:
    return f"it is longer than extraction.max_track_s ({limit_s:g} s)"


@dataclass(frozen=True)
class Identity:
    """What can be known of a file without decoding it."""

    track_id: str
    sample_rate: int
    channels: int
    artist: str | None
    title: str | None
    genre: str | None


def identify(path: Path, max_track_s: Seconds, heartbeat: Callable[[], None]) -> Identity:
    with AudioReader(path) as reader:
        tags = [_clean(reader.tags.get(key, "")) for key in _TAGS]
    form = f"{reader.first_form.sample_rate} {len(reader.first_form.channel_names)}"
    track_id = _digest_packets(path, form, max_track_s, heartbeat)
    return Identity(track_id, reader.sample_rate, reader.channels, *tags)


def id_of_bytes(path: Path) -> str | None:
    """The id of a file that has no audio to digest, unless it is empty, huge or unreadable."""
    try:
        return digest_file(path)[:16] if 0 < path.stat().st_size <= _MAX_DIGESTED_BYTES else None
    except OSError:
        return None


def _clean(tag: str) -> str | None:
    return tag.strip()[:_MAX_TAG_CHARACTERS] or None


def _digest_packets(
    path: Path, form: str, max_track_s: Seconds, heartbeat: Callable[[], None]
) -> str:
    hasher, total_s, links = xxhash.xxh3_64(form.encode()), 0.0, find_links(path)
    for link in links:
        with ExitStack() as stack:
            try:
                container = stack.enter_context(link.open())
                stream = audio_stream(container, None, path)
            except AudioError:
                if link is links[-1]:
                    raise
                continue  # as decoding passes over a broken link within a chain
            tick_s, ticks, last = float(stream.time_base or 1), 0, None
            try:
                for number, packet in enumerate(container.demux(stream)):
                    if packet.size:
                        hasher.update(memoryview(packet))
                        last = packet
                    # Packets are counted, since a header can be wrong in either direction.
                    ticks += packet.duration or 0
                    if total_s + ticks * tick_s > max_track_s:
                        raise AudioError(path, too_long(max_track_s))
                    if number % _PACKETS_PER_HEARTBEAT == 0:
                        heartbeat()
            except av.FFmpegError as error:
                raise AudioError(path, f"it is damaged ({error.strerror})") from error
            if link is links[-1] and last and is_truncated(path, last, ticks):
                raise AudioError(path, TRUNCATED)
            total_s += ticks * tick_s
    return hasher.hexdigest()
