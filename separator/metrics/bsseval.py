"""BSSEval v4 as museval computes it, with frames of one second that do not overlap.

Inputs are (sources, channels, samples), and results are in dB, as (sources, frames). A frame in
which any reference or estimate is silent is NaN for every source. A source whose reference or
estimate is silent throughout, which museval refuses, is NaN and takes no part in the others'.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from datasets_catalog.base.units import SAMPLE_RATE
from separator.metrics.scores import FRAME_METRICS

Signals: TypeAlias = NDArray[np.floating[Any]]
Doubles: TypeAlias = NDArray[np.float64]
Spectra: TypeAlias = NDArray[np.complex128]
Item = TypeVar("Item")
Result = TypeVar("Result")

_FILTER_TAPS = 512
_N_FFT = 4096
_HOP = _N_FFT - _FILTER_TAPS
_BLOCKS_AT_ONCE = 32
_ROUNDING_ENERGY = 1e-12
"""A share of a source's energy that is no more than the rounding of its float32 samples."""
_RIDGES = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)
_MAX_THREADS = 4  # more of them only wait for memory
_MDX_EPSILON = 1e-7
_BINS_AT_ONCE = 1024  # so that they stay in the processor's cache


def framewise_sdr(
    references: Signals, estimates: Signals, sample_rate: int = SAMPLE_RATE
) -> Doubles:
    """Compute each frame's SDR. It needs no projection: BSSEval's errors sum to the plain one."""
    scored = scored_sources(references, estimates)
    sdr = np.full((len(references), count_frames(references.shape[-1], sample_rate)), np.nan)
    for index in range(sdr.shape[-1]):
        if frame := _sounding_frame(references, estimates, scored, index, sample_rate):
            reference, estimate = frame
            estimate -= reference
            sdr[scored, index] = ratio_db(_energy(reference), _energy(estimate))
    return sdr


def framewise_metrics(
    references: Signals, estimates: Signals, sample_rate: int = SAMPLE_RATE
) -> dict[str, Doubles]:
    """Compute each frame's SDR, ISR, SIR and SAR, with filters fitted to the whole song."""
    sdr = framewise_sdr(references, estimates, sample_rate)
    scores = np.full((3, *sdr.shape), np.nan)
    if scored := scored_sources(references, estimates):
        filters = _distortion_filters(
            [references[index] for index in scored], [estimates[index] for index in scored]
        )
        n_fft = 2 * scipy.fft.next_fast_len((sample_rate + _FILTER_TAPS) // 2, real=True)
        from_own, from_all = (scipy.fft.rfft(taps, n_fft) for taps in filters)

        def ratios(index: int) -> Doubles:
            """Compute the ISR, SIR and SAR of one frame, or NaN if a source is silent in it."""
            if not (frame := _sounding_frame(references, estimates, scored, index, sample_rate)):
                return np.full((3, len(scored)), np.nan)
            reference, estimate = (_energy_spectrum(signal, n_fft) for signal in frame)
            return _projection_ratios(reference, estimate, from_own, from_all)

        scores[:, scored] = np.stack(list(in_threads(ratios, range(sdr.shape[-1]))), axis=-1)
    return dict(zip(FRAME_METRICS, (sdr, *scores), strict=True))


def whole_song_sdr(references: Signals, estimates: Signals) -> Doubles:
    """Compute the Music Demixing challenges' SDR of each source, or NaN if it is silent."""
    signal, error = np.zeros((2, len(references)))
    for start in range(0, references.shape[-1], SAMPLE_RATE):
        reference, estimate = (
            signals[..., start : start + SAMPLE_RATE].astype(np.float64, "C")
            for signals in (references, estimates)
        )
        signal += _energy(reference)
        error += _energy(np.subtract(estimate, reference, out=estimate))
    return np.where(signal > 0, ratio_db(signal + _MDX_EPSILON, error + _MDX_EPSILON), np.nan)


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
) -> Doubles:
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
    ratios = ratio_db(energies[:3], energies[3:])
    if len(references) == 1:  # Nothing can interfere; the difference is rounding.
        ratios[1] = np.inf
    return ratios


def _energy(signals: Doubles) -> Doubles:
    """Sum the squares of each source in (sources, channels, samples)."""
    return np.einsum("sct,sct->s", signals, signals)


