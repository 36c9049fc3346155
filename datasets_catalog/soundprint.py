"""A description of a recording that survives changes of level, codec and starting point.

After Haitsma and Kalker (ISMIR 2002): the change of log band energy across both time and
frequency. A gain or a fixed equaliser cancels in it, and so does any steady sound.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from datasets_catalog.units import Audio

Soundprint: TypeAlias = NDArray[np.int8]
"""(frames, N_VALUES). A frame's norm is `NORM`, or zero where the sound is silent or steady."""

SAMPLE_RATE = 16_000
N_VALUES = 32
NORM = 127
_HOP_SAMPLES = 512
FRAMES_PER_S = SAMPLE_RATE / _HOP_SAMPLES

_DECIMATION = 4
_TAPS = 33
_WINDOW = 1_024  # decimated samples
_BAND_HZ = (100, 1_800)  # what every codec keeps, and where notes tell songs apart
_LAG_FRAMES = 8
_FLOOR = 0.05  # of a frame's mean band energy: codecs do as they please below
_SILENT_ENERGY = 1e-9
_STEADY_CHANGE = 0.05
_CLIP = 1.0  # so that a few large changes, as at a drum hit, do not outweigh the rest

_CHUNK_FRAMES = 256
# A frame reads this many hops: its window, the lag, and one for the decimation filter.
_SPAN_HOPS = _WINDOW * _DECIMATION // _HOP_SAMPLES + _LAG_FRAMES + 1


@cache
def _decimator() -> NDArray[np.float32]:
    """A low-pass filter as a matrix, from a hop and the samples after it to a decimated hop."""
    taps = np.sinc((np.arange(_TAPS) - _TAPS // 2) / _DECIMATION) * np.hamming(_TAPS)
    matrix = np.zeros((_HOP_SAMPLES + _TAPS, _HOP_SAMPLES // _DECIMATION), np.float32)
    for index, column in enumerate(matrix.T):
        column[index * _DECIMATION :][:_TAPS] = taps / taps.sum()
    return matrix


@cache
def _taper() -> NDArray[np.float32]:
    return np.hanning(_WINDOW).astype(np.float32)


@cache
def _bands() -> NDArray[np.float32]:
    """(bins, bands): which bins make up each of the logarithmically spaced bands."""
    bins_hz = np.fft.rfftfreq(_WINDOW, _DECIMATION / SAMPLE_RATE)
    band = np.digitize(bins_hz, np.geomspace(*_BAND_HZ, N_VALUES + 2)) - 1
    return (band[:, None] == np.arange(N_VALUES + 1)).astype(np.float32)


def _band_energies(audio: Audio, stride: int) -> NDArray[np.float32]:
    """(samples,) -> (frames, bands)."""
    hops = sliding_window_view(audio, _HOP_SAMPLES + _TAPS)[::_HOP_SAMPLES]
    decimated = (hops.copy() @ _decimator()).ravel()
    windows = sliding_window_view(decimated, _WINDOW)[:: stride * _HOP_SAMPLES // _DECIMATION]
    spectra = scipy.fft.rfft(windows * _taper())
    return np.square(np.abs(spectra)) @ _bands()


def _describe(audio: Audio, stride: int) -> Soundprint:
    energies = _band_energies(audio, stride)
    lag = _LAG_FRAMES // stride
    levels = np.log(energies + _FLOOR * energies.mean(1, keepdims=True) + _SILENT_ENERGY)
    change = np.diff(levels[lag:] - levels[:-lag]).clip(-_CLIP, _CLIP)
    norm = np.linalg.norm(change, axis=1, keepdims=True)
    norm[norm < _STEADY_CHANGE * np.sqrt(N_VALUES)] = np.inf
    return np.rint(change * (NORM / norm)).astype(np.int8)


def soundprint_chunks(blocks: Iterable[Audio], stride: int = 1) -> Iterator[Soundprint]:
    """The soundprint of consecutive blocks of 16 kHz mono, whatever their sizes, piece by piece.

    With a `stride` of 2, 4 or 8, only one frame in that many is computed.
    """
    step = _CHUNK_FRAMES * _HOP_SAMPLES
    chunk = np.empty(step + (_SPAN_HOPS - 1) * _HOP_SAMPLES, np.float32)
    filled = 0
    for block in blocks:
        if block.ndim != 1:
            raise ValueError(f"A soundprint takes mono blocks as (samples,), not {block.shape}.")
        while len(block):
            taken = min(len(block), len(chunk) - filled)
            chunk[filled : filled + taken] = block[:taken]
            block, filled = block[taken:], filled + taken
            if filled == len(chunk):
                yield _describe(chunk, stride)
                filled -= step
                chunk[:filled] = chunk[step:]
    if filled >= _SPAN_HOPS * _HOP_SAMPLES:
        yield _describe(chunk[:filled], stride)


def soundprint(audio: Audio) -> Soundprint:
    """The soundprint of (samples,) at 16 kHz."""
    return np.concatenate([np.empty((0, N_VALUES), np.int8), *soundprint_chunks([audio])])
