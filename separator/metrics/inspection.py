"""Three measures of stems that need no references. They describe stems and do not rank them."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path

import librosa
import numpy as np
import scipy.signal

from datasets_catalog.audio.conditioning import STEM_MARGIN, to_mono
from datasets_catalog.audio.decoding import resample
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import digest_file, printable
from datasets_catalog.base.units import Audio, Decibels
from datasets_catalog.labelled.songs import fit_length
from separator.inference.stem_files import read_origin
from separator.inference.streams import read_stereo_or_mono, to_stereo_or_mono
from separator.metrics.bsseval import ratio_db
from separator.metrics.stem_folders import Stems, read_stem, read_stems, sum_stems

log = logging.getLogger(__name__)

CORRELATION_WITH_SDR = (
    "For one small model on 10 s of each of 27 songs, Spearman's correlation with SDR for drums, "
    "bass, other, vocals was: HNR -0.52, +0.58, +0.05, +0.35; HPR -0.64, +0.75, +0.58, +0.09. That "
    "model's stems always sum to the mixture, so the error of the sum could not be judged."
)
"""Shown with the figures. `python -m benchmarks.inspect_correlation` prints this sentence."""
_ANALYSIS_RATE = 22_050
_PITCH_RANGE_HZ = (30, 1_000)
_HNR_FRAME = 4096
_HNR_LIMIT = 1e-6
_HPSS_FFT = 2048
_BLOCK_SAMPLES = 512 * _HNR_FRAME


def inspect_stems(folder: Path, stems: Stems) -> list[dict[str, str | Decibels]]:
    """Measure each stem of one track. The error of the sum is NaN if its mixture is not at hand."""
    estimates, (_, rate) = read_stems(stems, are_estimates=True)
    try:
        mixture = resample(*_read_mixture(folder, stems), rate)
        summed = fit_length(to_stereo_or_mono(sum_stems(estimates.values())), mixture.shape[-1])
        error_db = sum_error_db(*np.broadcast_arrays(summed, mixture))
    except DataError as error:
        log.warning("%s The sum of its stems is not checked.", printable(str(error)))
        error_db = math.nan
    return [
        {
            "source": name,
            "hnr_db": harmonic_to_noise_db(audio, rate),
            "hpr_db": harmonic_to_percussive_db(audio, rate),
            "sum_error_db": error_db,
        }
        for name, audio in estimates.items()
    ]


def _read_mixture(folder: Path, stems: Stems) -> tuple[Audio, int]:
    """Read the mixture beside a track's stems, or else the file that they were separated from."""
    if "mixture" in stems:
        audio, rate = read_stem(stems["mixture"])
        return to_stereo_or_mono(audio), rate
    origin = read_origin(folder)
    track = Path(str(origin.get("track", "")))
    if not track.is_file() or digest_file(track) != origin.get("digest"):
        raise DataError(f"{folder} has no mixture.wav.")
    return read_stereo_or_mono(track)


def harmonic_to_noise_db(audio: Audio, sample_rate: int) -> Decibels:
    """Compute `10 log10(r / (1 - r))`, where r is the peak of the normalised autocorrelation.

    Music has no one period, so r is found in each frame of 186 ms, and weighted by its energy.
    """
    lags = slice(_ANALYSIS_RATE // _PITCH_RANGE_HZ[1], _ANALYSIS_RATE // _PITCH_RANGE_HZ[0] + 1)
    window = scipy.signal.get_window("hann", _HNR_FRAME)
    taper = librosa.autocorrelate(window, max_size=lags.stop + 1)
    periodic = energy = 0.0
    for block in _mono_blocks(audio, sample_rate):
        frames = np.pad(block, (0, -len(block) % _HNR_FRAME)).reshape(-1, _HNR_FRAME)
        frames = (frames - frames.mean(axis=1, keepdims=True)) * window
        correlation = librosa.autocorrelate(frames, max_size=len(taper)) / taper
        inner = correlation[:, 1:-1]
        is_peak = (inner > correlation[:, :-2]) & (inner >= correlation[:, 2:])
        peaks = np.where(is_peak, inner, 0)[:, lags.start - 1 :].max(axis=1)
        periodic += np.clip(peaks, 0, correlation[:, 0]).sum()
        energy += correlation[:, 0].sum()
    return float(ratio_db(*np.maximum([periodic, energy - periodic], _HNR_LIMIT * energy)))


def harmonic_to_percussive_db(audio: Audio, sample_rate: int) -> Decibels:
    """Compute the energy ratio of the two parts that librosa's median filtering finds."""
    energies = np.zeros(2)
    for block in _mono_blocks(audio, sample_rate):
        padded = np.pad(block, (0, max(0, _HPSS_FFT - len(block))))
        parts = librosa.decompose.hpss(np.abs(librosa.stft(padded, n_fft=_HPSS_FFT)))
        energies += [np.square(part, dtype=np.float64).sum() for part in parts]
    return float(ratio_db(*energies))


def sum_error_db(stems_sum: Audio, mixture: Audio) -> Decibels:
    """Compute the energy of what the stems' sum gets wrong, relative to the mixture's."""
    error, signal = (np.square(x).sum(dtype=np.float64) for x in (stems_sum - mixture, mixture))
    return float(ratio_db(error, signal))


def _mono_blocks(audio: Audio, sample_rate: int) -> Iterator[Audio]:
    """Yield the audio as mono at 22.05 kHz, in blocks that bound the memory."""
    mono = resample(to_mono(audio, sample_rate, STEM_MARGIN), sample_rate, _ANALYSIS_RATE)
    for start in range(0, len(mono), _BLOCK_SAMPLES):
        yield mono[start : start + _BLOCK_SAMPLES]