def ratio_db(signal: Doubles, error: Doubles) -> Doubles:
    """Give the ratio of two energies in dB, which may be infinite or NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(signal / error)


def _distortion_filters(
    references: Sequence[NDArray], estimates: Sequence[NDArray]
) -> tuple[Doubles, Doubles]:
    """Fit the filters that best make each estimate from its own reference, and from them all.

    Args:
        references, estimates: One (channels, samples) array per source.

    Returns:
        (input channels, sources, channels, taps) and
        (sources * input channels, sources, channels, taps).
    """
    n_sources, channels = len(references), len(references[0])
    axes = list(in_threads(_principal_axes, references))
    n_inputs = sum(map(len, axes))
    auto, cross = np.split(_correlations(references, estimates, axes), [n_inputs], axis=1)
    from_all = np.tensordot(scipy.linalg.block_diag(*axes).T, _least_squares(auto, cross), 1)
    outputs = cross.reshape(n_inputs, n_sources, channels, _FILTER_TAPS)
    from_own, start = [], 0
    for index, own_axes in enumerate(axes):
        own = slice(start, start + len(own_axes))
        filters = _least_squares(auto[own, own], outputs[own, index])
        from_own.append(np.tensordot(own_axes.T, filters, 1))
        start = own.stop
    return np.stack(from_own, axis=1), from_all.reshape(-1, n_sources, channels, _FILTER_TAPS)


def _principal_axes(source: NDArray) -> Doubles:
    """Find orthonormal rows (components, channels) that decorrelate a source's channels.

    A fit is the same in any basis, but its rounding is not. What sets a nearly mono stem's
    channels apart is lost in their correlations, so it is taken out of the samples first. A mono
    stem has one component.
    """
    covariance = np.zeros((len(source), len(source)))
    for start in range(0, source.shape[-1], 1 << 16):
        block = source[:, start : start + (1 << 16)].astype(np.float64, "C")
        covariance += np.einsum("it,jt->ij", block, block)
    energies, vectors = np.linalg.eigh(covariance)
    return vectors.T[energies > _ROUNDING_ENERGY * energies[-1]]


def _correlations(
    references: Sequence[NDArray], estimates: Sequence[NDArray], axes: Sequence[Doubles]
) -> Doubles:
    """Compute `c[i, j, lag] = Σ_t x_i[t] y_j[t + lag]`, for `_FILTER_TAPS` lags.

    x is each reference along its `axes`, and y is x followed by the estimates' channels. As few
    lags are needed, the cross-spectra of short blocks are summed and transformed back once.
    """
    n_inputs, span = sum(map(len, axes)), _BLOCKS_AT_ONCE * _HOP
    n_rows = n_inputs + sum(map(len, estimates))

    def cross_spectra(start: int) -> Spectra:
        """Sum the cross-spectra, (bins, x, y), over the blocks of the span at `start`."""
        piece = slice(start, start + span + _FILTER_TAPS)
        x = (np.einsum("ac,ct->at", a, s[:, piece]) for a, s in zip(axes, references, strict=True))
        rows = (row for source in (*x, *(e[:, piece] for e in estimates)) for row in source)
        left = np.empty((_N_FFT // 2 + 1, n_inputs, _BLOCKS_AT_ONCE), complex)
        right = np.empty((_N_FFT // 2 + 1, n_rows, _BLOCKS_AT_ONCE), complex)
        samples = np.zeros(span + _FILTER_TAPS)
        blocks = sliding_window_view(samples, _N_FFT)[::_HOP]
        for index, row in enumerate(rows):  # one at a time, they stay in the processor's cache
            samples[: len(row)] = row
            right[:, index] = scipy.fft.rfft(blocks).T
            if index < n_inputs:
                left[:, index] = scipy.fft.rfft(blocks[:, :_HOP], _N_FFT).conj().T
        return left @ right.mT

    spectra = sum(in_threads(cross_spectra, range(0, references[0].shape[-1], span)))
    return np.moveaxis(scipy.fft.irfft(spectra, _N_FFT, axis=0)[:_FILTER_TAPS], 0, -1)


def _least_squares(auto: Doubles, cross: Doubles) -> Doubles:
    """Solve for filters (inputs, outputs, taps). One factorisation serves all the outputs."""
    targets = cross.mT.reshape(-1, cross.shape[1])
    for ridge in _RIDGES:  # museval's epsilon is enough, unless the references are dependent.
        gram = _block_toeplitz(auto)
        np.fill_diagonal(gram, gram.diagonal() * (1 + ridge) + np.finfo(gram.dtype).eps)
        try:
            factor = scipy.linalg.cho_factor(
                gram.T, lower=True, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            continue
        solution: Doubles = scipy.linalg.cho_solve(factor, targets, check_finite=False)
        return solution.reshape(len(auto), _FILTER_TAPS, -1).mT
    return np.full_like(cross, np.nan)


def _block_toeplitz(auto: Doubles) -> Doubles:
    """Build the Gram matrix of all delayed inputs: `gram[(i, a), (j, b)] = auto[i, j, a - b]`."""
    both_sides = np.concatenate([auto[..., ::-1], auto.swapaxes(0, 1)[..., 1:]], axis=-1)
    by_delay = sliding_window_view(both_sides, _FILTER_TAPS, axis=-1)[:, :, ::-1]
    return by_delay.swapaxes(1, 2).copy().reshape(len(auto) * _FILTER_TAPS, -1)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map `work` over `items` in order, on at most OMP_NUM_THREADS threads."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    n_threads = int(limit) if limit.isdecimal() else os.cpu_count()
    with ThreadPoolExecutor(min(n_threads or 1, _MAX_THREADS)) as pool:
        yield from pool.map(work, items)
