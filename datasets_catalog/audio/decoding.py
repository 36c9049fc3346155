"""Decode audio files, and bring audio to one rate and layout."""

import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

import av
import numpy as np
import soxr

from datasets_catalog.audio.container import TRUNCATED, ByteRange, Demuxer, as_audio_error
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds

log = logging.getLogger(__name__)
File = TypeVar("File")

_BLOCK_SAMPLES = 1 << 16
_RATES_HZ = range(1_000, 3_072_001)
_PROTECTED_CODEC_TAGS = ("drms", "enca", "aavd")
_MAX_MENDED_SHARE = 0.01
_HIGHEST_PEAK = 32.0  # 30 dB over full scale, which no mix reaches
_FILES_PROBED = 200


class AudioReader:
    """One audio stream of a file, decoded once from its start. Use it as a context manager.

    Headers and seeks are not exact in every format, so the only length to trust is the count of
    the samples that `blocks` yields. `sample_rate` and `channels` are those of the first frame.

    Args:
        stream: Its index among the audio streams; None for the default one.
        whole: Raise, after the last block, if the file has lost its end or a piece within.
            Otherwise that is a warning.
    """

    def __init__(
        self, path: Path | ByteRange, stream: int | None = None, *, whole: bool = False
    ) -> None:
        """Open the stream, and decode its first frame to learn the rate and the channels."""
        self._demuxer, self._whole = Demuxer(path, stream), whole
        self.path = self._demuxer.path
        self.n_packets = self.damaged_packets = self._n_values = self._n_mended = 0
        self._has_gap = self._last_failed = False
        self._frames = self._decode()
        if (first := next(self._frames, None)) is None:
            raise AudioError(self.path, "it holds no audio that can be decoded")
        self._first, self.sample_rate = first, first.sample_rate
        self.channel_names = tuple(channel.name for channel in first.layout.channels)
        self.channels = len(self.channel_names)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._frames.close()

    @cached_property
    def claimed_duration_s(self) -> Seconds | None:
        """The duration by the file's headers, which may be wrong."""
        return self._demuxer.claimed_duration_s()

    def blocks(self) -> Iterator[Audio]:
        """Yield the audio as (channels, samples) blocks, at the file's own rate."""
        return self._blocks_as(self.sample_rate, self.channels, may_narrow=False)

    def standard_blocks(self) -> Iterator[Audio]:
        """Yield the audio as (channels, samples) blocks of 44.1 kHz stereo."""
        return self._blocks_as(SAMPLE_RATE, CHANNELS, may_narrow=True)

    def _decode(self) -> Generator[av.AudioFrame]:
        """Yield the decoded frames. Like a player, this passes over a damaged packet."""
        has_begun = False
        for packet in self._demuxer.packets():
            if not self.n_packets:
                self._inspect(packet)
            self.n_packets += 1
            try:
                frames = packet.decode()
            except av.FFmpegError:
                self.damaged_packets, self._last_failed = self.damaged_packets + 1, True
                continue
            if self._last_failed and packet.size:
                self._has_gap, self._last_failed = self._has_gap or has_begun, False
            has_begun = True
            yield from frames

    def _inspect(self, first: av.Packet) -> None:
        """Take the tags and the codec from the first packet, and refuse copy-protected audio."""
        stream, codec = first.stream, first.stream.codec_context
        is_protected = self.path.suffix.lower() == ".m4p" or first.has_sidedata("encryption_info")
        with suppress(UnicodeDecodeError):  # WAV's codec tags are numbers
            is_protected |= codec is None or codec.codec_tag in _PROTECTED_CODEC_TAGS
        if is_protected:
            raise AudioError(self.path, "it is copy-protected, or its codec is unknown")
        self.tags = {k.lower(): v for k, v in (stream.metadata | stream.container.metadata).items()}
        self._is_lossless, self._is_mp3 = codec.codec.lossless, codec.name.startswith("mp3")

    def _blocks_as(self, rate: int, channels: int, may_narrow: bool) -> Iterator[Audio]:
        """Yield blocks at this rate and channel count, even if the file's own change midway."""
        frames = itertools.chain([self._first], self._frames)
        for (_, layout, own_rate), run in itertools.groupby(frames, _form):
            if own_rate not in _RATES_HZ:
                raise AudioError(self.path, f"its sample rate of {own_rate} Hz is not credible")
            run = itertools.chain([first := next(run)], run)
            names = [channel.name for channel in first.layout.channels]
            blocks = (_with_channels(self._mended(b), names, channels) for b in frame_blocks(run))
            is_narrowed = not may_narrow and (own_rate > rate or len(names) > channels)
            n_samples = 0
            with as_audio_error(self.path):
                for block in resample_blocks(blocks, own_rate, rate):
                    n_samples += block.shape[-1]
                    if is_narrowed and n_samples > rate / 2:  # damage can feign a brief change
                        reason = f"it changes to {layout} at {own_rate} Hz midway"
                        raise AudioError(self.path, f"{reason}: convert all of it to that")
                    yield block
        self._report()

    def _mended(self, block: Audio) -> Audio:
        """Interpolate across NaN and infinite samples, and refuse those far over full scale."""
        self._n_values += block.size
        if block.min(initial=0) >= -_HIGHEST_PEAK and block.max(initial=0) <= _HIGHEST_PEAK:
            return block
        sizes = np.abs(block[finite := np.isfinite(block)])
        # A lossy codec's damaged packet can be as loud as it likes, but it is soon over.
        if (sizes > _HIGHEST_PEAK).sum() > (0 if self._is_lossless else _BLOCK_SAMPLES / 4):
            raise AudioError(
                self.path,
                f"its samples reach {sizes.max():.3g} times full scale: it is damaged, or they "
                "were saved on the scale of integers and must be divided, as by 32768",
            )
        self._n_mended += block.size - len(sizes)
        mended, places = np.zeros_like(block), np.arange(block.shape[-1])
        for channel, good in enumerate(finite):
            if good.any():
                mended[channel] = np.interp(places, places[good], block[channel, good])
        return mended

    def _report(self) -> None:
        """Raise or warn about what was wrong with the file, once all of it has been decoded."""
        name = printable(self.path)
        # What ends an mp3 and does not decode is most often a tag.
        is_cut = self._demuxer.ending != "whole" or (self._last_failed and not self._is_mp3)
        if (share := self._n_mended / max(1, self._n_values)) > _MAX_MENDED_SHARE:
            raise AudioError(self.path, f"{share:.0%} of its samples are not finite")
        if self._whole and (is_cut or self._has_gap):
            gap = "it is damaged, and has lost sound within"
            raise AudioError(self.path, TRUNCATED if is_cut else gap)
        if self._n_mended:
            log.warning("%s: %d NaN or infinite sample(s) were mended.", name, self._n_mended)
        if self._has_gap:
            log.warning("%s: %d damaged packet(s) were passed over.", name, self.damaged_packets)
        if is_cut:
            log.warning("%s seems truncated: only the audio that it still holds is used.", name)


