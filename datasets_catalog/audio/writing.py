"""Write audio as WAV, FLAC, mp3 or Vorbis, to a file that appears once it is whole."""

import io
import itertools
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import soundfile

from datasets_catalog.audio.decoding import reblock, resample_blocks
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import replacing
from datasets_catalog.base.units import Audio

_SUBTYPES = {16: "PCM_16", 24: "PCM_24", 32: "FLOAT"}
_MAX_WAV_BYTES = (1 << 32) - (1 << 16)
_MP3_RATES_HZ = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_MP3_KBPS = range(64, 321)
"""Below this, a frame is too small for the tag that holds the exact length."""
_ID3_FRAMES = {"artist": b"TPE1", "title": b"TIT2", "album": b"TALB"}
_VORBIS_QUALITY = 6  # of 10, which is about 192 kbit/s
_VORBIS_BLOCK_SAMPLES = 1 << 15  # libvorbis copies a block onto the stack


@dataclass(frozen=True)
class Encoding:
    """The file format and the quality in which audio is written."""

    container: Literal["wav", "flac", "mp3", "ogg"] = "wav"
    bits: Literal[16, 24, 32] = 16
    """Per sample, in WAV and FLAC; 32 is floating point."""
    mp3_kbps: int = 320

    def __post_init__(self) -> None:
        """Refuse a bit depth or a bit rate that the format cannot hold."""
        if self.bits == 32 and self.container != "wav":
            raise UsageError(f"Only WAV holds floating-point samples; {self.container} cannot.")
        if self.bits == 24 and self.container == "mp3":
            raise UsageError("An mp3 has no bit depth: ask for 24 bits with WAV or FLAC.")
        if self.mp3_kbps not in _MP3_KBPS:
            raise UsageError(f"An mp3 takes 64 to 320 kbit/s, not {self.mp3_kbps}.")

    @property
    def can_clip(self) -> bool:
        """Whether samples over full scale are lost in this format."""
        return self.bits != 32 and self.container != "ogg"

    def stored_rate(self, sample_rate: int) -> int:
        """Give the rate of the written file, which differs only if mp3 lacks `sample_rate`."""
        if self.container != "mp3":
            return sample_rate
        return next((rate for rate in _MP3_RATES_HZ if rate >= sample_rate), _MP3_RATES_HZ[-1])


class _Sink(io.FileIO):
    """An output file that raises a failed write on closing, since libsndfile would lose it."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        """Write all of `content`, or keep the error, which cannot pass through the library."""
        left = memoryview(content)
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(content)

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.error:
            raise self.error


def write_audio(
    path: Path,
    blocks: Iterable[Audio],
    sample_rate: int,
    encoding: Encoding,
    n_samples: int = 0,
    tags: Mapping[str, str] | None = None,
) -> None:
    """Write a stream of mono or stereo (channels, samples). Integer samples clip at full scale.

    `n_samples` tells of a long stream in advance: a WAV past 4 GB must be written as RF64.
    `tags` may have an artist, a title and an album.
    """
    stream = iter(blocks)
    if (first := next(stream, None)) is None:
        raise DataError(f"There is no audio to write to {path}.")
    rate = encoding.stored_rate(sample_rate)
    options = _format_options(encoding, rate, n_samples * len(first))
    stream = resample_blocks(itertools.chain([first], stream), sample_rate, rate)
    if encoding.container == "ogg":
        stream = reblock(stream, _VORBIS_BLOCK_SAMPLES)
    tags, is_mp3 = {k: v for k, v in (tags or {}).items() if v}, encoding.container == "mp3"
    try:
        with replacing(path) as partial:
            with (
                _Sink(partial, "w+") as sink,
                soundfile.SoundFile(sink, "w", rate, len(first), **options) as sound,
            ):
                for name, value in () if is_mp3 else tags.items():
                    setattr(sound, name, value.encode(errors="replace").decode())
                for block in stream:
                    if sound.subtype.startswith("PCM"):
                        sound.write(_quantize(block.T, encoding.bits))
                    else:  # four times as fast as copying the transposed block
                        sound.write(np.stack(list(block), axis=1))
                    if sink.error:
                        break
            if is_mp3 and tags:
                _prepend_id3(partial, tags)
    except soundfile.LibsndfileError as error:
        reason = error.error_string.removeprefix("Error : ")
        raise DataError(f"Cannot write {path}: {reason}") from error
    except OSError as error:
        raise DataError(f"Cannot write {path}: {str(error.strerror).lower()}.") from error


def _prepend_id3(path: Path, tags: Mapping[str, str]) -> None:
    """Put UTF-8 tags in front of an mp3.

    libsndfile would write them as Latin-1, and FFmpeg's encoder can add samples to the end.
    """

    def sized(head: bytes, flags: bytes, content: bytes) -> bytes:
        """Join an ID3 header or frame: its name, its size at 7 bits a byte, flags and content."""
        size = bytes(len(content) >> shift & 0x7F for shift in (21, 14, 7, 0))
        return head + size + flags + content

    texts = {_ID3_FRAMES[name]: value.encode(errors="replace") for name, value in tags.items()}
    frames = b"".join(sized(name, b"\0\0", b"\3" + text) for name, text in texts.items())
    with path.open("rb") as audio, replacing(path) as partial, partial.open("wb") as file:
        file.write(sized(b"ID3\4\0\0", b"", frames))
        shutil.copyfileobj(audio, file)


def _format_options(encoding: Encoding, sample_rate: int, n_values: int) -> dict[str, Any]:
    """Translate an encoding into soundfile's arguments, for a file of `n_values` samples in all."""
    if encoding.container == "mp3":
        # libsndfile takes a bit rate as a place in the range that this sample rate allows.
        low, high = (
            (32, 320) if sample_rate >= 32_000 else (8, 160 if sample_rate >= 16_000 else 64)
        )
        level = max(0, (high - encoding.mp3_kbps) / (high - low))
        return {"format": "mp3", "bitrate_mode": "CONSTANT", "compression_level": level}
    if encoding.container == "ogg":
        level = 1 - _VORBIS_QUALITY / 10
        return {"format": "ogg", "subtype": "VORBIS", "compression_level": level}
    is_huge = encoding.container == "wav" and n_values * encoding.bits // 8 > _MAX_WAV_BYTES
    kind = "rf64" if is_huge else encoding.container
    return {"format": kind, "subtype": _SUBTYPES[encoding.bits]}


def _quantize(samples: Audio, bits: int) -> np.ndarray:
    """Round samples into an integer's top bits. libsndfile would round WAV samples down."""
    full_scale = 1 << (bits - 1)
    whole = np.empty(samples.shape, np.int16 if bits == 16 else np.int32)
    for channel, column in zip(samples.T, whole.T, strict=True):  # NumPy is slow along a short axis
        steps = np.rint(channel * full_scale)
        column[:] = steps.clip(-full_scale, full_scale - 1, out=steps)
    return whole if bits == 16 else np.left_shift(whole, 32 - bits, out=whole)
