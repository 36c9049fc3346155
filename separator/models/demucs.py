"""Demucs: section 3 of Défossez, Usunier, Bottou and Bach, arXiv 1909.01174.

`DemucsV2` is section 4 of their "Music Source Separation in the Waveform Domain". Inside the
networks, tensors are (batch, time, channels).
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from datasets_catalog.base.units import CHANNELS
from separator.models.layers import Conv, ConvGLU, ConvTranspose, rescale_weights, split_sources
from separator.models.settings import DemucsSettings

KERNEL = 8
STRIDE = 4


def _gated(inputs: int, outputs: int, kernel: int, glu: bool) -> nn.Module:
    """Build a convolution with GLU, or with ReLU in the ablation."""
    if glu:
        return ConvGLU(inputs, outputs, kernel, padding=kernel // 2)
    return nn.Sequential(Conv(inputs, outputs, kernel, padding=kernel // 2), nn.ReLU())


class BiLSTM(nn.Module):
    """A bidirectional LSTM, from (batch, time, channels) to (batch, time, 2 × channels)."""

    def __init__(self, channels: int, layers: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, channels, layers, batch_first=True, bidirectional=True)

    def forward(self, x: Tensor) -> Tensor:
        """Give both directions' outputs for (batch, time, channels), side by side."""
        return self.lstm(x)[0]


class _ConcatenatingDecoder(nn.Module):
    """A decoder layer, which joins its input to a skip and raises the rate fourfold."""

    def __init__(self, inputs: int, outputs: int, glu: bool, last: bool) -> None:
        super().__init__()
        self.context = nn.Sequential(Conv(inputs, inputs, 3, padding=1), nn.ReLU())
        self.merge = _gated(2 * inputs, inputs, 1, glu)
        self.synthesis = ConvTranspose(inputs, outputs, KERNEL, STRIDE)
        self.activation = nn.Identity() if last else nn.ReLU()

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        """Decode (batch, time, inputs) and its skip into (batch, about 4 × time, outputs)."""
        x = self.merge(torch.cat([self.context(x), skip], dim=-1))
        return self.activation(self.synthesis(x))


class Demucs(nn.Module):
    """A convolutional encoder, a BiLSTM, and a decoder that concatenates its skips."""

    rescaling_keeps_function = True

    def __init__(self, settings: DemucsSettings, sources: Sequence[str]) -> None:
        super().__init__()
        depth, glu = settings.depth, settings.glu
        c = [CHANNELS, *(settings.channels * 2**i for i in range(depth))]  # C_0 to C_L
        self.encoder = nn.ModuleList(
            nn.Sequential(
                Conv(inputs, outputs, KERNEL, STRIDE), nn.ReLU(), _gated(outputs, outputs, 1, glu)
            )
            for inputs, outputs in pairwise(c)
        )
        self.middle = nn.Sequential()
        if settings.lstm_layers:
            self.middle.extend([BiLSTM(c[-1], settings.lstm_layers), *self._after_lstm(c[-1])])
        c[0] *= len(sources)
        self.decoder = nn.ModuleList(
            self._decoder_layer(c[i + 1], c[i], glu, last=i == 0) for i in reversed(range(depth))
        )
        if settings.rescale:
            rescale_weights(self, settings.rescale, keep_function=self.rescaling_keeps_function)

    def _after_lstm(self, channels: int) -> list[nn.Module]:
        """Build the layers that bring the BiLSTM's two directions back to `channels`."""
        return [Conv(2 * channels, channels, 1), nn.ReLU()]

    def _decoder_layer(self, inputs: int, outputs: int, glu: bool, last: bool) -> nn.Module:
        """Build a decoder layer, which is called with its input and its skip."""
        return _ConcatenatingDecoder(inputs, outputs, glu, last)

    def valid_length(self, n_samples: int) -> int:
        """Give the shortest length from `n_samples` up that leaves no step over in any layer."""
        for _ in self.encoder:
            n_samples = max(1, math.ceil((n_samples - KERNEL) / STRIDE) + 1)
        for _ in self.decoder:
            n_samples = (n_samples - 1) * STRIDE + KERNEL
        return n_samples

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, samples)."""
        x = mixture.transpose(1, 2).contiguous()
        skips = []
        for encode in self.encoder:
            x = encode(x)
            skips.append(x)
        x = self.middle(x)
        for decode in self.decoder:
            x = decode(x, skips.pop())
        return split_sources(x, CHANNELS)


class _SummingDecoder(nn.Sequential):
    """A decoder layer of the second Demucs, which adds the skip to its input."""

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:  # type: ignore[override]
        """Decode the sum of two (batch, time, inputs) into (batch, about 4 × time, outputs)."""
        return super().forward(x + skip)


class DemucsV2(Demucs):
    """The second Demucs, whose decoder sums its skips. Its rescaling changes the function."""

    rescaling_keeps_function = False

    def _after_lstm(self, channels: int) -> list[nn.Module]:
        """Build the linear layer that brings the BiLSTM's two directions back to `channels`."""
        return [nn.Linear(2 * channels, channels)]

    def _decoder_layer(self, inputs: int, outputs: int, glu: bool, last: bool) -> nn.Module:
        """Build a decoder layer that adds its skip, convolves, and upsamples fourfold."""
        return _SummingDecoder(
            _gated(inputs, inputs, 3, glu),
            ConvTranspose(inputs, outputs, KERNEL, STRIDE),
            nn.Identity() if last else nn.ReLU(),
        )
