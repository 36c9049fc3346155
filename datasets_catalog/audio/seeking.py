"""Read audio at any place in bounded memory: by seeking in its file, or from a decoded copy."""

import itertools
import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Literal

import av
import numpy as np
import soundfile

from datasets_catalog.audio.container import ByteRange, RangeFile, container_of, open_stream
from datasets_catalog.audio.decoding import frame_blocks, resample, to_stereo
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import temporary_folder
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio

_LIBSNDFILE_SIGNATURES = (b"OggS", b"fLaC", b"RIFF", b"FORM")
_BY_LIBSNDFILE = ("FLAC", "VORBIS", "PCM_16", "PCM_24", "PCM_32", "FLOAT")
"""It seeks by the sample in these, where FFmpeg's timestamps can be a block out."""
_LEAD_IN_S = 0.4  # a decoder needs the frames before the first one that it gets right
_RESAMPLER_MARGIN = 2048
_BLOCK_SAMPLES = 1 << 19
_OGG_TAIL = 1 << 17
_PROBES, _PROBE_SAMPLES, _LEAST_CORRELATION = 4, 1 << 14, 0.99

Seeks = Literal["exact", "close", "wrong"]
"""How a file's seeks land. After a `close` one the audio is in its place, but the bands that a
codec such as AAC fills with noise hold other noise."""


class TemporaryAudio:
    """Audio in temporary files: append (channels, samples), then read any span from any thread.

    Its files have no name, so a killed process leaves none behind.
    """

    def __init__(self, channels: int) -> None:
        self._n_samples = 0
        self._position = threading.Lock()  # threads share each file's place
        with temporary_folder() as folder:
            self._files = [tempfile.TemporaryFile(dir=folder) for _ in range(channels)]  # noqa: SIM115

    def close(self) -> None:
        for file in self._files:
            with suppress(OSError):  # what a full disk has left unwritten is not needed
                file.close()

    def __len__(self) -> int:
        return self._n_samples

    def append(self, block: Audio) -> None:
        with temporary_folder(), self._position:
            for file, channel in zip(self._files, block, strict=True):
                file.seek(0, os.SEEK_END)
                file.write(np.ascontiguousarray(channel, np.float32).data)
                file.flush()
        self._n_samples += block.shape[-1]

    def read(self, start: int, stop: int) -> Audio:
        """Read (channels, samples) from `start` to `stop`, or to the end."""
        samples = np.empty((len(self._files), max(0, min(stop, len(self)) - start)), np.float32)
        with self._position:
            for file, channel in zip(self._files, samples, strict=True):
                file.seek(start * samples.itemsize)
                file.readinto(channel.data)
        return samples

    def blocks(self, start: int, stop: int) -> Iterator[Audio]:
        """Yield the audio from `start` to `stop`, in blocks of about 12 s."""
        for first in range(start, stop, _BLOCK_SAMPLES):
            yield self.read(first, min(first + _BLOCK_SAMPLES, stop))


