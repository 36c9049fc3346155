"""BSSEval's distortion filters: each estimate's least-squares fit by delayed references."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor

FILTER_TAPS = 512
_N_FFT = 4096
_HOP = _N_FFT - FILTER_TAPS
_BLOCKS_AT_ONCE = 16
_ROUNDING_ENERGY = 1e-12
"""A share of a source's energy that is no more than the rounding of its float32 samples."""
_RIDGES = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)


def distortion_filters(
    references: Sequence[NDArray], estimates: Sequence[NDArray]
) -> tuple[Tensor, Tensor]:
    """The filters that best make each estimate from its own reference, and from all of them.

    Args:
        references, estimates: One (channels, samples) array per source.

    Returns:
        (input channels, sources, channels, taps) and
        (sources * input channels, sources, channels, taps).
    """
    n_sources, channels = len(references), len(references[0])
    axes = [principal_axes(source) for source in references]
    basis = torch.block_diag(*axes)
    auto, cross = correlations(references, estimates, basis).tensor_split([len(basis)], dim=1)
    from_all = torch.tensordot(basis.T, _least_squares(auto, cross), dims=1)
    from_own, start = [], 0
    for index, own_axes in enumerate(axes):
        own, outputs = slice(start, start + len(own_axes)), cross.unflatten(1, (n_sources, -1))
        filters = _least_squares(auto[own, own], outputs[own, index])
        from_own.append(torch.tensordot(own_axes.T, filters, dims=1))
        start = own.stop
    return torch.stack(from_own, dim=1), from_all.unflatten(1, (n_sources, channels))


def principal_axes(source: NDArray) -> Tensor:
    """Orthonormal rows (components, channels) that decorrelate the channels: mid and side, say.

    A fit is the same in any basis, but its rounding is not. What sets a nearly mono stem's
    channels apart is lost in their correlations, so it is taken out of the samples first. A mono
    stem has one component.
    """
    covariance = torch.zeros(len(source), len(source), dtype=torch.float64)
    for start in range(0, source.shape[-1], 1 << 16):
        block = torch.from_numpy(source[:, start : start + (1 << 16)].astype(np.float64, "C"))
        covariance += torch.stack([block @ row for row in block])
    energies, vectors = torch.linalg.eigh(covariance)
    axes: Tensor = vectors.T[energies > _ROUNDING_ENERGY * energies[-1]]
    return axes


def correlations(
    references: Sequence[NDArray], estimates: Sequence[NDArray], basis: Tensor
) -> Tensor:
    """`c[i, j, lag] = Σ_t x_i[t] y_j[t + lag]`, for `FILTER_TAPS` lags.

    x is `basis` times the references' channels, and y is x followed by the estimates' channels.
    As few lags are needed, the cross-spectra of short blocks are summed and transformed back once.
    """
    rows = [row for source in (*references, *estimates) for row in source]
    n_inputs, n_channels = basis.shape
    span = _BLOCKS_AT_ONCE * _HOP
    samples = torch.empty(n_inputs + len(rows), span + FILTER_TAPS, dtype=torch.float64)
    raw, y = samples[:n_channels], samples[n_channels:]
    targets = [*raw.numpy(), *y[n_inputs:].numpy()]
    spectra = torch.zeros(_N_FFT // 2 + 1, n_inputs, len(y), dtype=torch.complex128)
    for start in range(0, len(rows[0]), span):
        for target, row in zip(targets, rows, strict=True):
            piece = row[start : start + len(target)]
            target[: len(piece)], target[len(piece) :] = piece, 0
        torch.mm(basis, raw, out=y[:n_inputs])
        blocks = y.unfold(1, _N_FFT, _HOP)
        left = _bins_first(rfft(blocks[:n_inputs, :, :_HOP], _N_FFT))
        right = _bins_first(rfft(blocks, _N_FFT))
        spectra.baddbmm_(left.conj_physical_(), right.mT)
    lags: Tensor = torch.fft.irfft(spectra.permute(1, 2, 0), _N_FFT)
    return lags[..., :FILTER_TAPS]


def rfft(signals: Tensor, n_fft: int) -> Tensor:
    """SciPy's transform, which in float64 is up to twice as fast as torch's on AMD processors."""
    return torch.from_numpy(scipy.fft.rfft(signals.numpy(), n_fft, workers=torch.get_num_threads()))


def _bins_first(spectra: Tensor) -> Tensor:
    """(rows, blocks, bins) as contiguous (bins, rows, blocks). torch tiles only 2-D transposes."""
    return spectra.flatten(0, 1).T.contiguous().unflatten(1, spectra.shape[:2])


def _least_squares(auto: Tensor, cross: Tensor) -> Tensor:
    """Filters (inputs, outputs, taps), from correlations. One factorisation serves all outputs."""
    targets = cross.mT.flatten(0, 1).numpy()
    for ridge in _RIDGES:  # museval's epsilon is enough, unless the references are dependent.
        gram = _block_toeplitz(auto)
        gram.diagonal().mul_(1 + ridge).add_(torch.finfo(gram.dtype).eps)
        try:
            factor = scipy.linalg.cho_factor(
                gram.numpy().T, lower=True, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            continue
        solution = scipy.linalg.cho_solve(factor, targets, check_finite=False)
        return torch.from_numpy(solution).unflatten(0, (-1, FILTER_TAPS)).mT
    return torch.full_like(cross, torch.nan)


def _block_toeplitz(auto: Tensor) -> Tensor:
    """The inner products of all delayed inputs: `gram[(i, a), (j, b)] = auto[i, j, a - b]`."""
    both_sides = torch.cat([auto.flip(-1), auto.transpose(0, 1)[..., 1:]], dim=-1)
    gram = auto.new_empty(len(auto), FILTER_TAPS, len(auto), FILTER_TAPS)
    for delay in range(FILTER_TAPS):
        gram[:, delay] = both_sides.narrow(-1, FILTER_TAPS - 1 - delay, FILTER_TAPS)
    return gram.view(len(auto) * FILTER_TAPS, -1)
