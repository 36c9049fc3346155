"""Wave-U-Net: Stoller, Ewert and Dixon, ISMIR 2018.

Inside the network, tensors are (batch, time, channels).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from datasets_catalog.base.units import CHANNELS
from separator.models.base import center_crop
from separator.models.layers import Conv, rescale_weights, split_sources
from separator.models.settings import WaveUNetSettings

_LEAK = 0.2


class Upsample(nn.Module):
    """Put σ(w) f[t] + (1 - σ(w)) f[t + 1] between neighbours. Linear interpolation is w = 0.

    n steps become 2n - 1; with `extend` the last is repeated, to make 2n.
    """

    def __init__(self, channels: int, learned: bool, extend: bool) -> None:
        super().__init__()
        self.w = nn.Parameter(torch.zeros(channels)) if learned else None
        self.extend = extend

    def forward(self, x: Tensor) -> Tensor:
        """Interpolate (batch, time, channels) to twice its rate."""
        following = torch.cat([x[:, 1:], x[:, -1:]], dim=1)
        share = 0.5 if self.w is None else self.w.sigmoid().to(x.dtype)
        x = torch.stack([x, following.lerp(x, share)], dim=2).flatten(1, 2)
        return x if self.extend else x[:, :-1]


def _concatenate(x: Tensor, skip: Tensor) -> Tensor:
    """Join the centre of `skip` to `x`, along the channels."""
    return torch.cat([x, center_crop(skip, x.shape[1], dim=1)], dim=-1)


class WaveUNet(nn.Module):
    """Convolve and decimate; then interpolate, concatenate and convolve.

    `bounded` ends it with the paper's tanh, which suits only audio on its own scale.
    """

    def __init__(
        self, settings: WaveUNetSettings, sources: Sequence[str], bounded: bool = True
    ) -> None:
        super().__init__()
        self.settings = settings
        depth = settings.depth
        c = [CHANNELS, *(settings.channels * i for i in range(1, depth + 2))]

        def block(inputs: int, outputs: int, kernel: int) -> nn.Module:
            padding = 0 if settings.context else kernel // 2
            return nn.Sequential(Conv(inputs, outputs, kernel, 1, padding), nn.LeakyReLU(_LEAK))

        self.down = nn.ModuleList(block(c[i], c[i + 1], settings.down_kernel) for i in range(depth))
        self.middle = block(c[depth], c[depth + 1], settings.down_kernel)
        levels = range(depth, 0, -1)
        self.upsample = nn.ModuleList(
            Upsample(c[i + 1], settings.upsampling == "learned", extend=not settings.context)
            for i in levels
        )
        self.up = nn.ModuleList(block(c[i + 1] + c[i], c[i], settings.up_kernel) for i in levels)
        self.difference_output = settings.difference_output and len(sources) > 1
        n_predicted = len(sources) - 1 if self.difference_output else len(sources)
        self.output = nn.Sequential(
            Conv(c[1] + CHANNELS, n_predicted * CHANNELS, 1),
            nn.Tanh() if bounded else nn.Identity(),
        )
        if settings.rescale:
            rescale_weights(self, settings.rescale, keep_function=True)

    def valid_length(self, n_samples: int) -> int:
        """Give the length of input that yields at least `n_samples` of output."""
        settings = self.settings
        if not settings.context:
            return math.ceil(n_samples / 2**settings.depth) * 2**settings.depth
        for _ in range(settings.depth):
            n_samples = math.ceil((n_samples + settings.up_kernel) / 2)
        n_samples += settings.down_kernel - 1
        for _ in range(settings.depth):
            n_samples = (2 * n_samples - 1) + settings.down_kernel - 1
        return n_samples

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, fewer samples)."""
        x = waveform = mixture.transpose(1, 2).contiguous()
        skips = []
        for down in self.down:
            skips.append(down(x))
            x = skips[-1][:, ::2]
        x = self.middle(x)
        for upsample, up in zip(self.upsample, self.up, strict=True):
            x = up(_concatenate(upsample(x), skips.pop()))
        estimates = split_sources(self.output(_concatenate(x, waveform)), CHANNELS)
        if not self.difference_output:
            return estimates
        estimates = estimates.contiguous()
        last = center_crop(mixture, estimates.shape[-1]) - estimates.sum(dim=1)
        return torch.cat([estimates, last[:, None]], dim=1)
