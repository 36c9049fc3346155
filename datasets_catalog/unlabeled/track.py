"""One file of a collection as a track: its identity, and its audio in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xxhash

from datasets_catalog.audio.conditioning import Infrasound, hop_correlation, inverted_hops, upright
from datasets_catalog.audio.container import TRUNCATED, Demuxer
from datasets_catalog.audio.decoding import AudioReader, reblock, resample_blocks
from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.volume import HOP_S, Series, hop_power, hop_starts
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import digest_file
from datasets_catalog.base.units import ANALYSIS_RATE, CHANNELS, SAMPLE_RATE, Audio, Seconds

_BLOCK_HOPS = 80  # whole hops in whole samples
_BLOCK_SAMPLES = round(_BLOCK_HOPS * HOP_S * SAMPLE_RATE)
_MAX_TAG_CHARACTERS = 500
_PACKETS_PER_HEARTBEAT = 1000
_MAX_DIGESTED_BYTES = 1 << 28
_TOO_LONG = "it is longer than extraction.max_track_s ({:g} s)"


@dataclass(frozen=True)
class Identity:
    """A track's id, form and tags: what can be known of a file without decoding it."""

    track_id: str
    sample_rate: int
    channels: int
    artist: str | None
    title: str | None
    genre: str | None


def identify(path: Path, max_track_s: Seconds, heartbeat: Callable[[], None]) -> Identity:
    """Read a file's tags, and hash its coded audio into an id that its name and tags do not enter.

    A file that is truncated or too long is refused. Packets are counted, as a header can be wrong.
    """
    with AudioReader(path) as reader:
        tags = [reader.tags.get(key, "").strip() for key in ("artist", "title", "genre")]
    hasher = xxhash.xxh3_64(f"{reader.sample_rate} {reader.channels}".encode())
    demuxer, total_s, tick_s = Demuxer(path), 0.0, 0.0
    for number, packet in enumerate(demuxer.packets()):
        if packet.size:
            hasher.update(memoryview(packet))
        # An empty packet ends a link, and the next link may have another time base.
        tick_s = packet.size and (tick_s or float(packet.time_base or 1))
        if (total_s := total_s + (packet.duration or 0) * tick_s) > max_track_s + 1e-6:
            raise AudioError(path, _TOO_LONG.format(max_track_s))
        if number % _PACKETS_PER_HEARTBEAT == 0:
            heartbeat()
    if demuxer.ending == "truncated":
        raise AudioError(path, TRUNCATED)
    kept = (tag[:_MAX_TAG_CHARACTERS] or None for tag in tags)
    return Identity(hasher.hexdigest(), reader.sample_rate, reader.channels, *kept)


def id_of_bytes(path: Path) -> str | None:
    """Hash a file that has no audio into an id; None if it is empty, huge or unreadable."""
    try:
        return digest_file(path)[:16] if 0 < path.stat().st_size <= _MAX_DIGESTED_BYTES else None
    except OSError:
        return None


def decode_file(path: Path, max_track_s: Seconds, heartbeat: Callable[[], None]) -> Iterator[Audio]:
    """Yield a file as blocks of 44.1 kHz stereo. Refuse one that is too long or mostly damaged."""
    n_samples = 0
    with AudioReader(path) as reader:
        for block in reader.standard_blocks():
            heartbeat()
            if (n_samples := n_samples + block.shape[-1]) > max_track_s * SAMPLE_RATE:
                raise AudioError(path, _TOO_LONG.format(max_track_s))
            yield block
    if 2 * reader.damaged_packets > reader.n_packets:
        raise AudioError(path, "most of it cannot be decoded: it is damaged or encrypted")


class DecodedTrack:
    """A decoded track and its levels. The audio is in temporary files, which `close` frees."""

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
        """Store blocks of 44.1 kHz stereo, measure them, and condition them if they need it."""
        infrasound, peaks = Infrasound(), [self.peak]

        def kept() -> Iterator[Audio]:
            """Yield the blocks, as they are stored and their infrasound and peaks are measured."""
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
        """Replace `stereo` with `mend(block, start)` of each of its blocks, and yield those."""
        before, self.stereo = self.stereo, TemporaryAudio(CHANNELS)
        for start in range(0, len(before), _BLOCK_SAMPLES):
            self.stereo.append(block := mend(before.read(start, start + _BLOCK_SAMPLES), start))
            yield block
        if before is not self.original:
            before.close()

    def _measure(self, blocks: Iterable[Audio]) -> Series:
        """Set `mono` and `power` from `blocks`, and give the channels' correlation in each hop."""
        powers, correlations = [self.power[:0]], [self.power[:0]]

        def means() -> Iterator[Audio]:
            """Yield each block in mono, as its power and correlation are noted."""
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
        """Convert (..., 2, samples) between the polarities of `original` and of `stereo`.

        The audio begins at the sample `start` of the track.
        """
        if not self._inverted.any():
            return audio
        n_blocks, lead = divmod(start, _BLOCK_SAMPLES)
        padded = np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(lead, 0)])
        return upright(padded, self._inverted[n_blocks * _BLOCK_HOPS :])[..., lead:]

    def mono_blocks(self, heartbeat: Callable[[], None]) -> Iterator[Audio]:
        """Yield the mono signal as blocks of (samples,) at 16 kHz."""
        for block in self.mono.blocks(0, len(self.mono)):
            heartbeat()
            yield block[0]
