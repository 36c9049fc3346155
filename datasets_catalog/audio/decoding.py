"""Decode audio files, and bring audio to one rate and layout."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Self, TypeVar

import av
import numpy as np
import soxr

from datasets_catalog.audio.frames import Form, FrameSource
from datasets_catalog.audio.truncation import TRUNCATED
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds

log = logging.getLogger(__name__)

_BLOCK_SAMPLES = 1 << 16
_MAX_MENDED_SHARE = 0.01
_HIGHEST_PEAK = 32.0  # 30 dB over full scale, which no mix reaches
_MAX_WILD_SHARE = 0.25
_STANDARD = Form(SAMPLE_RATE, ("FL", "FR"))


class AudioReader:
    """One audio stream of a file, decoded from its start.

    Headers and seeks are not exact in every format, so the only length to trust is the count of
    the samples that `blocks` yields.

    Args:
        stream: Its index among the audio streams; None for the default one.
        whole: Raise, after the last block, if the file has lost its end or a piece within.
            Otherwise that is a warning.
    """

    def __init__(self, path: Path, stream: int | None = None, *, whole: bool = False) -> None:
        self.path, self._whole = path, whole
        self._source = FrameSource(path, stream)
        self._frames = self._source.frames()
        if (first := next(self._frames, None)) is None:
            raise AudioError(path, "it holds no audio that can be decoded")
        self._first = first
        try:
            self.first_form = self._source.form_of(first)
        except AudioError:
            self._frames.close()
            raise
        self.tags = self._source.tags
        self._n_values = self._n_mended = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._frames.close()

    @cached_property
    def _form(self) -> Form:
        return self._source.widest_form(self.first_form)

    @property
    def sample_rate(self) -> int:
        """The highest, where files were joined end to end."""
        return self._form.sample_rate

    @property
    def channel_names(self) -> tuple[str, ...]:
        return self._form.channel_names

    @property
    def channels(self) -> int:
        """The most, where files were joined end to end."""
        return len(self.channel_names)

    @cached_property
    def claimed_duration_s(self) -> Seconds | None:
        return self._source.claimed_duration_s()

    @property
    def n_packets(self) -> int:
        return self._source.n_packets

    @property
    def damaged_packets(self) -> int:
        return self._source.damaged_packets

    def blocks(self) -> Iterator[Audio]:
        """The audio as (channels, samples) blocks, at the file's own rate."""
        return self._blocks_as(self._form)

    def standard_blocks(self) -> Iterator[Audio]:
        """The audio as 44.1 kHz stereo blocks."""
        return self._blocks_as(_STANDARD)

    def _blocks_as(self, wanted: Form) -> Iterator[Audio]:
        # Files joined end to end can change their rate or layout midway.
        for _, run in itertools.groupby(itertools.chain([self._first], self._frames), _frame_kind):
            yield from self._converted(run, wanted)
        self._report()

    def _converted(self, frames: Iterator[av.AudioFrame], wanted: Form) -> Iterator[Audio]:
        form = self._source.form_of(first := next(frames))
        blocks = map(self._mended, self._samples(itertools.chain([first], frames)))
        laid_out = (_with_channels(b, form.channel_names, wanted.channel_names) for b in blocks)
        return resample_blocks(laid_out, form.sample_rate, wanted.sample_rate)

    def _samples(self, frames: Iterable[av.AudioFrame]) -> Iterator[Audio]:
        """Of frames of one kind."""
        converter = None
        try:
            for frame in _joined(frames):
                # PyAV cannot give many channels as planes. mp3, AAC and Vorbis need no copy.
                planar = (channels := frame.layout.nb_channels) <= CHANNELS
                converter = converter or av.AudioResampler("fltp" if planar else "flt")
                for block in converter.resample(frame):
                    samples = block.to_ndarray()
                    samples = samples if planar else samples.reshape(-1, channels).T
                    yield np.ascontiguousarray(samples, dtype=np.float32)
        except av.FFmpegError as error:
            raise AudioError(self.path, f"it is damaged ({error.strerror})") from error

    def _mended(self, block: Audio) -> Audio:
        """With a straight line across samples that are NaN or infinite."""
        self._n_values += block.size
        if block.min(initial=0) >= -_HIGHEST_PEAK and block.max(initial=0) <= _HIGHEST_PEAK:
            return block
        finite = np.isfinite(block)
        self._check_scale(np.abs(block[finite]))
        if finite.all():
            return block
        self._n_mended += block.size - int(finite.sum())
        mended = np.zeros_like(block)
        for channel, good in enumerate(finite):
            if good.any():
                places = np.arange(len(good))
                mended[channel] = np.interp(places, places[good], block[channel, good])
        return mended

    def _check_scale(self, sizes: Audio) -> None:
        """A lossy codec's damaged packet can be as loud as it likes, but it is soon over."""
        allowed = 0 if self._source.is_lossless else _MAX_WILD_SHARE * _BLOCK_SAMPLES
        if np.count_nonzero(sizes > _HIGHEST_PEAK) > allowed:
            raise AudioError(
                self.path,
                f"its samples reach {sizes.max():.3g} times full scale: it is damaged, or they "
                "were saved on the scale of integers and must be divided, as by 32768",
            )

    def _report(self) -> None:
        source, name = self._source, printable(self.path)
        if self._n_mended > _MAX_MENDED_SHARE * self._n_values:
            share = self._n_mended / self._n_values
            raise AudioError(self.path, f"{share:.0%} of its samples are not finite")
        if self._whole and (source.ends_early or source.has_gap):
            gap = "it is damaged, and has lost sound within"
            raise AudioError(self.path, TRUNCATED if source.ends_early else gap)
        if self._n_mended:
            log.warning("%s: %d NaN or infinite sample(s) were mended.", name, self._n_mended)
        if source.links[0].is_mended:
            log.warning("%s: its header was never finished, so it is read to its end.", name)
        if source.has_gap:
            log.warning("%s: %d damaged packet(s) were passed over.", name, source.damaged_packets)
        if source.ends_early:
            log.warning("%s seems truncated: only the audio that it still holds is used.", name)


