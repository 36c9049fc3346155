"""Pitch, tempo and the equaliser, on waveforms.

The first two run in the loader: each source reads a length of its own, and the search for a splice
depends on the splice before. The equaliser is one transform of the batch, on the training device.
"""

import math

import numpy as np
import soxr
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len
from torch import Tensor

from datasets_catalog.base.units import SAMPLE_RATE, Audio

EQUALIZER_TERMS = 6
_EQUALIZED_HZ = (32.2998, 21_910.03)  # the band masker's fourth bin, and its last

_SPLICE = 1024
_SEARCH = 600  # either way: together, the period of a bass's lowest note
_COARSE = 4
_RESAMPLER_MARGIN = 64


def samples_needed(n_samples: int, semitones: float, tempo: float) -> int:
    """Count the input samples from which `transposed` and then `stretched` make `n_samples`."""
    if tempo != 1:
        n_samples = math.ceil(n_samples * tempo) + _SEARCH + 2 * _SPLICE
    if semitones:
        n_samples = math.ceil(n_samples * 2 ** (semitones / 12)) + _RESAMPLER_MARGIN
    return n_samples


def transposed(audio: Audio, semitones: float) -> Audio:
    """Play (rows, samples) faster, so that it is higher by `semitones`, and shorter."""
    played_hz = SAMPLE_RATE * 2 ** (semitones / 12)
    return np.stack([soxr.resample(row, played_hz, SAMPLE_RATE) for row in audio])


def stretched(audio: Audio, tempo: float, n_samples: int) -> Audio:
    """Give the first `n_samples` of (rows, samples) at `tempo` times its pace and its own pitch.

    This is WSOLA (Verhelst and Roelands, 1993): pieces are joined where they are most alike. All
    rows are cut at the same places, so stems keep their sum and their stereo image.
    """
    starts = _splices(audio.sum(axis=0), tempo, math.ceil(n_samples / _SPLICE))
    pieces = sliding_window_view(audio, _SPLICE, axis=-1)
    fading = pieces[:, np.concatenate([[0], starts[:-1] + _SPLICE])]
    rise = np.sin(np.linspace(0, np.pi / 2, _SPLICE, dtype=np.float32)) ** 2
    joined = fading + rise * (pieces[:, starts] - fading)
    return np.asarray(joined.reshape(len(audio), -1)[:, :n_samples])


def _splices(guide: Audio, tempo: float, count: int) -> np.ndarray:
    """Find each piece's start: near its due place, and most like what follows the piece before."""
    coarse = guide[: len(guide) // _COARSE * _COARSE].reshape(-1, _COARSE).sum(axis=1)
    norms, coarse_norms = _norms(guide, _SPLICE), _norms(coarse, _SPLICE // _COARSE)
    starts = [0]
    for due in (np.arange(1, count) * _SPLICE * tempo).astype(int).tolist():
        sequel, first, last = starts[-1] + _SPLICE, max(0, due - _SEARCH), due + _SEARCH
        near = _COARSE * _most_alike(
            coarse, coarse_norms, sequel // _COARSE, first // _COARSE, last // _COARSE
        )
        first, last = max(0, near - _COARSE), min(last, near + _COARSE)
        starts.append(_most_alike(guide, norms, sequel, first, last))
    return np.array(starts)


def _norms(signal: Audio, length: int) -> Audio:
    """Give the L2 norm of each stretch of `length` samples."""
    energy = np.cumsum(np.square(np.pad(signal, (1, 0))), dtype=np.float64)
    return np.sqrt((energy[length:] - energy[:-length]).astype(np.float32) + 1e-9)


def _most_alike(signal: Audio, norms: Audio, model: int, first: int, last: int) -> int:
    """Find the start from `first` to `last` whose stretch is most like the one at `model`."""
    length = len(signal) - len(norms) + 1
    products = np.correlate(signal[first : last + length], signal[model : model + length])
    return first + int(np.argmax(products / norms[first : last + 1]))


def equalizer_curves(hz: Tensor) -> Tensor:
    """Give (terms, frequencies) cosines over the octaves, whose weighted sum is the log gain."""
    lowest, highest = _EQUALIZED_HZ
    angles = math.pi * (hz.clamp(lowest, highest) / lowest).log() / math.log(highest / lowest)
    return (torch.arange(1, EQUALIZER_TERMS + 1, device=hz.device)[:, None] * angles).cos()


def equalized(audio: Tensor, weights: Tensor) -> Tensor:
    """Filter (..., channels, samples) without delay, by (..., terms) weights of the curves."""
    n_samples = audio.shape[-1]
    n_fft = next_fast_len(n_samples, real=True)
    curves = equalizer_curves(torch.fft.rfftfreq(n_fft, 1 / SAMPLE_RATE, device=audio.device))
    with torch.autocast(audio.device.type, enabled=False):
        gains = (weights @ curves).exp()[..., None, :]
    filtered: Tensor = torch.fft.irfft(torch.fft.rfft(audio, n_fft) * gains, n_fft)
    return filtered[..., :n_samples]
