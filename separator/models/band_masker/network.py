"""The band masker's network."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from separator.models.band_masker import bands
from separator.models.settings import BandMaskerSettings

_FRAME_STRIDE = 2


class BandMasker(nn.Module):
    """A separator that shares each band of the spectrogram among the sources, by masks.

    It maps (batch, 2, samples) to (batch, sources, 2, samples), which add up to the input.
    """

    preferred_segment_s = 20.0
    preferred_overlap = 0.03

    def __init__(self, settings: BandMaskerSettings, sources: Sequence[str]) -> None:
        super().__init__()
        self.masks = MaskNetwork(settings, len(sources))

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, samples)."""
        n_samples, spectra = mixture.shape[-1], _spectra(mixture)
        masks = self.masks(bands.features(bands.measured(spectra))[0])
        estimates = mixture.new_empty(*masks.shape[:3], n_samples)
        rest = mixture
        # One source at a time stays in the processor's cache, and the last needs no transform.
        for source in range(masks.shape[1] - 1):
            audio = bands.istft(bands.masked(spectra, masks[:, source] / 2))
            estimates[:, source] = estimate = bands.mid_side(audio[..., :n_samples])
            rest = rest - estimate
        estimates[:, -1] = rest
        return estimates

    def frame_powers(self, mixture: Tensor) -> Tensor:
        """Measure each estimate's power, then the mixture's, as (batch, sources + 1, frames).

        Frame `k` is centred on the sample `k * HOP`. No audio is made, which saves half the time.
        """
        features, power = bands.features(bands.measured(_spectra(mixture)))
        estimates = self.masks(features).square_().mul_(power[:, None]).sum((2, 4))
        return torch.cat([estimates, power.sum((1, 3))[:, None]], 1)


def _spectra(mixture: Tensor) -> Tensor:
    """Compute the padded mid and side spectra of (batch, 2, samples)."""
    padding = (bands.HOP, bands.HOP + -mixture.shape[-1] % bands.HOP)
    return bands.stft(F.pad(bands.mid_side(mixture.float()), padding))


class MaskNetwork(nn.Module):
    """A U-Net from (batch, frames, bands, features) to masks, (batch, sources, 2, frames, bands).

    The masks of mid, and those of side, sum to one over the sources.
    """

    def __init__(self, settings: BandMaskerSettings, n_sources: int) -> None:
        super().__init__()
        first, *_, last = channels = settings.channels
        self.stem = _he_initialized(nn.Conv2d(bands.N_FEATURES, first, 3, padding=1))
        self.band_bias = nn.Parameter(torch.zeros(1, first, 1, bands.N_BANDS))
        self.encoder, self.decoder = nn.ModuleList(), nn.ModuleList()
        for level, (outer, inner) in enumerate(pairwise(channels)):
            stride = (_FRAME_STRIDE if level == 1 else 1, 2)
            down = nn.Sequential(_he_initialized(nn.Conv2d(outer, inner, 3, stride, 1)))
            if level < len(channels) - 2:
                n_bands = bands.N_BANDS >> level + 1
                down.extend([nn.ReLU(inplace=True), _Local(inner), _AcrossBands(n_bands)])
            self.encoder.append(down)
            self.decoder.insert(0, _Up(inner, outer, stride, refine=level > 0))
        self.low_band_bias = nn.Parameter(
            torch.zeros(1, 1, bands.N_BANDS >> len(channels) - 1, last)
        )
        self.recurrent = nn.Sequential(
            *(_Recurrent(last, axis) for _ in range(settings.layers) for axis in (2, 1))
        )
        self.presence = nn.Sequential(nn.LayerNorm(last), nn.Linear(last, n_sources))
        self.head = nn.Conv2d(first, 2 * n_sources, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Turn (batch, frames, bands, features) into masks (batch, sources, 2, frames, bands)."""
        n_frames = features.shape[1]
        # Convolutions see a view of channels-last memory, where they are fastest.
        x = F.pad(features, (0, 0, 0, 0, 0, -n_frames % _FRAME_STRIDE)).permute(0, 3, 1, 2)
        x, skips = self.stem(x).add_(self.band_bias).relu_(), []
        for down in self.encoder:
            skips.append(x)
            x = down(x)
        x = self.recurrent(x.permute(0, 2, 3, 1) + self.low_band_bias).contiguous()
        # One logit for all the bands of a frame lets an absent source fall silent everywhere.
        presence = self.presence(x.mean(2)).mT.repeat_interleave(_FRAME_STRIDE, -1)
        x = x.permute(0, 3, 1, 2)
        for up in self.decoder:
            x = up(x, skips.pop())
        logits = self.head(x).contiguous().unflatten(1, (-1, 2)) + presence[:, :, None, :, None]
        masks: Tensor = logits[..., :n_frames, :].float().softmax(1)
        return masks


def _he_initialized(convolution: nn.Conv2d) -> nn.Conv2d:
    """Give a convolution He's initial weights and zero biases, and return it."""
    if not convolution.weight.is_meta:  # torch would import its compiler, which takes a second
        nn.init.kaiming_normal_(convolution.weight)
    assert convolution.bias is not None
    nn.init.zeros_(convolution.bias)
    return convolution


class _Local(nn.Module):
    """A residual convolution over neighbouring bands and frames."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        """Add a rectified 3 × 3 convolution to (batch, channels, frames, bands)."""
        return x + F.relu(self.convolution(x), inplace=True)


class _AcrossBands(nn.Module):
    """A residual perceptron along frequency, which relates a partial to its harmonics."""

    def __init__(self, n_bands: int) -> None:
        super().__init__()
        hidden = max(16, n_bands // 3)
        self.narrow, self.widen = nn.Linear(n_bands, hidden), nn.Linear(hidden, n_bands)
        with torch.no_grad():
            self.widen.weight.mul_(0.3)

    def forward(self, x: Tensor) -> Tensor:
        """Add to (batch, channels, frames, bands) a learned mix of each frame's bands."""
        change: Tensor = self.widen(self.narrow(x.contiguous()).relu_())
        return x + change.contiguous(memory_format=torch.channels_last)


class _Recurrent(nn.Module):
    """A residual BiLSTM along one axis of (batch, frames, bands, channels)."""

    def __init__(self, channels: int, axis: int) -> None:
        super().__init__()
        self.axis = axis
        self.norm = nn.LayerNorm(channels)
        self.lstm = nn.LSTM(channels, channels // 2, bidirectional=True)
        self.linear = nn.Linear(channels // 2 * 2, channels)

    def forward(self, x: Tensor) -> Tensor:
        """Add the BiLSTM's output along `axis` to (batch, frames, bands, channels)."""
        steps = self.norm(x).movedim(self.axis, 0)
        change: Tensor = self.linear(self.lstm(steps.flatten(1, 2))[0])
        return x + change.view(steps.shape).movedim(0, self.axis)


class _Up(nn.Module):
    """A decoder level, which upsamples, adds its skip, and may refine the result."""

    def __init__(self, inner: int, outer: int, stride: tuple[int, int], refine: bool) -> None:
        super().__init__()
        self.convolution = nn.ConvTranspose2d(inner, outer, stride, stride)
        self.refine = _Local(outer) if refine else nn.Identity()

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        """Upsample (batch, inner, frames, bands) to the shape of `skip`, add that, and refine."""
        refined: Tensor = self.refine(self.convolution(x).add_(skip).relu_())
        return refined
