"""A small detector on a mel spectrogram, for few songs and little compute."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from datasets_catalog.units import ANALYSIS_RATE
from silence_detector.volume import HOP_SAMPLES

_FFT_SAMPLES = 1024
_BANDS = 128
_FRAME_SAMPLES = HOP_SAMPLES // 2
_LEVEL_FRAMES = 63  # 2 s
_FLOOR = 1e-5  # 50 dB below the mean band


def _moving_mean(x: Tensor, frames: int) -> Tensor:
    """Along the last axis of (batch, bands, frames). A grouped convolution outruns pooling."""
    bands, length = x.shape[1:]
    sums = F.conv1d(x, x.new_ones(bands, 1, frames), padding=frames // 2, groups=bands)
    counts = F.conv1d(x.new_ones(1, 1, length), x.new_ones(1, 1, frames), padding=frames // 2)
    return sums / counts


def mel_bank() -> Tensor:
    """(bands, bins) of equal-area triangles. Importing librosa would cost each worker a second."""
    edges_hz = (
        700 * (1 + ANALYSIS_RATE / 2 / 700) ** torch.linspace(0, 1, _BANDS + 2)[:, None] - 700
    )
    low, centre, high = edges_hz[:-2], edges_hz[1:-1], edges_hz[2:]
    bins_hz = torch.fft.rfftfreq(_FFT_SAMPLES, 1 / ANALYSIS_RATE)
    slopes = (bins_hz - low) / (centre - low), (high - bins_hz) / (high - centre)
    bank = torch.minimum(*slopes).clamp(min=0) / (high - low)
    return bank / bank.max()


class LevelledMel(nn.Module):
    """A log mel spectrogram relative to the level around it, so that gain changes nothing."""

    window: Tensor
    bank: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("bank", mel_bank())
        self.register_buffer("window", torch.hann_window(_FFT_SAMPLES))

    def forward(self, mixture: Tensor) -> Tensor:
        """(batch, samples) to (batch, 2, bands, samples / 512), channels last in memory."""
        with torch.autocast(mixture.device.type, enabled=False):
            padded = F.pad(mixture, (_FFT_SAMPLES // 2, _FFT_SAMPLES // 2 - 1))
            spectrum = torch.fft.rfft(padded.unfold(-1, _FFT_SAMPLES, _FRAME_SAMPLES) * self.window)
            power = self.bank @ (spectrum.real.square() + spectrum.imag.square()).mT
            level = _moving_mean(power.mean(dim=1, keepdim=True), _LEVEL_FRAMES)
            bands = torch.log(power / (level + 1e-10) + _FLOOR)
            # The second channel is blind to equalisation and to steady sounds.
            channels = [(bands + 4) / 3, bands - _moving_mean(bands, _LEVEL_FRAMES)]
            return torch.stack(channels, dim=-1).permute(0, 3, 1, 2)


def _layer(
    channels_in: int,
    channels: int,
    kernel: tuple[int, int] = (3, 3),
    stride: tuple[int, int] = (1, 1),
    dilation: int = 1,
) -> nn.Sequential:
    padding = (kernel[0] // 2, dilation * (kernel[1] // 2))
    return nn.Sequential(
        nn.Conv2d(channels_in, channels, kernel, stride, padding, (1, dilation), bias=False),
        nn.BatchNorm2d(channels),
        nn.ReLU(inplace=True),
    )


class CompactNetwork(nn.Module):
    """Convolutions over frequency and time, then dilated ones over time alone."""

    context_s = 4.0
    """It hears less than this to either side, so the edges of a chunk change nothing."""

    def __init__(self, n_sources: int, width: int = 16) -> None:
        super().__init__()
        hidden = 8 * width
        self.features = LevelledMel()
        self.convolutions = nn.Sequential(
            _layer(2, width, (5, 3), stride=(2, 1)),
            _layer(width, 2 * width, stride=(2, 2)),
            _layer(2 * width, 2 * width),
            _layer(2 * width, 4 * width, stride=(2, 1)),
            nn.MaxPool2d((4, 1)),
            nn.Conv2d(4 * width, hidden, (_BANDS // 32, 1)),
        )
        self.context = nn.ModuleList(
            _layer(hidden, hidden, (1, 3), dilation=dilation) for dilation in (1, 2, 4, 8)
        )
        self.head = nn.Conv2d(hidden, n_sources, 1)

    def forward(self, mixture: Tensor) -> Tensor:
        """(batch, samples) at 16 kHz to logits of silence, (batch, sources, samples / 1024)."""
        x = self.convolutions(self.features(mixture))
        for layer in self.context:
            x = x + layer(x)
        return self.head(x).squeeze(2)
