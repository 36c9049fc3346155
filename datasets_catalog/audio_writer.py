"""Write audio as WAV, FLAC or mp3, block by block. A file appears only once it is whole."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import av
import numpy as np
import soundfile

from datasets_catalog.audio import resample_blocks
from datasets_catalog.errors import DataError, UsageError
from datasets_catalog.files import replacing
from datasets_catalog.units import Audio

_SUBTYPES = {16: "PCM_16", 24: "PCM_24", 32: "FLOAT"}
_MAX_WAV_BYTES = (1 << 32) - (1 << 16)
_MP3_RATES_HZ = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_MP3_KBPS = range(32, 321)


@dataclass(frozen=True)
class Encoding:
    container: Literal["wav", "flac", "mp3"] = "wav"
    bits: Literal[16, 24, 32] = 16
    """Per sample, in WAV and FLAC; 32 is floating point."""
    mp3_kbps: int = 320

    def __post_init__(self) -> None:
        if self.bits == 32 and self.container != "wav":
            raise UsageError(f"Only WAV holds floating-point samples; {self.container} cannot.")
        if self.bits == 24 and self.container == "mp3":
            raise UsageError("An mp3 has no bit depth: ask for 24 bits with WAV or FLAC.")
        if self.mp3_kbps not in _MP3_KBPS:
            raise UsageError(f"An mp3 takes 32 to 320 kbit/s, not {self.mp3_kbps}.")

    @property
    def can_clip(self) -> bool:
        return self.bits != 32

    def stored_rate(self, sample_rate: int) -> int:
        """`sample_rate`, or if mp3 lacks it, the next that it has."""
        if self.container != "mp3":
            return sample_rate
        return next((rate for rate in _MP3_RATES_HZ if rate >= sample_rate), _MP3_RATES_HZ[-1])


def write_audio(
    path: Path, blocks: Iterable[Audio], sample_rate: int, encoding: Encoding, n_samples: int = 0
) -> None:
    """Write a stream of mono or stereo (channels, samples). Integer samples clip at full scale.

    `n_samples` tells of a long stream in advance: a WAV past 4 GB must be written as RF64.
    """
    stream = iter(blocks)
    if (first := next(stream, None)) is None:
        raise DataError(f"There is no audio to write to {path}.")
    stream, channels = itertools.chain([first], stream), len(first)
    try:
        with replacing(path) as partial, partial.open("wb+") as file:
            if encoding.container == "mp3":
                _write_mp3(file, stream, sample_rate, channels, encoding)
            else:
                is_huge = n_samples * channels * encoding.bits // 8 > _MAX_WAV_BYTES
                kind = "rf64" if is_huge and encoding.container == "wav" else encoding.container
                _write_lossless(file, stream, sample_rate, channels, kind, encoding.bits)
    except soundfile.LibsndfileError as error:
        raise DataError(f"Cannot write {path}: {error.error_string}") from error
    except (OSError, av.FFmpegError) as error:
        raise DataError(f"Cannot write {path}: {str(error.strerror).lower()}.") from error


def _write_lossless(
    file: BinaryIO, blocks: Iterator[Audio], sample_rate: int, channels: int, kind: str, bits: int
) -> None:
    with soundfile.SoundFile(
        file.fileno(), "w", sample_rate, channels, _SUBTYPES[bits], format=kind, closefd=False
    ) as sound:
        for block in blocks:
            sound.write(block.T if bits == 32 else _quantize(block.T, bits))


def _quantize(samples: Audio, bits: int) -> np.ndarray:
    """The nearest step, in the top bits of an int32. libsndfile would round WAV samples down."""
    full_scale = 1 << (bits - 1)
    steps = np.clip(np.rint(samples * full_scale), -full_scale, full_scale - 1)
    return steps.astype(np.int32, order="C") << (32 - bits)


def _write_mp3(
    file: BinaryIO, blocks: Iterator[Audio], sample_rate: int, channels: int, encoding: Encoding
) -> None:
    rate, layout = encoding.stored_rate(sample_rate), "mono" if channels == 1 else "stereo"
    with av.open(file, "w", format="mp3") as container:
        stream = container.add_stream("libmp3lame", rate, layout=layout, format="fltp")
        assert isinstance(stream, av.AudioStream)
        stream.bit_rate = encoding.mp3_kbps * 1000
        n_written = 0
        for block in resample_blocks(blocks, sample_rate, rate):
            if block.size:
                frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block), "fltp", layout)
                frame.sample_rate, frame.pts = rate, n_written
                container.mux(stream.encode(frame))
                n_written += block.shape[-1]
        container.mux(stream.encode(None))