def _form(frame: av.AudioFrame) -> tuple[str, str, int]:
    """Give a frame's sample format, channel layout and rate."""
    return frame.format.name, frame.layout.name, frame.sample_rate


def frame_blocks(frames: Iterable[av.AudioFrame]) -> Iterator[Audio]:
    """Turn frames of one form into long (channels, samples) blocks.

    They are joined first, since converting each short frame costs as much as decoding it.
    """
    queue, converter = av.AudioFifo(), None
    for frame in itertools.chain(frames, [None]):
        if frame:
            frame.pts = None  # samples are counted, whatever their timestamps say
            queue.write(frame)
        if (not frame or queue.samples >= _BLOCK_SAMPLES) and (joined := queue.read()):
            # PyAV cannot give many channels as planes. mp3, AAC and Vorbis need no copy.
            planar = (channels := joined.layout.nb_channels) <= CHANNELS
            converter = converter or av.AudioResampler("fltp" if planar else "flt")
            [samples] = (each.to_ndarray() for each in converter.resample(joined))
            yield np.ascontiguousarray(samples if planar else samples.reshape(-1, channels).T, "f")


def _with_channels(audio: Audio, names: Sequence[str], channels: int) -> Audio:
    """Mix audio whose channels have these names down or up to that many channels."""
    if len(names) == channels:
        return audio
    stereo = to_stereo(audio, names)
    if channels < CHANNELS:
        return stereo.mean(axis=0, keepdims=True)
    return np.pad(stereo, ((0, channels - CHANNELS), (0, 0))) if channels > CHANNELS else stereo


