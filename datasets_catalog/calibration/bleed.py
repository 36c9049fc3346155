"""Tell a stem's own sound from bleed, which is what its microphones picked up of other players.

Bleed is another stem's sound, delayed and filtered by the room, so the two are coherent at each
frequency. Two players are not, even when they play the same notes.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from datasets_catalog.audio.volume import HOP_SAMPLES, Series
from datasets_catalog.base.units import Audio

_FRAME_SAMPLES = 8 * HOP_SAMPLES  # 0.5 s, which holds most of a room's echo
_BLOCK_HOPS = 64
"""Coherence is measured over 4 s. Over less, unrelated sounds would seem coherent by chance."""


def own_share(stems: Audio) -> Series:
    """Give the share of each stem's power that is no bleed, in each whole hop of 16 kHz mono."""
    n_hops, margin = stems.shape[1] // HOP_SAMPLES, (_FRAME_SAMPLES - HOP_SAMPLES) // 2
    share = np.ones((len(stems), n_hops), np.float32)
    if n_hops < _BLOCK_HOPS:
        return share
    padded = np.pad(stems, [(0, 0), (margin, margin + HOP_SAMPLES)])
    frames = sliding_window_view(padded, _FRAME_SAMPLES, axis=1)[:, ::HOP_SAMPLES]
    window = np.hanning(_FRAME_SAMPLES).astype(np.float32)
    for start in range(0, n_hops, _BLOCK_HOPS):
        first = min(start, n_hops - _BLOCK_HOPS)
        block = slice(first, first + _BLOCK_HOPS)
        share[:, block] = _own_share(scipy.fft.rfft(frames[:, block] * window).transpose(2, 0, 1))
    return share


def _own_share(spectra: Audio) -> Series:
    """From (bins, stems, frames), discount each bin by its coherence with a louder stem's."""
    power = np.abs(spectra).astype(float) ** 2 + 1e-30
    total = power.sum(axis=2, keepdims=True)
    coherence = np.abs(spectra @ spectra.conj().mT).astype(float) ** 2 / (total * total.mT)
    bleed = np.where(total.mT > total, coherence, 0).max(axis=2, keepdims=True).clip(max=1)
    return (power * (1 - bleed)).sum(axis=0) / power.sum(axis=0)
