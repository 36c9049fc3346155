"""Conv-TasNet for stereo music: section 3 of "Music Source Separation in the Waveform Domain"."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from datasets_catalog.base.units import CHANNELS
from separator.models.settings import ConvTasNetSettings


def _global_layer_norm(channels: int) -> nn.Module:
    """Build a layer that normalises each example over all its channels and all its time."""
    return nn.GroupNorm(1, channels, eps=1e-8)


class _Block(nn.Module):
    """A dilated depthwise convolution between 1x1 ones, with a residual and a skip output."""

    def __init__(self, channels: int, hidden: int, dilation: int, last: bool) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv1d(channels, hidden, 1),
            nn.PReLU(),
            _global_layer_norm(hidden),
            nn.Conv1d(hidden, hidden, 3, padding=dilation, dilation=dilation, groups=hidden),
            nn.PReLU(),
            _global_layer_norm(hidden),
        )
        self.skip = nn.Conv1d(hidden, channels, 1)
        self.residual = None if last else nn.Conv1d(hidden, channels, 1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give the next block's input, and this block's share of the masks."""
        hidden = self.body(x)
        return x if self.residual is None else x + self.residual(hidden), self.skip(hidden)


class ConvTasNet(nn.Module):
    """Masks over a learned representation, from stacks of dilated depthwise convolutions."""

    max_segment_s = 8.0
    """The paper's chunk, which matters since normalisation spans the whole input."""

    def __init__(self, settings: ConvTasNetSettings, sources: Sequence[str]) -> None:
        super().__init__()
        self.stride = stride = settings.stride
        channels, bottleneck = settings.channels, settings.bottleneck_channels
        n_blocks = settings.stacks * settings.blocks

        self.encoder = nn.Sequential(
            nn.Conv1d(CHANNELS, channels, 2 * stride, stride, bias=False), nn.ReLU()
        )
        self.bottleneck = nn.Sequential(
            _global_layer_norm(channels), nn.Conv1d(channels, bottleneck, 1)
        )
        self.blocks = nn.ModuleList(
            _Block(
                bottleneck,
                settings.hidden_channels,
                dilation=2 ** (n % settings.blocks),
                last=n == n_blocks - 1,
            )
            for n in range(n_blocks)
        )
        self.masks = nn.Sequential(
            nn.PReLU(), nn.Conv1d(bottleneck, len(sources) * channels, 1), nn.ReLU()
        )
        self.decoder = nn.ConvTranspose1d(channels, CHANNELS, 2 * stride, stride, bias=False)

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad to: whole frames, and enough that two cover every sample."""
        return (math.ceil(n_samples / self.stride) + 2) * self.stride

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, samples)."""
        representation = self.encoder(mixture)
        x, skips = self.bottleneck(representation), 0
        for block in self.blocks:
            x, skip = block(x)
            skips = skips + skip
        masks = self.masks(skips).unflatten(1, (-1, representation.shape[1]))
        masked = masks * representation[:, None]
        return self.decoder(masked.flatten(0, 1)).unflatten(0, masked.shape[:2])