def read_audio(path: Path, stream: int | None = None, *, whole: bool = False) -> tuple[Audio, int]:
    """Decode a file as (channels, samples), and give its sample rate. See `AudioReader`."""
    with AudioReader(path, stream, whole=whole) as reader:
        return np.concatenate(list(reader.blocks()), axis=-1), reader.sample_rate


def read_standard(path: Path, stream: int | None = None, *, whole: bool = False) -> Audio:
    """Decode a file as (channels, samples) of 44.1 kHz stereo. See `AudioReader`."""
    with AudioReader(path, stream, whole=whole) as reader:
        return np.concatenate(list(reader.standard_blocks()), axis=-1)


def estimated_duration_s(
    files: Sequence[File], local_copy: Callable[[File], AbstractContextManager[Path]]
) -> Seconds:
    """Estimate how long many files last in all, from the headers of a sample of them."""
    sample, total_s = files[:: len(files) // _FILES_PROBED + 1], 0.0
    for file in sample:
        with suppress(AudioError), local_copy(file) as path:
            total_s += Demuxer(path).claimed_duration_s() or 0
    return total_s * len(files) / max(1, len(sample))


def to_stereo(audio: Audio, channel_names: Sequence[str] = ()) -> Audio:
    """Double a mono signal, or mix more channels down by their FFmpeg names (FL, BR, LFE, ...).

    A channel that is neither left nor right goes to both sides. That includes the LFE, which a
    broadcast downmix drops: it may hold the bass.
    """
    channels = audio.shape[-2]
    if channels <= CHANNELS:
        return audio if channels == CHANNELS else np.repeat(audio, CHANNELS, axis=-2)
    matrix = np.full((CHANNELS, channels), np.sqrt(0.5), dtype=np.float32)
    for index, name in enumerate(channel_names):
        if name in ("FL", "FR"):
            matrix[:, index] = (name == "FL", name == "FR")
        elif name.endswith(("L", "R")):
            matrix[:, index] *= (name.endswith("L"), name.endswith("R"))
    return matrix @ audio


def resample(audio: Audio, from_hz: int, to_hz: int) -> Audio:
    """Resample (..., samples) from one rate to another."""
    if from_hz == to_hz:
        return audio
    rows = soxr.resample(audio.reshape(-1, audio.shape[-1]).T, from_hz, to_hz).T
    return np.ascontiguousarray(rows).reshape(*audio.shape[:-1], rows.shape[-1])


def resample_blocks(blocks: Iterable[Audio], from_hz: int, to_hz: int) -> Iterator[Audio]:
    """Resample a stream of (channels, samples) blocks, as `resample` would their whole."""
    if from_hz == to_hz:
        yield from blocks
        return
    stream = None
    for block in blocks:
        stream = stream or soxr.ResampleStream(from_hz, to_hz, len(block))
        yield stream.resample_chunk(np.ascontiguousarray(block.T)).T
    if stream is not None:
        yield stream.resample_chunk(np.zeros((0, len(block)), np.float32), last=True).T


def reblock(blocks: Iterable[Audio], n_samples: int = _BLOCK_SAMPLES) -> Iterator[Audio]:
    """Cut a stream into blocks of `n_samples`. The last may be shorter, and none is empty."""
    held: list[Audio] = []
    n_held = 0
    for block in blocks:
        while n_held + block.shape[-1] >= n_samples:
            cut = n_samples - n_held
            yield np.concatenate([*held, block[..., :cut]], axis=-1) if held else block[..., :cut]
            block, held, n_held = block[..., cut:], [], 0
        if block.shape[-1]:
            held.append(block)
        n_held += block.shape[-1]
    if n_held:
        yield np.concatenate(held, axis=-1)