def _joined(frames: Iterable[av.AudioFrame]) -> Iterator[av.AudioFrame]:
    """Long frames from short ones: converting each short one costs as much as decoding it."""
    queue = av.AudioFifo()
    for frame in frames:
        frame.pts = None  # samples are counted, whatever their timestamps say
        queue.write(frame)
        if queue.samples >= _BLOCK_SAMPLES and (whole := queue.read()):
            yield whole
    if rest := queue.read():
        yield rest


def _frame_kind(frame: av.AudioFrame) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate


def _with_channels(audio: Audio, names: Sequence[str], wanted: Sequence[str]) -> Audio:
    if len(names) == len(wanted):
        return audio
    stereo = to_stereo(audio, names)
    if len(wanted) < CHANNELS:
        return stereo.mean(axis=0, keepdims=True)
    return np.pad(stereo, ((0, len(wanted) - CHANNELS), (0, 0))) if wanted[CHANNELS:] else stereo


def read_audio(path: Path, stream: int | None = None, *, whole: bool = False) -> tuple[Audio, int]:
    """A file as (channels, samples), and its sample rate."""
    with AudioReader(path, stream, whole=whole) as reader:
        return np.concatenate(list(reader.blocks()), axis=-1), reader.sample_rate


def read_standard(path: Path, stream: int | None = None, *, whole: bool = False) -> Audio:
    """A file as 44.1 kHz stereo."""
    with AudioReader(path, stream, whole=whole) as reader:
        return np.concatenate(list(reader.standard_blocks()), axis=-1)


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
    """Resample (..., samples)."""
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
    """The same stream in blocks of `n_samples`. The last may be shorter; none is empty."""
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


File = TypeVar("File")

_FILES_PROBED = 200


def estimated_duration_s(
    files: Sequence[File], local_copy: Callable[[File], AbstractContextManager[Path]]
) -> Seconds:
    """From the headers of a sample."""
    sample, total_s = files[:: len(files) // _FILES_PROBED + 1], 0.0
    for file in sample:
        with suppress(AudioError), local_copy(file) as path, AudioReader(path) as reader:
            total_s += reader.claimed_duration_s or 0
    return total_s * len(files) / max(1, len(sample))
