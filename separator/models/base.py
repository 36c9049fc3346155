"""What every separator shares: lengths, padding, normalisation and mixture consistency."""

from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional as F

from datasets_catalog.base.errors import UsageError, did_you_mean
from datasets_catalog.base.units import CHANNELS, Seconds
from separator.models.settings import ModelSettings
from tacet_training.devices import keep_recurrence_in_float32

_SILENT_STD = 1e-5
_STANDARDIZING_EPSILON = 1e-8


def center_crop(x: Tensor, length: int, dim: int = -1) -> Tensor:
    """Cut `x` down to its middle `length` steps along `dim`."""
    excess = x.shape[dim] - length
    return x.narrow(dim, excess // 2, length) if excess else x


def fourier_resample(x: Tensor, length: int) -> Tensor:
    """Resample the last axis to `length`, by cutting its spectrum or extending it with zeros."""
    spectrum = torch.fft.rfft(x, norm="forward")[..., : (min(x.shape[-1], length) + 1) // 2]
    return torch.fft.irfft(spectrum, length, norm="forward")


class SeparationModel(nn.Module):
    """A network, made to separate 44.1 kHz stereo audio of any length.

    `network` maps (batch, channels, samples) to (batch, sources, channels, samples). It may have:

    - `valid_length(n_samples)`: the length of input that it needs to give at least `n_samples`.
      Its output may then be shorter than its input, and is centred on it.
    - `max_segment_s`: the longest chunk that it separates well.
    - `preferred_segment_s` and `preferred_overlap`: how to cut a song if the user does not say.

    With `standardize`, the network is given its input as Demucs's and SCNet's authors give it: less
    the mean and over the standard deviation of its mono mix. Both are undone on each estimate.
    """

    def __init__(self, network: nn.Module, settings: ModelSettings, sources: Sequence[str]) -> None:
        super().__init__()
        if settings.remainder and settings.remainder not in sources:
            raise UsageError(
                f"The setting remainder is {settings.remainder!r}, which is not one of the sources "
                f"({', '.join(sources)}).{did_you_mean(settings.remainder, sources)}"
            )
        keep_recurrence_in_float32(network)
        self.network = network
        self.standardize = settings.normalize == "standardize"
        self.settings = ModelSettings.model_validate(settings.architecture())
        self.sources = tuple(sources)
        self.max_segment_s: Seconds | None = getattr(network, "max_segment_s", None)

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, samples)."""
        if mixture.ndim != 3 or mixture.shape[1] != CHANNELS or not mixture.shape[2]:
            raise ValueError(
                f"A mixture is (batch, {CHANNELS}, samples) with at least one sample, "
                f"not {tuple(mixture.shape)}."
            )
        if self.standardize:
            mono = mixture.mean(dim=1, keepdim=True)
            std, mean = torch.std_mean(
                mono, -1, correction=min(1, mono.shape[-1] - 1), keepdim=True
            )
            std = std + _STANDARDIZING_EPSILON
            estimates = self._estimate((mixture - mean) / std) * std[:, None] + mean[:, None]
        elif self.settings.normalize:
            scale = mixture.std(dim=(1, 2), keepdim=True).clamp_min(_SILENT_STD)
            estimates = self._estimate(mixture / scale) * scale[:, None]
        else:
            estimates = self._estimate(mixture)

        if self.settings.remainder:
            index = self.sources.index(self.settings.remainder)
            before, after = estimates[:, :index], estimates[:, index + 1 :]
            remainder = mixture - before.sum(dim=1) - after.sum(dim=1)
            return torch.cat([before, remainder[:, None], after], dim=1)
        if self.settings.consistent:
            residual = mixture - estimates.sum(dim=1)
            return estimates + (residual / len(self.sources))[:, None]
        return estimates

    def _estimate(self, mixture: Tensor) -> Tensor:
        """Run the network, at a lower sample rate if the setting `downsample` asks for one."""
        if (factor := self.settings.downsample) == 1:
            return self._apply_network(mixture)
        n_samples = mixture.shape[-1]
        n_slow = next_fast_len(-(-n_samples // factor))
        slow = fourier_resample(F.pad(mixture, (0, n_slow * factor - n_samples)), n_slow)
        return fourier_resample(self._apply_network(slow), n_slow * factor)[..., :n_samples]

    def _apply_network(self, mixture: Tensor) -> Tensor:
        """Pad the mixture as the network needs, run it, check its output and crop that back."""
        batch, _, n_samples = mixture.shape
        valid_length = getattr(self.network, "valid_length", None)
        excess = valid_length(n_samples) - n_samples if valid_length else 0
        output = self.network(F.pad(mixture, (excess // 2, excess - excess // 2)))

        leading = (batch, len(self.sources), CHANNELS)
        found = tuple(output.shape) if isinstance(output, Tensor) else None
        if not found or found[:-1] != leading or found[-1] < n_samples:
            raise UsageError(
                f"The model {self.settings.model} returned {found or type(output).__name__}, and "
                f"must return (batch, sources, channels, samples): here {(*leading, n_samples)}."
            )
        return center_crop(output, n_samples).to(mixture.dtype).contiguous()
