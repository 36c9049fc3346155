"""A small detector on a mel spectrogram, for few songs and little compute."""

from torch import Tensor, nn

from silence_detector.features.mel import BANDS, LevelledMel


def conv_layer(
    channels_in: int,
    channels: int,
    kernel: tuple[int, int] = (3, 3),
    stride: tuple[int, int] = (1, 1),
    dilation: int = 1,
) -> nn.Sequential:
    """Build a padded convolution with batch normalisation and ReLU. It dilates only in time."""
    padding = (kernel[0] // 2, dilation * (kernel[1] // 2))
    return nn.Sequential(
        nn.Conv2d(channels_in, channels, kernel, stride, padding, (1, dilation), bias=False),
        nn.BatchNorm2d(channels),
        nn.ReLU(inplace=True),
    )


class CompactNetwork(nn.Module):
    """The compact detector: convolutions over frequency and time, then dilated ones over time."""

    context_s = 4.0
    """It hears less than this to either side, so the edges of a chunk change nothing."""

    def __init__(self, n_sources: int, width: int = 16) -> None:
        super().__init__()
        hidden = 8 * width
        self.features = LevelledMel()
        self.convolutions = nn.Sequential(
            conv_layer(2, width, (5, 3), stride=(2, 1)),
            conv_layer(width, 2 * width, stride=(2, 2)),
            conv_layer(2 * width, 2 * width),
            conv_layer(2 * width, 4 * width, stride=(2, 1)),
            nn.MaxPool2d((4, 1)),
            nn.Conv2d(4 * width, hidden, (BANDS // 32, 1)),
        )
        self.context = nn.ModuleList(
            conv_layer(hidden, hidden, (1, 3), dilation=dilation) for dilation in (1, 2, 4, 8)
        )
        self.head = nn.Conv2d(hidden, n_sources, 1)

    def forward(self, mixture: Tensor) -> Tensor:
        """Map (batch, samples) at 16 kHz to (batch, sources, samples / 1024) silence logits."""
        x = self.convolutions(self.features(mixture))
        for layer in self.context:
            x = x + layer(x)
        return self.head(x).squeeze(2)
