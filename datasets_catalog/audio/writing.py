"""Write audio as WAV, FLAC, mp3 or Vorbis: to a file that appears once whole, or into a page."""

import base64
import io
import itertools
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import av
import numpy as np
import soundfile

from datasets_catalog.audio.decoding import reblock, resample_blocks
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import replacing
from datasets_catalog.base.units import SAMPLE_RATE, Audio

_SUBTYPES = {16: "PCM_16", 24: "PCM_24", 32: "FLOAT"}
_MAX_WAV_BYTES = (1 << 32) - (1 << 16)
_MP3_RATES_HZ = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_MP3_KBPS = range(64, 321)
"""Below this, a frame is too small for the tag that holds the exact length."""
_ID3_FRAMES = {"artist": b"TPE1", "title": b"TIT2", "album": b"TALB"}
_QUICK_LAME = {"compression_level": "7"}  # six times as fast as libsndfile's fixed effort
_VORBIS_BLOCK_SAMPLES = 1 << 15  # libvorbis copies a block onto the stack


@dataclass(frozen=True)
class Encoding:
    """The file format and the quality in which audio is written."""

    container: Literal["wav", "flac", "mp3", "ogg"] = "wav"
    bits: Literal[16, 24, 32] = 16
    """Per sample, in WAV and FLAC; 32 is floating point."""
    mp3_kbps: int = 320
    ogg_quality: float = 6
    """On Vorbis's scale, from 0 to 10; 6 is about 192 kbit/s."""

    def __post_init__(self) -> None:
        if self.bits == 32 and self.container != "wav":
            raise UsageError(f"Only WAV holds floating-point samples; {self.container} cannot.")
        if self.bits == 24 and self.container in ("mp3", "ogg"):
            raise UsageError(
                f"An {self.container} has no bit depth: ask for 24 bits with WAV or FLAC."
            )
        if not 0 <= self.ogg_quality <= 10:
            raise UsageError(f"Vorbis takes a quality of 0 to 10, not {self.ogg_quality}.")
        if self.mp3_kbps not in _MP3_KBPS:
            raise UsageError(f"An mp3 takes 64 to 320 kbit/s, not {self.mp3_kbps}.")

    @property
    def can_clip(self) -> bool:
        return self.bits != 32 and self.container != "ogg"

    def stored_rate(self, sample_rate: int) -> int:
        """Give the rate of the written file, which differs only if mp3 lacks `sample_rate`."""
        if self.container != "mp3":
            return sample_rate
        return next((rate for rate in _MP3_RATES_HZ if rate >= sample_rate), _MP3_RATES_HZ[-1])


class _Sink:
    """An output file that remembers a failed write, whose reason libsndfile would lose."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb+", buffering=0)
        self._error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def write(self, content: bytes) -> int:
        """Write, and keep any error for `check`, since it cannot pass through the library."""
        left = memoryview(content)
        try:
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            self._error = self._error or error
        return len(content)

    def check(self) -> None:
        if self._error:
            raise self._error

    def close(self) -> None:
        self._file.close()
        self.check()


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
                closing(_Sink(partial)) as sink,
                soundfile.SoundFile(sink, "w", rate, len(first), **options) as sound,
            ):
                for name, value in () if is_mp3 else tags.items():
                    setattr(sound, name, value.encode(errors="replace").decode())
                for block in stream:
                    if sound.subtype.startswith("PCM"):
                        sound.write(_quantize(block.T, encoding.bits))
                    else:  # four times as fast as copying the transposed block
                        sound.write(np.stack(list(block), axis=1))
                    sink.check()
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
        level = 1 - encoding.ogg_quality / 10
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


def data_uri(media_type: str, content: bytes) -> str:
    """Make a `data:` address, by which a page holds a file within itself."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def mp3_uri(audio: Audio, kbps: int) -> str:
    """Encode (channels, samples) at 44.1 kHz as a `data:` address, turned down if it would clip."""
    samples = np.ascontiguousarray(audio / np.abs(audio).max(initial=1.0), np.float32)
    layout, content = "mono" if len(samples) == 1 else "stereo", io.BytesIO()
    frame = av.AudioFrame.from_ndarray(samples, format="fltp", layout=layout)
    frame.sample_rate, frame.pts = SAMPLE_RATE, 0
    with av.open(content, "w", format="mp3") as file:
        stream = file.add_stream(
            "libmp3lame", SAMPLE_RATE, _QUICK_LAME, layout=layout, bit_rate=1000 * kbps
        )
        file.mux(stream.encode(frame) + stream.encode(None))
    return data_uri("audio/mpeg", content.getvalue())


@dataclass(frozen=True, eq=False)
class Player:
    """Audio that Jupyter, Colab and VS Code show as a player."""

    audio: Audio = field(repr=False)

    def _repr_html_(self) -> str:
        return f'<audio controls src="{mp3_uri(self.audio, kbps=192)}"></audio>'
