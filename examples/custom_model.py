"""A separator of your own: masks over a spectrogram, from a small recurrent network.

With this folder on PYTHONPATH, choose it with `--set separator.model=custom_model:SpectralMasks`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SpectralMasks(nn.Module):
    """tacet passes `sources`; the other arguments come from the setting `separator.custom`."""

    def __init__(self, sources: Sequence[str], hidden: int = 128, n_fft: int = 2048) -> None:
        super().__init__()
        self.n_fft = n_fft
        bins = n_fft // 2 + 1
        self.recurrent = nn.GRU(bins, hidden, batch_first=True, bidirectional=True)
        self.masks = nn.Linear(2 * hidden, len(sources) * bins)

    def valid_length(self, n_samples: int) -> int:
        """Optional: tacet pads the input to this length, and crops the output back."""
        return max(n_samples, self.n_fft)

    def forward(self, mixture: Tensor) -> Tensor:
        """(batch, channels, samples) to (batch, sources, channels, samples)."""
        batch, channels, n_samples = mixture.shape
        window = torch.hann_window(self.n_fft, device=mixture.device)
        spectrum = torch.stft(mixture.flatten(0, 1), self.n_fft, window=window, return_complex=True)
        spectrum = spectrum.unflatten(0, (batch, channels))  # (batch, channels, bins, frames)

        features, _ = self.recurrent(spectrum.abs().mean(dim=1).log1p().transpose(1, 2))
        scores = self.masks(features).transpose(1, 2).unflatten(1, (-1, 1, spectrum.shape[2]))
        masked = scores.float().softmax(dim=1) * spectrum[:, None]

        estimates = torch.istft(masked.flatten(0, 2), self.n_fft, window=window, length=n_samples)
        return estimates.unflatten(0, (batch, -1, channels))
