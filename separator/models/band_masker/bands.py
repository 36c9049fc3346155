"""From audio to the bands of its spectrogram, and back. Spectra are (..., 2, frames, bins).

The two channels are mid and side. Up to 2.8 kHz every bin is measured. Above, where a band holds
dozens of bins, four of every sixteen stand for the rest; a mask still applies to them all.
"""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional as F

N_FFT = 4096
HOP = N_FFT // 2
N_BINS = N_FFT // 2
LAYOUT = ((48, 1), (16, 2), (12, 4), (8, 16), (6, 48), (5, 144), (1, 784))
"""So many bands of so many bins each, from 0 Hz up. The last band starts at 13.6 kHz."""
N_BANDS = sum(count for count, _ in LAYOUT)
N_FEATURES = 6

_DENSE_BINS, _RUN, _PERIOD = 256, 4, 16
N_MEASURED = _DENSE_BINS + (N_BINS - _DENSE_BINS) * _RUN // _PERIOD
_CONTEXT_FRAMES = 24
_FLOOR = 1e-7  # of the power of all bands together


@lru_cache(maxsize=64)
def _sine_window(size: int, device: torch.device) -> Tensor:
    """Give the sine window, whose squares sum to one at half overlap, so frames keep the energy."""
    with torch.inference_mode(False):
        return torch.hann_window(size, device=device).sqrt()


def mid_side(audio: Tensor) -> Tensor:
    """Turn (..., 2, samples) into its channels' sum and difference. Twice, it doubles the audio."""
    left, right = audio.unbind(-2)
    return torch.stack([left + right, left - right], -2)


def stft(audio: Tensor, n_fft: int = N_FFT, hop: int = HOP) -> Tensor:
    """Compute the spectra of the whole frames of (..., samples)."""
    frames = audio.unfold(-1, n_fft, hop) * _sine_window(n_fft, audio.device)
    spectra: Tensor = torch.fft.rfft(frames)
    return spectra


def istft(spectra: Tensor) -> Tensor:
    """Rebuild the audio from the centre of the first frame to the centre of the last."""
    frames, window = torch.fft.irfft(spectra), _sine_window(N_FFT, spectra.device)
    rising = frames[..., 1:, :HOP] * window[:HOP]
    return rising.addcmul_(frames[..., :-1, HOP:], window[HOP:]).flatten(-2)


def measured(spectra: Tensor) -> Tensor:
    """Keep the `N_MEASURED` bins, scaled so that each band keeps its power on average.

    Bins count by their number, whatever the size of the FFT: a longer one raises the pitch.
    """
    n_bins = min(N_BINS, spectra.shape[-1] // _PERIOD * _PERIOD)
    runs = spectra[..., _DENSE_BINS:n_bins].unflatten(-1, (-1, _PERIOD))[..., :_RUN].flatten(-2)
    missing = runs.new_zeros(*runs.shape[:-1], N_MEASURED - _DENSE_BINS - runs.shape[-1])
    return torch.cat([spectra[..., :_DENSE_BINS], runs * (_PERIOD / _RUN) ** 0.5, missing], -1)


def measured_bins() -> Tensor:
    """List the number of each measured bin."""
    bins = torch.arange(N_BINS)
    return bins[(bins < _DENSE_BINS) | (bins % _PERIOD < _RUN)]


def as_real(spectra: Tensor) -> Tensor:
    """View complex spectra with each bin's real and imaginary part side by side."""
    return torch.view_as_real(spectra).flatten(-2)


def band_products(first: Tensor, second: Tensor) -> Tensor:
    """Sum Re(first · conj(second)) over the measured bins of each band."""
    products, sums, start = as_real(first) * as_real(second), [], 0
    for count, width in LAYOUT:
        size = 2 * (width if start < 2 * _DENSE_BINS else width * _RUN // _PERIOD)
        values = products[..., start : start + count * size].unflatten(-1, (count, size))
        # torch is slow to sum a short last axis.
        sums.append(values.sum(-1) if size > 8 else sum(values.unbind(-1)[1:], values[..., 0]))
        start += count * size
    return torch.cat(sums, -1)


def masked(spectra: Tensor, masks: Tensor) -> Tensor:
    """Multiply each bin of whole spectra by its band's mask."""
    groups = masks.split([count for count, _ in LAYOUT], -1)
    gains = [
        group[..., None].expand(*group.shape, 2 * width).flatten(-2)
        for group, (_, width) in zip(groups, LAYOUT, strict=True)
    ]
    nyquist = masks[..., -1:].expand(*masks.shape[:-1], 2)
    product = torch.cat([*gains, nyquist], -1).mul_(as_real(spectra))
    return torch.view_as_complex(product.unflatten(-1, (-1, 2)))


def features(spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Give the network's input, (..., frames, bands, features), and the power of each band.

    Levels are relative to the two seconds around, so neither the gain nor the length of the input
    matters.
    """
    mid, side = spectra.unbind(-3)
    power = band_products(spectra, spectra)
    total = power.sum(-3)
    reference = _moving_mean(total.sum(-1, keepdim=True)) + 1e-10
    total = total + _FLOOR * reference
    level = (total / reference).log()
    # The phase between neighbouring bins tells a tone from a hit, and when the hit falls.
    below = mid.roll(1, -1)
    pair_power = power.select(-3, 0) + band_products(below, below) + _FLOOR * reference
    columns = [
        (level + 7) / 3,
        (level - _moving_mean(level)) / 1.5,
        2 * (power.select(-3, 1) / total).sqrt() - 0.7,
        2 * band_products(mid, side) / total,
        -3 * band_products(mid, below) / pair_power,
        3 * band_products(mid, below * 1j) / pair_power,
    ]
    return torch.stack(columns, -1), power


def _moving_mean(values: Tensor) -> Tensor:
    """Average (..., frames, bands) over the two seconds around each frame."""
    rows, size = values.reshape(-1, 1, *values.shape[-2:]), 2 * _CONTEXT_FRAMES + 1
    padding = (0, 0, _CONTEXT_FRAMES, _CONTEXT_FRAMES)
    sums = F.pad(rows, padding).unfold(-2, size, 1).sum(-1)
    counts = F.pad(torch.ones_like(rows[:1, :, :, :1]), padding).unfold(-2, size, 1).sum(-1)
    return (sums / counts).view_as(values)
