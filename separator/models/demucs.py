"""Demucs: section 3 of Défossez, Usunier, Bottou and Bach, arXiv 1909.01174.

`DemucsV2` is section 4 of their "Music Source Separation in the Waveform Domain". Inside the
networks, tensors are (batch, time, channels).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from datasets_catalog.base.units import CHANNELS
from separator.models.architectures import DemucsSettings, DemucsV2Settings
from separator.models.layers import Conv, ConvGLU, ConvTranspose, rescale_weights, split_sources

KERNEL = 8
STRIDE = 4


def layer_channels(settings: DemucsSettings) -> list[int]:
    """List the channels C_0 to C_L: the input's, and then each encoder layer's."""
    return [CHANNELS, *(settings.channels * 2**i for i in range(settings.depth))]


def strided_length(n_samples: int, depth: int) -> int:
    """Find the shortest length from `n_samples` up that leaves no step over in any layer."""
    for _ in range(depth):
        n_samples = max(1, math.ceil((n_samples - KERNEL) / STRIDE) + 1)
    for _ in range(depth):
        n_samples = (n_samples - 1) * STRIDE + KERNEL
    return n_samples


def gated(inputs: int, outputs: int, kernel: int, glu: bool) -> nn.Module:
    """Build a convolution with GLU, or with ReLU in the ablation."""
    if glu:
        return ConvGLU(inputs, outputs, kernel, padding=kernel // 2)
    return nn.Sequential(Conv(inputs, outputs, kernel, padding=kernel // 2), nn.ReLU())


def encoder_layer(inputs: int, outputs: int, glu: bool) -> nn.Module:
    """Build an encoder layer: a strided convolution with ReLU, then a gated 1x1 convolution."""
    return nn.Sequential(
        Conv(inputs, outputs, KERNEL, STRIDE), nn.ReLU(), gated(outputs, outputs, 1, glu)
    )


class BiLSTM(nn.Module):
    """A bidirectional LSTM, from (batch, time, channels) to (batch, time, 2 × channels)."""

    def __init__(self, channels: int, layers: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, channels, layers, batch_first=True, bidirectional=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.lstm(x)[0]


class _DecoderLayer(nn.Module):
    """A decoder layer, which joins its input to a skip and raises the rate fourfold."""

    def __init__(self, inputs: int, outputs: int, glu: bool, last: bool) -> None:
        super().__init__()
        self.context = nn.Sequential(Conv(inputs, inputs, 3, padding=1), nn.ReLU())
        self.merge = gated(2 * inputs, inputs, 1, glu)
        self.synthesis = ConvTranspose(inputs, outputs, KERNEL, STRIDE)
        self.activation = nn.Identity() if last else nn.ReLU()

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        x = self.merge(torch.cat([self.context(x), skip], dim=-1))
        return self.activation(self.synthesis(x))


class Demucs(nn.Module):
    """A convolutional encoder, a BiLSTM, and a decoder that concatenates its skips."""

    def __init__(self, settings: DemucsSettings, sources: Sequence[str]) -> None:
        super().__init__()
        c = layer_channels(settings)
        self.encoder = nn.ModuleList(
            encoder_layer(c[i], c[i + 1], settings.glu) for i in range(settings.depth)
        )
        self.middle = nn.Sequential()
        if settings.lstm_layers:
            self.middle = nn.Sequential(
                BiLSTM(c[-1], settings.lstm_layers), Conv(2 * c[-1], c[-1], 1), nn.ReLU()
            )
        self.decoder = nn.ModuleList(
            _DecoderLayer(
                c[i + 1], c[i] if i else len(sources) * CHANNELS, settings.glu, last=i == 0
            )
            for i in reversed(range(settings.depth))
        )
        if settings.rescale:
            rescale_weights(self, settings.rescale, keep_function=True)

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad an input to, so that every stride fits."""
        return strided_length(n_samples, len(self.encoder))

    def forward(self, mixture: Tensor) -> Tensor:
        """(batch, channels, samples) to (batch, sources, channels, samples)."""
        x = mixture.transpose(1, 2).contiguous()
        skips = []
        for encode in self.encoder:
            x = encode(x)
            skips.append(x)
        x = self.middle(x)
        for decode in self.decoder:
            x = decode(x, skips.pop())
        return split_sources(x, CHANNELS)


class DemucsV2(nn.Module):
    """The second Demucs, whose decoder sums its skips. Its rescaling changes the function."""

    def __init__(self, settings: DemucsV2Settings, sources: Sequence[str]) -> None:
        super().__init__()
        c = layer_channels(settings)
        self.encoder = nn.ModuleList(
            encoder_layer(c[i], c[i + 1], settings.glu) for i in range(settings.depth)
        )
        self.middle = nn.Sequential()
        if settings.lstm_layers:
            self.middle = nn.Sequential(
                BiLSTM(c[-1], settings.lstm_layers), nn.Linear(2 * c[-1], c[-1])
            )
        self.decoder = nn.ModuleList(
            nn.Sequential(
                gated(c[i + 1], c[i + 1], 3, settings.glu),
                ConvTranspose(c[i + 1], c[i] if i else len(sources) * CHANNELS, KERNEL, STRIDE),
                nn.ReLU() if i else nn.Identity(),
            )
            for i in reversed(range(settings.depth))
        )
        if settings.rescale:
            rescale_weights(self, settings.rescale, keep_function=False)

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad an input to, so that every stride fits."""
        return strided_length(n_samples, len(self.encoder))

    def forward(self, mixture: Tensor) -> Tensor:
        """(batch, channels, samples) to (batch, sources, channels, samples)."""
        x = mixture.transpose(1, 2).contiguous()
        skips = []
        for encode in self.encoder:
            x = encode(x)
            skips.append(x)
        x = self.middle(x)
        for decode in self.decoder:
            x = decode(x + skips.pop())
        return split_sources(x, CHANNELS)
