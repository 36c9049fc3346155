"""The non-causal WaveNet of Francesc Lluís's thesis on music source separation.

Inside the network, tensors are (batch, time, channels). No convolution is padded.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from datasets_catalog.base.units import CHANNELS
from separator.models.base import center_crop
from separator.models.layers import Conv, recomputed, split_sources
from separator.models.settings import WaveNetSettings

_FIELD_VALUES = 1601 * 128
"""Samples times channels predicted in one pass: the thesis's target field at the thesis's width."""


class _ResidualLayer(nn.Module):
    """A gated, dilated convolution with a residual and a skip output."""

    def __init__(self, channels: int, dilation: int, last: bool) -> None:
        super().__init__()
        self.filter = Conv(channels, channels, 3, dilation=dilation)
        self.gate = Conv(channels, channels, 3, dilation=dilation)
        self.skip = Conv(channels, channels, 1)
        self.residual = None if last else Conv(channels, channels, 1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give the next layer's input, and the skip connection."""
        z = self.filter(x).tanh() * self.gate(x).sigmoid()
        if self.residual is not None:
            x = center_crop(x, z.shape[1], dim=1) + self.residual(z)
        return x, self.skip(z)


class WaveNet(nn.Module):
    """Stacks of dilated, gated convolutions that look as far ahead as back."""

    def __init__(self, settings: WaveNetSettings, sources: Sequence[str]) -> None:
        super().__init__()
        channels, (wide, narrow) = settings.channels, settings.final_channels
        dilations = [2**i for i in range(settings.layers)] * settings.stacks
        self.input = Conv(CHANNELS, channels, 3)
        self.layers = nn.ModuleList(
            _ResidualLayer(channels, dilation, last=n == len(dilations))
            for n, dilation in enumerate(dilations, start=1)
        )
        self.output = nn.Sequential(
            nn.ReLU(),
            Conv(channels, wide, 3),
            nn.ReLU(),
            Conv(wide, narrow, 3),
            Conv(narrow, len(sources) * CHANNELS, 1),
        )
        # Each convolution of size 3 sees its dilation further on each side; three are not dilated.
        self.receptive_field = 1 + 2 * (sum(dilations) + 3)
        self.target_field = math.ceil(_FIELD_VALUES / channels)

    def valid_length(self, n_samples: int) -> int:
        """Give the length of input that yields `n_samples` of output."""
        return self.receptive_field + n_samples - 1

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, fewer samples)."""
        x = mixture.transpose(1, 2)
        starts = range(0, x.shape[1] - self.receptive_field + 1, self.target_field)
        fragment = self.valid_length(self.target_field)
        # With recomputation, training holds one field's activations at a time.
        run = partial(recomputed, self._predict) if len(starts) > 1 else self._predict
        fields = [run(x[:, start : start + fragment]) for start in starts]
        return split_sources(torch.cat(fields, dim=1), CHANNELS)

    def _predict(self, fragment: Tensor) -> Tensor:
        """Predict one target field from a fragment that holds it and its context."""
        x = self.input(fragment.contiguous())
        skips = None
        for layer in self.layers:
            x, skip = layer(x)
            skips = skip if skips is None else center_crop(skips, skip.shape[1], dim=1) + skip
        return self.output(skips)
