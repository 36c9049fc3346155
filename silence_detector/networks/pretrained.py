"""A small head on a frozen encoder, which gives the detector a second opinion."""

from torch import Tensor, nn

from datasets_catalog.audio.volume import HOP_SAMPLES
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
