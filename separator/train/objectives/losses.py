"""The supervised loss, and the distances that it can use.

A distance takes an estimate and a target of (..., channels, samples), and gives (...).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import torch
from torch import Tensor

from datasets_catalog.base.errors import UsageError, did_you_mean
from separator.models.settings import DistanceName, LossSettings

Distance = Callable[[Tensor, Tensor], Tensor]

_RMSE_N_FFT, _RMSE_HOP = 4096, 1024
_WINDOWS, _SHORTEST_FFT, _HOP = (4096, 2048, 1024, 512, 256), 2048, 147
_TINY = 1e-20
_ERROR_FLOOR = 1e-6  # of the mixture's energy: the square root has no slope at zero
_QUIETEST_POWER = 1e-10


def mean_absolute_error(estimate: Tensor, target: Tensor) -> Tensor:
    """Give the paper's L1 distance, as a mean over channels and samples."""
    return (estimate - target).abs().mean((-2, -1))


def mean_squared_error(estimate: Tensor, target: Tensor) -> Tensor:
    """Give the squared distance, as a mean over channels and samples."""
    return (estimate - target).square().mean((-2, -1))


def spectral_rmse(estimate: Tensor, target: Tensor) -> Tensor:
    """Give SCNet's loss: the RMS error of a complex spectrogram's real and imaginary parts."""
    window = torch.full((_RMSE_N_FFT,), _RMSE_N_FFT**-0.5, device=estimate.device)
    error = _spectrogram(estimate - target, _RMSE_N_FFT, _RMSE_HOP, window)
    return torch.view_as_real(error).square().mean((-4, -3, -2, -1)).clamp(min=_TINY).sqrt()


def multi_resolution_error(estimate: Tensor, target: Tensor) -> Tensor:
    """Give the RoFormers' term: the mean modulus of the spectrogram's error, over five windows."""
    error, terms = estimate - target, []
    for size in _WINDOWS:
        window = torch.hann_window(size, device=error.device)
        spectrogram = _spectrogram(error, max(size, _SHORTEST_FFT), _HOP, window)
        terms.append(spectrogram.abs().mean((-3, -2, -1)))
    return torch.stack(terms).sum(0)


def _spectrogram(audio: Tensor, n_fft: int, hop: int, window: Tensor) -> Tensor:
    """Compute the STFT as (..., bins, frames). It is linear, so that of an error serves for two."""
    rows = audio.reshape(-1, audio.shape[-1])
    spectra = torch.stft(rows, n_fft, hop, len(window), window, return_complex=True)
    return spectra.unflatten(0, audio.shape[:-1])


def relative_norm(estimate: Tensor, target: Tensor, mixture: Tensor) -> Tensor:
    """Give the band masker's loss, ‖ŝ - s‖₂ / ‖mixture‖₂, for a (batch, channels, samples) mix."""
    error = (estimate - target).square().sum((-2, -1))
    energy = mixture.square().sum((1, 2)).clamp(min=_QUIETEST_POWER * mixture.shape[1:].numel())
    return norm_ratio(error, energy.view(-1, *[1] * (error.ndim - 1)))


def norm_ratio(error_energy: Tensor, mixture_energy: Tensor) -> Tensor:
    """Give the error's norm over the mixture's, from their energies.

    Unlike a square, a norm keeps its slope near zero, and drives an absent source to silence.
    """
    return (error_energy / mixture_energy + _ERROR_FLOOR).sqrt()


def distance_of(name: DistanceName, stft_weight: float, mixture: Tensor) -> Distance:
    """Give the distance of that name, plus `stft_weight` times `multi_resolution_error`."""
    distances: dict[str, Distance] = {
        "l1": mean_absolute_error,
        "mse": mean_squared_error,
        "spectral_rmse": spectral_rmse,
        "relative_norm": partial(relative_norm, mixture=mixture),
    }
    if not stft_weight:
        return distances[name]
    return lambda *pair: distances[name](*pair) + stft_weight * multi_resolution_error(*pair)


def summed_by_group(outputs: Tensor, groups: Tensor) -> Tensor:
    """Add each source of (batch, sources, ...) into the row that `groups` gives it, in float32."""
    rows = torch.arange(groups.shape[1], device=groups.device)
    with torch.autocast(outputs.device.type, enabled=False):
        summing = (groups[:, None] == rows[:, None]).float()
        return (summing @ outputs.float().flatten(2)).view(outputs.shape)


def reconstruction_losses(
    estimates: Tensor,
    targets: Tensor,
    mixture: Tensor,
    settings: LossSettings,
    sources: Sequence[str],
) -> Tensor:
    """Give each example's supervised loss in float32, from (batch, sources, channels, samples).

    With d the distance between two waveforms, and j over the J sources not ignored:

        (Σ_j d(ŝ_j, s_j) + mixture_weight · d(Σ ŝ, Σ s) - γ Σ_j Σ_{k≠j} d(ŝ_j, s_k)) / J
    """
    estimates, targets, mixture = estimates.float(), targets.float(), mixture.float()
    distance = distance_of(settings.distance, settings.stft_weight, mixture)
    scored = _scored_sources(settings, sources)

    distances = distance(estimates, targets).unbind(dim=1)
    total = torch.stack([distances[j] for j in scored]).sum(dim=0)
    if settings.mixture_weight:
        total = total + settings.mixture_weight * distance(estimates.sum(dim=1), mixture)
    if settings.dissimilarity_weight:
        each = estimates.unbind(dim=1)
        pairs = product(scored, range(len(sources)))
        dissimilarity = sum(distance(each[j], targets[:, k]) for j, k in pairs if j != k)
        total = total - settings.dissimilarity_weight * dissimilarity
    return total / len(scored)


def _scored_sources(settings: LossSettings, sources: Sequence[str]) -> list[int]:
    """List the sources with a term of their own, and refuse settings that do not suit them."""
    for name in settings.ignore:
        if name not in sources:
            raise UsageError(
                f"loss.ignore names {name!r}, which is not one of the sources "
                f"({', '.join(sources)}).{did_you_mean(name, sources)}"
            )
    scored = [index for index, name in enumerate(sources) if name not in settings.ignore]
    if not scored:
        raise UsageError("loss.ignore names every source: leave at least one to learn.")
    if settings.dissimilarity_weight * (len(sources) - 1) >= 1:
        raise UsageError(
            f"With {len(sources)} sources, loss.dissimilarity_weight must be under "
            f"{1 / (len(sources) - 1):.3g}, or ever louder estimates are rewarded."
        )
    return scored
