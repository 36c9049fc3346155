"""A small head on a frozen encoder, and how its opinion joins that of the detector's network."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from datasets_catalog.audio.volume import HOP_SAMPLES, Series
from silence_detector.features.whisper import FRAME_SAMPLES, WhisperEncoder

_WIDTH, _DROPOUT = 128, 0.3


class PretrainedNetwork(nn.Module):
    """Whisper's frozen encoder, under three convolutions over time that learn what is silent.

    Each source has convolutions of its own, since shared ones were much less sure of the vocals.
    """

    def __init__(self, n_sources: int, encoder: WhisperEncoder) -> None:
        super().__init__()
        self.encoder, width = encoder, n_sources * _WIDTH
        self.head = nn.Sequential(
            nn.BatchNorm1d(encoder.n_features, affine=False),
            nn.Dropout1d(_DROPOUT),
            nn.Conv1d(encoder.n_features, width, 1),
            nn.GELU(),
            nn.Conv1d(width, width, 3, padding=1, groups=n_sources),
            nn.GELU(),
            nn.Conv1d(width, n_sources, 3, padding=1, groups=n_sources),
            nn.Upsample(scale_factor=FRAME_SAMPLES // HOP_SAMPLES, mode="linear"),
        )

    def forward(self, blocks: Tensor) -> Tensor:
        """Turn (batch, block samples) at 16 kHz into (batch, sources, hops) logits of silence."""
        return self.head(self.encoder(blocks))


def joint_logits(own: Series, pretrained: Series, sources: Sequence[str]) -> Series:
    """Join two networks' (sources, hops) logits, by their mean as far as that is safe.

    The two make different mistakes, so the mean is seldom sure of a wrong answer. A model of speech
    overlooks quiet drums, though, so it may only cast doubt on the silence of an instrument. And
    a short bass note passes for a kick drum, so both must be sure that the bass rests.
    """
    mean = (own + pretrained) / 2
    joints = {"vocals": mean, "bass": np.minimum(own, pretrained)}
    capped = np.minimum(own, mean)
    return np.stack([joints.get(source, capped)[row] for row, source in enumerate(sources)])
