"""BSSEval's distortion filters: each estimate's least-squares fit by delayed references."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

FILTER_TAPS = 512
_N_FFT = 4096
_HOP = _N_FFT - FILTER_TAPS
_BLOCKS_AT_ONCE = 32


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
    inputs = [row for source in references for row in source]
    outputs = [row for source in estimates for row in source]
    auto, cross = correlations(inputs, outputs).split(len(inputs), dim=1)
    distinct = torch.tensor([_is_distinct(row, inputs[:at]) for at, row in enumerate(inputs)])
    from_all = _least_squares(auto, cross, distinct)
    from_own = []
    for index, source in enumerate(references):
        own = slice(index * channels, (index + 1) * channels)
        distinct = torch.tensor([_is_distinct(row, source[:at]) for at, row in enumerate(source)])
        from_own.append(_least_squares(auto[own, own], cross[own, own], distinct))
    return torch.stack(from_own, dim=1), from_all.unflatten(1, (n_sources, channels))


def correlations(inputs: Sequence[NDArray], outputs: Sequence[NDArray]) -> Tensor:
    """`c[i, j, lag] = Σ_t x_i[t] y_j[t + lag]`, where x is the inputs and y is both lists.

    Only `FILTER_TAPS` lags are needed, so the cross-spectra of short blocks are summed, and
    transformed back once. The shape is (inputs, inputs + outputs, taps).
    """
    rows, span = [*inputs, *outputs], _BLOCKS_AT_ONCE * _HOP
    spectra = torch.zeros(_N_FFT // 2 + 1, len(inputs), len(rows), dtype=torch.complex128)
    samples = np.empty((len(rows), span + FILTER_TAPS))
    for start in range(0, len(rows[0]), span):
        for target, row in zip(samples, rows, strict=True):
            piece = row[start : start + len(target)]
            target[: len(piece)], target[len(piece) :] = piece, 0
        blocks = torch.from_numpy(samples).unfold(1, _N_FFT, _HOP)
        x = torch.fft.rfft(blocks[: len(inputs), :, :_HOP], _N_FFT).permute(2, 0, 1)
        y = torch.fft.rfft(blocks).permute(2, 1, 0)
        spectra.baddbmm_(x.contiguous().conj_physical_(), y.contiguous())
    lags: Tensor = torch.fft.irfft(spectra.permute(1, 2, 0), _N_FFT)
    return lags[..., :FILTER_TAPS]


def _is_distinct(row: NDArray, earlier: Sequence[NDArray] | NDArray) -> bool:
    """An empty channel, or the second one of a mono stem, would make the system singular."""
    copies = (
        np.array_equal(row[::997], other[::997]) and np.array_equal(row, other) for other in earlier
    )
    return bool(row.any()) and not any(copies)


def _least_squares(auto: Tensor, cross: Tensor, used: Tensor) -> Tensor:
    """Filters (inputs, outputs, taps), from correlations. Inputs that are not `used` get zeros."""
    gram = _block_toeplitz(auto[used][:, used])
    gram.diagonal().add_(torch.finfo(gram.dtype).eps)
    solution = _solve(gram, cross[used].transpose(1, 2).flatten(0, 1))
    filters = torch.zeros(cross.shape, dtype=cross.dtype)
    filters[used] = solution.unflatten(0, (-1, FILTER_TAPS)).transpose(1, 2)
    return filters


def _block_toeplitz(auto: Tensor) -> Tensor:
    """The inner products of all delayed inputs: `gram[(i, a), (j, b)] = auto[i, j, a - b]`."""
    both_sides = torch.cat([auto.flip(-1), auto.transpose(0, 1)[..., 1:]], dim=-1)
    blocks = both_sides.unfold(-1, FILTER_TAPS, 1).flip(2)
    size = len(auto) * FILTER_TAPS
    return blocks.transpose(1, 2).reshape(size, size)


def _solve(gram: Tensor, targets: Tensor) -> Tensor:
    """One factorisation for all targets: Cholesky's, unless rounding has made `gram` indefinite."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    if not failed:
        return torch.cholesky_solve(targets, factor)
    solution: Tensor
    solution, failed = torch.linalg.solve_ex(gram, targets)
    if failed:
        solution = torch.linalg.pinv(gram, hermitian=True) @ targets
    return solution
