"""The detector of the paper's Appendix A."""

import torch
from torch import Tensor, nn

from silence_detector.features.scattering import N_CHANNELS, Scattering
from tacet_training.devices import keep_recurrence_in_float32

_LAST_BANDS = 14  # 54 first-order frequencies, pooled twice


def _block(channels_in: int, channels: int) -> nn.Sequential:
    """Build three convolutions, which end with twice `channels`, and a pooling by two."""
    return nn.Sequential(
        nn.BatchNorm2d(channels_in),
        nn.Conv2d(channels_in, channels, 5, padding=2),
        nn.ReLU(),
        nn.Conv2d(channels, channels, 5, padding=2),
        nn.ReLU(),
        nn.Conv2d(channels, 2 * channels, 1),
        nn.ReLU(),
        nn.MaxPool2d(5, stride=2, padding=2),
    )


class PaperNetwork(nn.Module):
    """Convolutions and a BiLSTM over scattering features: 55.3 M parameters at a width of 128."""

    context_s = 8.0
    """The margin around a chunk of a long track. An LSTM's memory has no end, so it is a choice."""

    def __init__(self, n_sources: int, width: int = 128) -> None:
        super().__init__()
        hidden = 8 * width
        self.features = Scattering()
        self.convolutions = nn.Sequential(
            _block(N_CHANNELS, width),
            _block(2 * width, 2 * width),
            nn.BatchNorm2d(4 * width),
            nn.Conv2d(4 * width, hidden, (_LAST_BANDS, 1)),
        )
        self.lstm = nn.LSTM(hidden, hidden, 2, dropout=0.18, bidirectional=True, batch_first=True)
        keep_recurrence_in_float32(self.lstm)
        self.head = nn.Sequential(
            nn.Conv1d(2 * hidden, hidden, 1),
            nn.BatchNorm1d(hidden),
            nn.ReLU(),
            nn.Conv1d(hidden, n_sources, 1),
        )

    def forward(self, mixture: Tensor) -> Tensor:
        """Map (batch, samples) at 16 kHz to (batch, sources, samples / 1024) silence logits."""
        return self.classify(self.features(mixture))

    def classify(self, features: Tensor) -> Tensor:
        """Turn scattering features (batch, 7, 54, frames) into (batch, sources, hops) logits."""
        x = self.convolutions(features.contiguous(memory_format=torch.channels_last))
        x = self.lstm(x.squeeze(2).transpose(1, 2))[0]
        return self.head(x.transpose(1, 2))
