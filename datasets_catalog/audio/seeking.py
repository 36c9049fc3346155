"""Read a stretch of a file without decoding all that comes before it."""

import io
import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import av
import numpy as np
import soundfile

from datasets_catalog.audio.decoding import resample, to_stereo
from datasets_catalog.audio.container import ByteRange, RangeFile, audio_stream
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio
from datasets_catalog.audio.container import RangeFile as LinkFile  # noqa: F401, I001  TEMP

_LIBSNDFILE_SIGNATURES = (b"OggS", b"fLaC", b"RIFF", b"FORM")
_BY_LIBSNDFILE = ("FLAC", "VORBIS", "PCM_16", "PCM_24", "PCM_32", "FLOAT")
"""It seeks by the sample in these, where FFmpeg's timestamps can be a block out."""
_LEAD_IN_S = 0.4  # a decoder needs the frames before the first one that it gets right
_RESAMPLER_MARGIN = 2048
_OGG_TAIL = 1 << 17
_PROBES, _PROBE_SAMPLES, _LEAST_CORRELATION = 4, 1 << 14, 0.99

Seeks = Literal["exact", "close", "wrong"]
"""After a `close` one the audio is in its place, but the bands that a codec such as AAC fills with
noise hold other noise."""


class _Stream(NamedTuple):
    sample_rate: int
    read: Callable[[int, int], Audio]
    """Stereo at its own rate, from a start and a length."""


def read_stretch(link: ByteRange, start: int, n_samples: int) -> Audio:
    """(channels, n_samples) at 44.1 kHz, or fewer where the file ends.

    A damaged or a joined file can give audio from another place: ask `probe_seeks` first.
    """
    try:
        with _opened(link) as stream:
            if stream.sample_rate == SAMPLE_RATE:
                return stream.read(start, n_samples)
            # Begin where a sample of both rates falls, as resampling the whole file does.
            common = math.gcd(stream.sample_rate, SAMPLE_RATE)
            own, standard = stream.sample_rate // common, SAMPLE_RATE // common
            first = max(0, start - _RESAMPLER_MARGIN) // standard
            count = (start + n_samples + _RESAMPLER_MARGIN) // standard + 1 - first
            audio = resample(stream.read(first * own, count * own), stream.sample_rate, SAMPLE_RATE)
            return audio[:, start - first * standard :][:, :n_samples]
    except (av.FFmpegError, soundfile.LibsndfileError, OSError, ValueError) as error:
        raise AudioError(link.path, "it is missing or damaged") from error


def probe_seeks(link: ByteRange, read_decoded: Callable[[int, int], Audio], n_samples: int) -> Seeks:
    """How `read_stretch` agrees with the file as it was decoded from its start.

    `read_decoded(start, stop)` may differ in level and polarity. Whatever was lost or repeated
    shifts all that follows, so the last probe is the last stretch in which anything sounds.
    """
    last = max(0, n_samples - _PROBE_SAMPLES)
    while last and read_decoded(last, last + _PROBE_SAMPLES).std(axis=-1).max() < 1e-3:
        last = max(0, last - _PROBE_SAMPLES)
    correlations: list[float] = []
    for start in np.linspace(0, last, _PROBES + 1, dtype=int)[1:].tolist():
        expected = read_decoded(start, min(n_samples, start + _PROBE_SAMPLES))
        try:
            found = read_stretch(link, start, expected.shape[-1])
        except AudioError:
            return "wrong"
        if found.shape != expected.shape:
            return "wrong"
        correlations += map(_correlation, found, expected)
    least = min(correlations)
    return "exact" if least > 1 - 1e-7 else "close" if least > _LEAST_CORRELATION else "wrong"


def _correlation(found: Audio, expected: Audio) -> float:
    """Of one channel; 0 if it is greater a sample earlier or later."""
    a, b = found[1:-1].astype(float), expected.astype(float)
    if max(a @ a, b @ b) < 1e-8 * len(a):
        return 1.0
    early, on_time, late = (
        abs(a @ other) / max(math.sqrt((a @ a) * (other @ other)), 1e-30)
        for other in (b[:-2], b[1:-1], b[2:])
    )
    return float(on_time) if on_time >= max(early, late) else 0.0


@contextmanager
def _opened(link: ByteRange) -> Iterator[_Stream]:
    with ExitStack() as stack:
        file = stack.enter_context(RangeFile(link))
        signature, sound = file.read(4), None
        file.seek(0)
        if signature in _LIBSNDFILE_SIGNATURES:
            with suppress(soundfile.LibsndfileError):
                source = file if link.stop else os.fsencode(link.path)
                sound = stack.enter_context(soundfile.SoundFile(source))
        if sound is not None and sound.subtype in _BY_LIBSNDFILE and sound.channels <= CHANNELS:
            yield _Stream(sound.samplerate, partial(_read_sound, sound))
            return
        file.seek(0)
        options = {"protocol_whitelist": "file"}
        archived = partial(av.open, file, "r", metadata_errors="replace", container_options=options)
        yield _ffmpeg_stream(stack.enter_context(archived() if link.stop else link.open()), link)


def _read_sound(sound: soundfile.SoundFile, start: int, n_samples: int) -> Audio:
    start = place = min(start, sound.frames)
    if sound.format == "OGG":  # a seek into the last page lands in the wrong place
        place = max(0, min(start, sound.frames - _OGG_TAIL))
    sound.seek(place)
    samples = sound.read(start - place + n_samples, dtype="float32", always_2d=True)
    return to_stereo(np.ascontiguousarray(samples[start - place :].T))


def _ffmpeg_stream(container: av.container.InputContainer, link: ByteRange) -> _Stream:
    stream = audio_stream(container, None, link.path)
    from_start = container.decode(stream)
    first = next(from_start, None)
    if first is None or first.pts is None or stream.time_base is None:
        raise AudioError(link.path, "it has no timestamps to seek by")
    origin, rate, tick_s = first.pts, first.sample_rate, stream.time_base
    names = [channel.name for channel in first.layout.channels]

    def read(start: int, n_samples: int) -> Audio:
        frames: Iterator[av.AudioFrame] = itertools.chain([first], from_start)
        if (seek_s := start / rate - _LEAD_IN_S) > _LEAD_IN_S:
            container.seek(origin + int(seek_s / tick_s), stream=stream)
            frames = container.decode(stream)
        queue, place = av.AudioFifo(), None
        for frame in frames:
            if place is None:
                place = round(((frame.pts or 0) - origin) * tick_s * rate)
            frame.pts = None
            queue.write(frame)
            if place + queue.samples >= start + n_samples:
                break
        if place is None or place > start or not (whole := queue.read()):
            return np.zeros((CHANNELS, 0), np.float32)
        return to_stereo(_as_array(whole), names)[:, start - place :][:, :n_samples]

    return _Stream(rate, read)


def _as_array(frame: av.AudioFrame) -> Audio:
    planar = (channels := frame.layout.nb_channels) <= CHANNELS
    [converted] = av.AudioResampler("fltp" if planar else "flt").resample(frame)
    samples = np.asarray(converted.to_ndarray(), np.float32)
    return samples if planar else samples.reshape(-1, channels).T
