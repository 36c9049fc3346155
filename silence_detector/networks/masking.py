"""The `masking` network, which stored detectors may hold. It mines, and cannot be trained."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from datasets_catalog.audio.volume import HOPS_PER_WINDOW
from silence_detector.features.mel import BANDS, LevelledMel, band_edges_hz, moving_mean
from silence_detector.networks.compact import conv_layer

_CORNER_HZ, _LOWEST_HZ = 300, 20  # more bands for the bass than the mel scale gives
_ROWS = BANDS // 4
_LEAST_SHARE, _UNDECIDED_LOG_SHARE = 1e-5, -3.5


class MaskingNetwork(nn.Module):
    """Shares the mel spectrogram among the sources, and calls one with a small share silent."""

    context_s = 4.0

    def __init__(self, n_sources: int, width: int = 16) -> None:
        super().__init__()
        local, whole = 2 * width, 8 * width
        self.features = LevelledMel(_CORNER_HZ, _LOWEST_HZ)
        self.stem = nn.Sequential(
            conv_layer(2, width, (5, 3), stride=(2, 1)), conv_layer(width, local, stride=(2, 2))
        )
        self.position = nn.Parameter(torch.zeros(local, _ROWS, 1))
        self.before = nn.ModuleList(conv_layer(local, local, dilation=d) for d in (1, 2))
        self.gather = conv_layer(_ROWS // 2 * local, whole, (1, 1))
        self.context = nn.ModuleList(
            conv_layer(whole, whole, (1, 3), dilation=dilation) for dilation in (1, 3, 9)
        )
        self.scatter = nn.Conv2d(whole, _ROWS // 2 * local, 1, bias=False)
        self.after = conv_layer(local, local)
        self.masks = nn.Conv2d(local, 2 * n_sources, 1)
        self.head = nn.Conv2d(whole, n_sources, 1)
        self.trust = nn.Parameter(torch.ones(n_sources, 1))

    def forward(self, mixture: Tensor) -> Tensor:
        """Map (batch, samples) at 16 kHz to (batch, sources, samples / 1024) silence logits."""
        power = self.features.power(mixture)
        x = self.stem(self.features.levelled(power)) + self.position
        for layer in self.before:
            x = x + layer(x)
        whole = self.gather(F.max_pool2d(x, (2, 1)).transpose(1, 2).flatten(1, 2)[:, :, None])
        for layer in self.context:
            whole = whole + layer(whole)
        rows = self.scatter(whole).squeeze(2).unflatten(1, (_ROWS // 2, -1)).transpose(1, 2)
        x = x + rows.repeat_interleave(2, dim=2)
        masks = self.masks(x + self.after(x)).unflatten(1, (-1, 2)).transpose(2, 3).flatten(2, 3)
        widths = band_edges_hz(_CORNER_HZ, _LOWEST_HZ).diff(dim=0)[1:].to(power)
        cells = 4 * F.avg_pool2d(power * widths / widths[0], 2)[:, None]
        heard = moving_mean((masks.softmax(dim=1) * cells).sum(dim=2), HOPS_PER_WINDOW + 1)
        share = heard / (heard.sum(dim=1, keepdim=True) + 1e-10)
        quietness = _UNDECIDED_LOG_SHARE - torch.log(share + _LEAST_SHARE)
        return self.head(whole).squeeze(2) + self.trust * quietness