def read_stretch(file: ByteRange, start: int, n_samples: int) -> Audio:
    """Seek in a file and read (channels, n_samples) at 44.1 kHz, or fewer where it ends.

    A damaged or a joined file can give audio from another place: ask `probe_seeks` first.
    """
    try:
        with _opened(file) as (rate, read):
            if rate == SAMPLE_RATE:
                return read(start, n_samples)
            # Begin where a sample of both rates falls, as resampling the whole file does.
            own, standard = (each // math.gcd(rate, SAMPLE_RATE) for each in (rate, SAMPLE_RATE))
            first = max(0, start - _RESAMPLER_MARGIN) // standard
            count = (start + n_samples + _RESAMPLER_MARGIN) // standard + 1 - first
            audio = resample(read(first * own, count * own), rate, SAMPLE_RATE)
            return audio[:, start - first * standard :][:, :n_samples]
    except (soundfile.LibsndfileError, OSError, ValueError) as error:
        raise AudioError(file.path, "it is missing or damaged") from error


def probe_seeks(
    file: ByteRange, read_decoded: Callable[[int, int], Audio], n_samples: int
) -> Seeks:
    """Test how well `read_stretch` agrees with the file as it was decoded from its start.

    `read_decoded(start, stop)` may differ in level and polarity. Whatever was lost or repeated
    shifts all that follows, so the last probe is the last stretch in which anything sounds.
    """
    last, least = max(0, n_samples - _PROBE_SAMPLES), 1.0
    while last and read_decoded(last, last + _PROBE_SAMPLES).std(axis=-1).max() < 1e-3:
        last = max(0, last - _PROBE_SAMPLES)
    for start in np.linspace(0, last, _PROBES + 1, dtype=int)[1:].tolist():
        expected = read_decoded(start, min(n_samples, start + _PROBE_SAMPLES))
        try:
            found = read_stretch(file, start, expected.shape[-1])
        except AudioError:
            return "wrong"
        if found.shape != expected.shape:
            return "wrong"
        least = min(least, *map(_correlation, found, expected))
    return "exact" if least > 1 - 1e-7 else "close" if least > _LEAST_CORRELATION else "wrong"


def _correlation(found: Audio, expected: Audio) -> float:
    """Correlate two channels, and give 0 if they agree better a sample earlier or later."""
    a, b = found[1:-1].astype(float), expected.astype(float)
    if max(a @ a, b @ b) < 1e-8 * len(a):
        return 1.0
    early, on_time, late = (
        abs(a @ other) / max(math.sqrt((a @ a) * (other @ other)), 1e-30)
        for other in (b[:-2], b[1:-1], b[2:])
    )
    return float(on_time) if on_time >= max(early, late) else 0.0


@contextmanager
def _opened(part: ByteRange) -> Iterator[tuple[int, Callable[[int, int], Audio]]]:
    """Yield a file's sample rate, and a function that reads stereo from a start and a length."""
    with ExitStack() as stack:
        file, sound = stack.enter_context(RangeFile(part)), None
        if file.read(4) in _LIBSNDFILE_SIGNATURES:
            file.seek(0)
            with suppress(soundfile.LibsndfileError):
                source = file if part.stop else os.fsencode(part.path)
                sound = stack.enter_context(soundfile.SoundFile(source))
        if sound is not None and sound.subtype in _BY_LIBSNDFILE and sound.channels <= CHANNELS:
            yield sound.samplerate, partial(_read_with_soundfile, sound)
            return
        stream = stack.enter_context(open_stream(part))
        first = next(rest := container_of(stream).decode(stream), None)
        if first is None or first.pts is None:
            raise AudioError(part.path, "it has no timestamps to seek by")
        yield first.sample_rate, partial(_read_with_av, stream, first, rest)


def _read_with_soundfile(sound: soundfile.SoundFile, start: int, n_samples: int) -> Audio:
    """Read `n_samples` from `start` as stereo, by libsndfile's own seek."""
    start = place = min(start, sound.frames)
    if sound.format == "OGG":  # a seek into the last page lands in the wrong place
        place = max(0, min(start, sound.frames - _OGG_TAIL))
    sound.seek(place)
    samples = sound.read(start - place + n_samples, dtype="float32", always_2d=True)
    return to_stereo(np.ascontiguousarray(samples[start - place :].T))


def _read_with_av(
    stream: av.AudioStream, first: av.AudioFrame, rest: Iterator[av.AudioFrame], start: int, n: int
) -> Audio:
    """Read `n` samples from `start` by timestamps, counted from that of the `first` frame."""
    origin, rate, tick_s = first.pts or 0, first.sample_rate, stream.time_base or 1
    frames: Iterator[av.AudioFrame] = itertools.chain([first], rest)
    if (seek_s := start / rate - _LEAD_IN_S) > _LEAD_IN_S:
        container_of(stream).seek(origin + int(seek_s / tick_s), stream=stream)
        frames = container_of(stream).decode(stream)
    taken: list[av.AudioFrame] = []
    place, n_taken = start + 1, 0
    for frame in frames:
        if not taken:
            place = round(((frame.pts or 0) - origin) * tick_s * rate)
        taken.append(frame)
        if place + (n_taken := n_taken + frame.samples) >= start + n:
            break
    if place > start:
        return np.zeros((CHANNELS, 0), np.float32)
    audio = np.concatenate(list(frame_blocks(taken)), axis=-1)[:, start - place :][:, :n]
    return to_stereo(audio, [channel.name for channel in first.layout.channels])
