"""Describe a recording in a way that survives changes of level, codec and starting point.

After Haitsma and Kalker (ISMIR 2002): the change of log band energy across both time and
frequency. A gain or a fixed equaliser cancels in it, and so does any steady sound.
"""

from collections.abc import Iterable
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy  # loads scipy.fft at its first use, which `tacet status` never comes to
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from datasets_catalog.base.units import ANALYSIS_RATE, Audio

AcousticFingerprint: TypeAlias = NDArray[np.int8]
"""(frames, N_VALUES). A frame's norm is `NORM`, or zero where the sound is silent or steady."""

N_VALUES = 32
NORM = 127
_FRAME_STEP = 512
FRAMES_PER_S = ANALYSIS_RATE / _FRAME_STEP
STRIDE = 4
"""Known songs are indexed at every frame, so one frame in four of a track finds the alignment."""
NO_FRAMES = np.empty((0, N_VALUES), np.int8)

_DECIMATION = 4
_TAPS = 33
_WINDOW = 1_024  # decimated samples
_TAPER = np.hanning(_WINDOW).astype(np.float32)
_BAND_HZ = (100, 1_800)  # what every codec keeps, and where notes tell songs apart
_LAG_FRAMES = 8
_FLOOR = 0.05  # of a frame's mean band energy: codecs do as they please below
_SILENT_ENERGY = 1e-9
_STEADY_CHANGE = 0.05
_CLIP = 1.0  # so that a few large changes, as at a drum hit, do not outweigh the rest

_CHUNK_FRAMES = 256
# A frame reads this many hops: its window, the lag, and one for the decimation filter.
_SPAN_HOPS = _WINDOW * _DECIMATION // _FRAME_STEP + _LAG_FRAMES + 1


@cache
def _decimator() -> NDArray[np.float32]:
    """Build the matrix that low-pass filters and downsamples one hop of audio."""
    taps = np.sinc((np.arange(_TAPS) - _TAPS // 2) / _DECIMATION) * np.hamming(_TAPS)
    matrix = np.zeros((_FRAME_STEP + _TAPS, _FRAME_STEP // _DECIMATION), np.float32)
    for index, column in enumerate(matrix.T):
        column[index * _DECIMATION :][:_TAPS] = taps / taps.sum()
    return matrix


@cache
def _bands() -> NDArray[np.float32]:
    """Build the (bins, bands) matrix that sums FFT bins into logarithmically spaced bands."""
    bins_hz = np.fft.rfftfreq(_WINDOW, _DECIMATION / ANALYSIS_RATE)
    band = np.digitize(bins_hz, np.geomspace(*_BAND_HZ, N_VALUES + 2)) - 1
    return (band[:, None] == np.arange(N_VALUES + 1)).astype(np.float32)


def _describe(audio: Audio, stride: int) -> AcousticFingerprint:
    """Compute the acoustic fingerprint of a chunk of audio, at every `stride`-th frame."""
    hops = sliding_window_view(audio, _FRAME_STEP + _TAPS)[::_FRAME_STEP]
    decimated = (hops.copy() @ _decimator()).ravel()
    windows = sliding_window_view(decimated, _WINDOW)[:: stride * _FRAME_STEP // _DECIMATION]
    spectra = scipy.fft.rfft(windows * _TAPER)
    energies = np.square(np.abs(spectra)) @ _bands()
    lag = _LAG_FRAMES // stride
    levels = np.log(energies + _FLOOR * energies.mean(1, keepdims=True) + _SILENT_ENERGY)
    change = np.diff(levels[lag:] - levels[:-lag]).clip(-_CLIP, _CLIP)
    norm = np.linalg.norm(change, axis=1, keepdims=True)
    norm[norm < _STEADY_CHANGE * np.sqrt(N_VALUES)] = np.inf
    return np.rint(change * (NORM / norm)).astype(np.int8)


def track_fingerprint(blocks: Iterable[Audio], stride: int = STRIDE) -> AcousticFingerprint:
    """Fingerprint consecutive blocks of (samples,) at 16 kHz, at every `stride`-th frame.

    The default is what a search needs. The frames do not depend on the sizes of the blocks.
    """
    step = _CHUNK_FRAMES * _FRAME_STEP
    n_chunk = step + (_SPAN_HOPS - 1) * _FRAME_STEP
    pieces, rest = [NO_FRAMES], np.empty(0, np.float32)
    for block in blocks:
        rest = np.concatenate([rest, block], dtype=np.float32)
        while len(rest) >= n_chunk:
            pieces.append(_describe(rest[:n_chunk], stride))
            rest = rest[step:]
    if len(rest) >= _SPAN_HOPS * _FRAME_STEP:
        pieces.append(_describe(rest, stride))
    return np.concatenate(pieces)


def acoustic_fingerprint(audio: Audio) -> AcousticFingerprint:
    """Compute every frame of the fingerprint of (samples,) at 16 kHz, for a song to be indexed."""
    return track_fingerprint([audio], stride=1)
