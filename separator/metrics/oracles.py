"""The floor and the ceiling that give a score its scale."""

import numpy as np
import torch

from datasets_catalog.base.units import Audio

_N_FFT = 2048


def mixture_floor(mixture: Audio, n_sources: int) -> Audio:
    """Separate nothing: give each source an equal share of (channels, samples)."""
    return np.repeat(np.asarray(mixture)[None] / n_sources, n_sources, axis=0)


def ideal_ratio_mask(mixture: Audio, references: Audio) -> Audio:
    """Apply SiSEC 2018's IRM2: each source takes its true share of the power in each bin.

    `mixture` is (channels, samples); `references` and the result are (sources, channels, samples).
    """
    n_samples, hop = mixture.shape[-1], _N_FFT // 2
    window = torch.hann_window(_N_FFT)

    def stft(signal: Audio) -> torch.Tensor:
        """Compute the complex spectrogram of one channel."""
        # Whole hops, or the last samples would rest on the vanishing edge of one window.
        padded = torch.from_numpy(np.pad(np.asarray(signal, np.float32), (0, -n_samples % hop)))
        return padded.stft(_N_FFT, hop, window=window, pad_mode="constant", return_complex=True)

    estimates = np.empty(references.shape, np.float32)
    for channel, signal in enumerate(mixture):
        powers = torch.stack([stft(source[channel]).abs().square() for source in references])
        masks = powers.div_(powers.sum(dim=0) + torch.finfo(powers.dtype).tiny)
        spectrum = stft(signal)
        for estimate, mask in zip(estimates, masks, strict=True):
            estimate[channel] = (mask * spectrum).istft(_N_FFT, hop, window=window)[:n_samples]
    return estimates
