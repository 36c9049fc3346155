"""The paper's relative volume, on its grid of 0.64 s windows every 64 ms.

Window `k` is centred on `k * HOP_S`. Hop `k` is the audio from there to the next centre.
"""

from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from datasets_catalog.base.units import ANALYSIS_RATE, Audio, Decibels, Seconds

HOP_SAMPLES = 1024
HOP_S: Seconds = HOP_SAMPLES / ANALYSIS_RATE
HOPS_PER_WINDOW = 10
QUIET_DB: Decibels = -60.0
"""Below this level of full scale the mixture itself is silent, and no volume is relative to it."""
_LEAST_POWER = 1e-20

Series = NDArray[np.floating]
"""One value per hop or window, along the last axis."""


def hop_starts(n_samples: int, sample_rate: int) -> NDArray[np.intp]:
    """Give the first sample of each hop."""
    per_hop = HOP_SAMPLES * sample_rate
    return np.arange(0, n_samples * ANALYSIS_RATE, per_hop) // ANALYSIS_RATE


def hop_products(first: Audio, second: Audio, sample_rate: int) -> Series:
    """Sum the products of two signals in each hop: (..., samples) to (..., hops).

    A hop is seldom whole samples, but every few hops are. Each of those few is one dot product.
    """
    hop, n_samples = Fraction(HOP_SAMPLES * sample_rate, ANALYSIS_RATE), first.shape[-1]
    n_periods, n_left = divmod(n_samples, hop.numerator)
    edges = [*hop_starts(hop.numerator, sample_rate).tolist(), hop.numerator]
    n_whole, leading = n_samples - n_left, first.shape[:-1]
    a, b = (x[..., :n_whole].reshape(*leading, n_periods, hop.numerator) for x in (first, second))
    sums = np.stack([np.vecdot(a[..., i:j], b[..., i:j]) for i, j in pairwise(edges)], axis=-1)
    starts = hop_starts(n_left, sample_rate)
    left = np.add.reduceat(first[..., n_whole:] * second[..., n_whole:], starts, axis=-1)
    return np.concatenate([sums.reshape(*leading, n_periods * hop.denominator), left], axis=-1)


def hop_power(audio: Audio, sample_rate: int = ANALYSIS_RATE) -> Series:
    """Compute the mean square in each hop: (..., samples) to (..., hops)."""
    return hop_products(audio, audio, sample_rate) / np.float32(HOP_S * sample_rate)


def window_power(hops: Series) -> Series:
    """Compute the mean square in each window, from `hop_power`. Beyond the ends is silence."""
    half = HOPS_PER_WINDOW // 2
    padded = np.pad(hops, [(0, 0)] * (hops.ndim - 1) + [(half, half - 1)])
    return sliding_window_view(padded, HOPS_PER_WINDOW, axis=-1).mean(axis=-1)


def level_db(power: Series) -> Series:
    """Convert power to decibels, with a floor that keeps silence finite."""
    return 10 * np.log10(np.maximum(power, _LEAST_POWER))


def relative_volume(source_power: Series, mixture_power: Series) -> Series:
    """Compute V_i = 10 log10(|s_i|² / |s|²) in dB, and NaN where the mixture is silent."""
    mixture_db = level_db(mixture_power)
    return np.where(mixture_db < QUIET_DB, np.nan, level_db(source_power) - mixture_db)


def silence_labels(volume_db: Series, silence_db: Decibels, softness_db: Decibels = 0) -> Series:
    """Label a source 1 where it is silent and 0 where it plays, or by a sigmoid. NaN stays."""
    if softness_db:
        return (1 + np.tanh((silence_db - volume_db) / (2 * softness_db))) / 2
    return np.where(np.isnan(volume_db), np.nan, volume_db < silence_db)
