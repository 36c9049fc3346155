"""Mel spectrograms, for the small detectors."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from datasets_catalog.audio.volume import HOP_SAMPLES
from datasets_catalog.base.units import ANALYSIS_RATE

BANDS = 128
_FFT_SAMPLES = 1024
_FRAME_SAMPLES = HOP_SAMPLES // 2
_LEVEL_FRAMES = 63  # 2 s
_FLOOR = 1e-5  # 50 dB below the mean band


def moving_mean(x: Tensor, frames: int) -> Tensor:
    """Average (batch, bands, frames) over an odd number of `frames` centred on each one."""
    return _moving_sum(x, frames) / _moving_sum(x.new_ones(x.shape[-1]), frames)


def _moving_sum(x: Tensor, frames: int) -> Tensor:
    """Sum over a centred window, from sums of 1, 2, 4, ... frames, which outruns pooling."""
    total, sums, start = torch.zeros_like(x), F.pad(x, (frames // 2, frames // 2)), 0
    for width in (1 << bit for bit in range(frames.bit_length())):
        if width > 1:
            sums = sums[..., : -width // 2] + sums[..., width // 2 :]
        if frames & width:
            total = total + sums[..., start : start + x.shape[-1]]
            start += width
    return total


def band_edges_hz(corner_hz: float, lowest_hz: float) -> Tensor:
    """Give the (bands + 2, 1) edges, evenly spaced below `corner_hz` and in ratios above."""
    span = (ANALYSIS_RATE / 2 + corner_hz) / (lowest_hz + corner_hz)
    return (lowest_hz + corner_hz) * span ** torch.linspace(0, 1, BANDS + 2)[:, None] - corner_hz


def mel_bank(corner_hz: float = 700, lowest_hz: float = 0) -> Tensor:
    """Build the (bands, bins) bank of equal-area triangular filters.

    Importing librosa would cost each worker a second.
    """
    edges_hz = band_edges_hz(corner_hz, lowest_hz)
    low, centre, high = edges_hz[:-2], edges_hz[1:-1], edges_hz[2:]
    bins_hz = torch.fft.rfftfreq(_FFT_SAMPLES, 1 / ANALYSIS_RATE)
    slopes = (bins_hz - low) / (centre - low), (high - bins_hz) / (high - centre)
    bank = torch.minimum(*slopes).clamp(min=0) / (high - low)
    return bank / bank.max()


class LevelledMel(nn.Module):
    """A log mel spectrogram relative to the level around it, so that gain changes nothing."""

    window: Tensor
    bank: Tensor

    def __init__(self, corner_hz: float = 700, lowest_hz: float = 0) -> None:
        super().__init__()
        self.register_buffer("bank", mel_bank(corner_hz, lowest_hz))
        self.register_buffer("window", torch.hann_window(_FFT_SAMPLES))

    def forward(self, mixture: Tensor) -> Tensor:
        """Turn (batch, samples) into log mel features, (batch, 2, bands, samples / 512)."""
        return self.levelled(self.power(mixture))

    def power(self, audio: Tensor) -> Tensor:
        """Measure the mean power in each band: (..., samples) to (..., bands, samples / 512)."""
        with torch.autocast(audio.device.type, enabled=False):
            padded = F.pad(audio, (_FFT_SAMPLES // 2, _FFT_SAMPLES // 2 - 1))
            spectrum = torch.fft.rfft(padded.unfold(-1, _FFT_SAMPLES, _FRAME_SAMPLES) * self.window)
            squares = torch.view_as_real(spectrum).square()  # Strided parts square slowly.
            return ((squares[..., 0] + squares[..., 1]) @ self.bank.T).mT

    def levelled(self, power: Tensor) -> Tensor:
        """Turn band powers into two channels: log level, and its change from the 2 s around."""
        with torch.autocast(power.device.type, enabled=False):
            level = moving_mean(power.mean(dim=1, keepdim=True), _LEVEL_FRAMES)
            bands = torch.log(power / (level + 1e-10) + _FLOOR)
            # The second channel is blind to equalisation and to steady sounds.
            channels = [(bands + 4) / 3, bands - moving_mean(bands, _LEVEL_FRAMES)]
            return torch.stack(channels, dim=-1).permute(0, 3, 1, 2)
