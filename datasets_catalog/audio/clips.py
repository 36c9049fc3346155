"""Clips that a page or a notebook holds within itself: mp3 and spectrograms as `data:` URIs."""

import base64
import io
from dataclasses import dataclass, field

import av
import numpy as np
from numpy.typing import NDArray

from datasets_catalog.audio.conditioning import to_mono
from datasets_catalog.base.units import SAMPLE_RATE, Audio

_QUICK_LAME = {"compression_level": "7"}  # six times as fast as libsndfile's fixed effort
_FFT_SIZE, _BANDS, _FRAMES = 4096, 96, 240
_BAND_EDGES_HZ = np.geomspace(30, 16_000, _BANDS + 1)
_LEVELS_DB = (-85, -15)  # fixed, so that quiet looks quiet


def data_uri(media_type: str, content: bytes) -> str:
    """Make a `data:` URI, by which a page holds a file within itself."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def mp3_uri(audio: Audio, kbps: int) -> str:
    """Encode (channels, samples) at 44.1 kHz as a `data:` URI, turned down if it would clip."""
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


def band_levels_db(mono: Audio) -> NDArray[np.float64]:
    """Compute a spectrogram (bands, frames), low notes first. A full-scale sine gives 0 dB."""
    window = np.hanning(_FFT_SIZE)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(mono, _FFT_SIZE // 2), _FFT_SIZE)
    centres = np.linspace(0, len(frames) - 1, _FRAMES).astype(int)
    power = np.abs(np.fft.rfft(frames[centres] * window) / (window.sum() / 2)) ** 2
    edges = np.rint(_BAND_EDGES_HZ * _FFT_SIZE / SAMPLE_RATE).astype(int)
    bands = np.add.reduceat(power[:, : edges[-1]], edges[:-1], axis=1)
    return 10 * np.log10(bands.T + 1e-12)


def clip_of(audio: Audio, kbps: int) -> dict[str, str]:
    """Encode (channels, samples) for a page: an mp3 as "audio", and a spectrogram as "picture"."""
    from matplotlib.image import imsave  # not above, since every `Catalog` imports this module

    file, levels = io.BytesIO(), band_levels_db(to_mono(audio))
    imsave(file, levels, *_LEVELS_DB, "magma", "jpeg", "lower", pil_kwargs={"quality": 80})
    return {"audio": mp3_uri(audio, kbps), "picture": data_uri("image/jpeg", file.getvalue())}


@dataclass(frozen=True, eq=False)
class Player:
    """Audio that Jupyter, Colab and VS Code show as a player."""

    audio: Audio = field(repr=False)

    def _repr_html_(self) -> str:
        """Give an HTML audio element that holds the audio as an mp3."""
        return f'<audio controls src="{mp3_uri(self.audio, kbps=192)}"></audio>'
