"""A small detector that first shares the mel spectrogram among the sources.

A label of silence gives one bit for a window. The stems say who plays in every band and frame, so
a network that must learn that too gets much more from a few songs.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from datasets_catalog.audio.volume import HOPS_PER_WINDOW
from silence_detector.features.mel import BANDS, LevelledMel, band_edges_hz, moving_mean
from silence_detector.networks.compact import conv_layer

_CORNER_HZ, _LOWEST_HZ = 300, 20  # more bands for the bass than the mel scale gives
_ROWS = BANDS // 4
_LEAST_SHARE, _UNDECIDED_LOG_SHARE = 1e-5, -3.5
_LOUDNESS_EXPONENT = 0.3


class MaskingNetwork(nn.Module):
    """Shares the mel spectrogram among the sources, and calls one with a small share silent."""

    context_s = 4.0
    """It hears less than this to either side, so the edges of a chunk change nothing."""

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

    def forward(
        self, mixture: Tensor, sources: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Map (batch, samples) at 16 kHz to (batch, sources, samples / 1024) silence logits.

        Given the true (batch, sources, samples), it gives the loss of its masks beside them.
        """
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
        masks = masks.float().log_softmax(dim=1)
        heard = moving_mean((masks.exp() * _cells(power)[:, None]).sum(dim=2), HOPS_PER_WINDOW + 1)
        share = heard / (heard.sum(dim=1, keepdim=True) + 1e-10)
        quietness = _UNDECIDED_LOG_SHARE - torch.log(share + _LEAST_SHARE)
        logits = self.head(whole).squeeze(2) + self.trust * quietness
        if sources is None:
            return logits
        return logits, mask_loss(masks, _cells(self.features.power(sources)))


def _cells(power: Tensor) -> Tensor:
    """Turn mean band powers into the energy of each pair of bands and of frames."""
    widths = band_edges_hz(_CORNER_HZ, _LOWEST_HZ).diff(dim=0)[1:].to(power)
    return 4 * F.avg_pool2d(power * widths / widths[0], 2)


def mask_loss(log_masks: Tensor, cells: Tensor) -> Tensor:
    """Give the masks' cross-entropy with the true shares of (batch, sources, bands, frames).

    A cell counts by its loudness, and every example counts alike.
    """
    total = cells.sum(dim=1, keepdim=True) + 1e-10
    loudness = total**_LOUDNESS_EXPONENT
    weight = loudness / loudness.mean(dim=(2, 3), keepdim=True)
    return -(weight * cells / total * log_masks).sum(dim=1).mean()
