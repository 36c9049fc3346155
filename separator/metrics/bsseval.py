"""BSSEval v4 as museval computes it, with frames of one second that do not overlap.

Inputs are (sources, channels, samples), and results are in dB, as (sources, frames). A frame in
which any reference or estimate is silent is NaN for every source. A source whose reference or
estimate is silent throughout, which museval refuses, is NaN and takes no part in the others'.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from datasets_catalog.base.units import SAMPLE_RATE
from separator.metrics.projections import FILTER_TAPS, Doubles, distortion_filters, in_threads
from separator.metrics.scores import FRAME_METRICS

Signals: TypeAlias = NDArray[np.floating[Any]]
Scores: TypeAlias = NDArray[np.float64]
Spectra: TypeAlias = NDArray[np.complex128]

_MDX_EPSILON = 1e-7
_BINS_AT_ONCE = 1024  # so that they stay in the processor's cache


def framewise_sdr(
    references: Signals, estimates: Signals, sample_rate: int = SAMPLE_RATE
) -> Scores:
    """Compute each frame's SDR. It needs no projection: BSSEval's errors sum to the plain one."""
    scored = scored_sources(references, estimates)
    sdr = np.full((len(references), count_frames(references.shape[-1], sample_rate)), np.nan)
    for index in range(sdr.shape[-1]):
        if frame := _sounding_frame(references, estimates, scored, index, sample_rate):
            reference, estimate = frame
            estimate -= reference
            sdr[scored, index] = _ratio_db(_energy(reference), _energy(estimate))
    return sdr


def framewise_metrics(
    references: Signals, estimates: Signals, sample_rate: int = SAMPLE_RATE
) -> dict[str, Scores]:
    """Compute each frame's SDR, ISR, SIR and SAR, with filters fitted to the whole song."""
    sdr = framewise_sdr(references, estimates, sample_rate)
    scores = np.full((3, *sdr.shape), np.nan)
    if scored := scored_sources(references, estimates):
        filters = distortion_filters(
            [references[index] for index in scored], [estimates[index] for index in scored]
        )
        n_fft = 2 * scipy.fft.next_fast_len((sample_rate + FILTER_TAPS) // 2, real=True)
        from_own, from_all = (scipy.fft.rfft(taps, n_fft) for taps in filters)

        def ratios(index: int) -> Scores:
            if not (frame := _sounding_frame(references, estimates, scored, index, sample_rate)):
                return np.full((3, len(scored)), np.nan)
            reference, estimate = (_energy_spectrum(signal, n_fft) for signal in frame)
            return _projection_ratios(reference, estimate, from_own, from_all)

        scores[:, scored] = np.stack(list(in_threads(ratios, range(sdr.shape[-1]))), axis=-1)
    return dict(zip(FRAME_METRICS, (sdr, *scores), strict=True))


def whole_song_sdr(references: Signals, estimates: Signals) -> Scores:
    """Compute the Music Demixing challenges' SDR of each source, or NaN if it is silent."""
    signal, error = np.zeros((2, len(references)))
    for start in range(0, references.shape[-1], SAMPLE_RATE):
        reference, estimate = (
            signals[..., start : start + SAMPLE_RATE].astype(np.float64, "C")
            for signals in (references, estimates)
        )
        signal += _energy(reference)
        error += _energy(np.subtract(estimate, reference, out=estimate))
    return np.where(signal > 0, _ratio_db(signal + _MDX_EPSILON, error + _MDX_EPSILON), np.nan)


def scored_sources(references: Signals, estimates: Signals) -> list[int]:
    """List the sources of which neither the reference nor the estimate is silent throughout."""
    pairs = enumerate(zip(references, estimates, strict=True))
    return [index for index, pair in pairs if not any(map(_is_silent, pair))]


def count_frames(n_samples: int, sample_rate: int) -> int:
    """Count a track's frames of one second. A partial one counts only if it is all there is."""
    return max(1, n_samples // sample_rate)


def _is_silent(signal: Signals) -> bool:
    """Apply museval's test of silence, which is that the channels add up to zero throughout."""
    return not (signal[:, :64].sum(axis=0).any() or signal.sum(axis=0).any())


def _sounding_frame(
    references: Signals, estimates: Signals, scored: list[int], index: int, sample_rate: int
) -> tuple[Doubles, Doubles] | None:
    """Cut one frame out of the scored references and estimates, unless any is silent in it."""
    frame = slice(index * sample_rate, (index + 1) * sample_rate)
    pair = [[signals[source, :, frame] for source in scored] for signals in (references, estimates)]
    if not scored or any(_is_silent(signal) for signals in pair for signal in signals):
        return None
    return np.array(pair[0], np.float64), np.array(pair[1], np.float64)


def _energy_spectrum(signal: Doubles, n_fft: int) -> Spectra:
    """Compute a one-sided spectrum whose energy is proportional to the signal's."""
    spectrum: Spectra = scipy.fft.rfft(signal, n_fft)
    spectrum[..., [0, -1]] *= 0.5**0.5  # Every other bin stands for its mirror image too.
    return spectrum


def _projection_ratios(
    references: Spectra, estimates: Spectra, from_own: Spectra, from_all: Spectra
) -> Scores:
    """Compute one frame's ISR, SIR and SAR, (3, sources), from (sources, channels, bins).

    By Parseval's theorem, the projections never need to return to the time domain.
    """
    energies = np.zeros((6, len(references)))
    for start in range(0, references.shape[-1], _BINS_AT_ONCE):
        bins = ..., slice(start, start + _BINS_AT_ONCE)
        reference = references[bins]
        own = (from_own[bins] * reference.swapaxes(0, 1)[:, :, None]).sum(axis=0)
        every = (from_all[bins] * reference.reshape(len(from_all), 1, 1, -1)).sum(axis=0)
        terms = reference, own, every, own - reference, every - own, estimates[bins] - every
        energies += [_energy(term.view(np.float64)) for term in terms]
    ratios = _ratio_db(energies[:3], energies[3:])
    if len(references) == 1:  # Nothing can interfere; the difference is rounding.
        ratios[1] = np.inf
    return ratios


def _energy(signals: Doubles) -> Doubles:
    """Sum the squares of each source in (sources, channels, samples)."""
    return np.einsum("sct,sct->s", signals, signals)


def _ratio_db(signal: Doubles, error: Doubles) -> Scores:
    """Give the ratio of two energies in dB, which may be infinite or NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(signal / error)
