"""BSSEval's distortion filters: each estimate's least-squares fit by delayed references."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Doubles: TypeAlias = NDArray[np.float64]
Item = TypeVar("Item")
Result = TypeVar("Result")

FILTER_TAPS = 512
_N_FFT = 4096
_HOP = _N_FFT - FILTER_TAPS
_BLOCKS_AT_ONCE = 32
_ROUNDING_ENERGY = 1e-12
"""A share of a source's energy that is no more than the rounding of its float32 samples."""
_RIDGES = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)
_MAX_THREADS = 4  # more of them only wait for memory


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Work as `map` does, on several threads. OMP_NUM_THREADS limits them, as it does NumPy's."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    n_threads = int(limit) if limit.isdecimal() else os.cpu_count()
    with ThreadPoolExecutor(min(n_threads or 1, _MAX_THREADS)) as pool:
        yield from pool.map(work, items)


def distortion_filters(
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
    axes = list(in_threads(principal_axes, references))
    n_inputs = sum(map(len, axes))
    auto, cross = np.split(correlations(references, estimates, axes), [n_inputs], axis=1)
    from_all = np.tensordot(scipy.linalg.block_diag(*axes).T, _least_squares(auto, cross), 1)
    outputs = cross.reshape(n_inputs, n_sources, channels, FILTER_TAPS)
    from_own, start = [], 0
    for index, own_axes in enumerate(axes):
        own = slice(start, start + len(own_axes))
        filters = _least_squares(auto[own, own], outputs[own, index])
        from_own.append(np.tensordot(own_axes.T, filters, 1))
        start = own.stop
    return np.stack(from_own, axis=1), from_all.reshape(-1, n_sources, channels, FILTER_TAPS)


def principal_axes(source: NDArray) -> Doubles:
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


def correlations(
    references: Sequence[NDArray], estimates: Sequence[NDArray], axes: Sequence[Doubles]
) -> Doubles:
    """Compute `c[i, j, lag] = Σ_t x_i[t] y_j[t + lag]`, for `FILTER_TAPS` lags.

    x is each reference along its `axes`, and y is x followed by the estimates' channels. As few
    lags are needed, the cross-spectra of short blocks are summed and transformed back once.
    """
    n_inputs, span = sum(map(len, axes)), _BLOCKS_AT_ONCE * _HOP
    n_rows = n_inputs + sum(map(len, estimates))

    def cross_spectra(start: int) -> NDArray[np.complex128]:
        piece = slice(start, start + span + FILTER_TAPS)
        x = (np.einsum("ac,ct->at", a, s[:, piece]) for a, s in zip(axes, references, strict=True))
        rows = (row for source in (*x, *(e[:, piece] for e in estimates)) for row in source)
        left = np.empty((_N_FFT // 2 + 1, n_inputs, _BLOCKS_AT_ONCE), complex)
        right = np.empty((_N_FFT // 2 + 1, n_rows, _BLOCKS_AT_ONCE), complex)
        samples = np.zeros(span + FILTER_TAPS)
        blocks = sliding_window_view(samples, _N_FFT)[::_HOP]
        for index, row in enumerate(rows):  # one at a time, they stay in the processor's cache
            samples[: len(row)] = row
            right[:, index] = scipy.fft.rfft(blocks).T
            if index < n_inputs:
                left[:, index] = scipy.fft.rfft(blocks[:, :_HOP], _N_FFT).conj().T
        return left @ right.mT

    spectra = sum(in_threads(cross_spectra, range(0, references[0].shape[-1], span)))
    return np.moveaxis(scipy.fft.irfft(spectra, _N_FFT, axis=0)[:FILTER_TAPS], 0, -1)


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
        return solution.reshape(len(auto), FILTER_TAPS, -1).mT
    return np.full_like(cross, np.nan)


def _block_toeplitz(auto: Doubles) -> Doubles:
    """Build the Gram matrix of all delayed inputs: `gram[(i, a), (j, b)] = auto[i, j, a - b]`."""
    both_sides = np.concatenate([auto[..., ::-1], auto.swapaxes(0, 1)[..., 1:]], axis=-1)
    by_delay = sliding_window_view(both_sides, FILTER_TAPS, axis=-1)[:, :, ::-1]
    return by_delay.swapaxes(1, 2).copy().reshape(len(auto) * FILTER_TAPS, -1)
