"""Parts that several networks share.

The convolutions are over (batch, time, channels), which oneDNN reads without reordering it. Each
holds the parameters of the torch layer that it names, and computes the same function.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

_NARROW = 32
"""Up to this many channels, a time step is too short for torch's vectorised loops."""


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor, stride: int = 1, padding: int = 0, dilation: int = 1
) -> Tensor:
    """Compute `conv1d` over (batch, time, channels). Only `conv2d` has kernels for that layout."""
    if weight.shape[-1] == 1:
        return F.linear(x, weight.squeeze(-1), bias)
    image = x.unsqueeze(1).permute(0, 3, 1, 2)
    image = F.conv2d(image, weight.unsqueeze(2), bias, (1, stride), (0, padding), (1, dilation))
    return image.permute(0, 2, 3, 1).squeeze(1)


class _Rescalable(nn.Module):
    """Takes a torch layer's parameters. The weight may be stored at another scale than it acts."""

    gain: Tensor | None

    def __init__(self, initial: nn.Conv1d | nn.ConvTranspose1d) -> None:
        super().__init__()
        self.weight, self.bias = initial.weight, initial.get_parameter("bias")
        self.register_buffer("gain", None)

    def _acting_weight(self) -> Tensor:
        """Give the weight that the layer applies: the stored one, times any gain."""
        # Scaling the weight equals scaling the output, and touches far fewer numbers.
        return self.weight if self.gain is None else self.weight * self.gain


class Conv(_Rescalable):
    """A 1-D convolution over (batch, time, channels), with the parameters of `nn.Conv1d`."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: int,
        stride: int = 1,
        padding: int = 0,
        dilation: int = 1,
    ) -> None:
        super().__init__(nn.Conv1d(inputs, outputs, kernel))
        self.geometry = (stride, padding, dilation)

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, time, inputs) into (batch, new time, outputs)."""
        return _convolve(x, self._acting_weight(), self.bias, *self.geometry)


class ConvGLU(Conv):
    """A convolution to twice `outputs` channels, followed by a gated linear unit."""

    def __init__(self, inputs: int, outputs: int, kernel: int, padding: int = 0) -> None:
        super().__init__(inputs, 2 * outputs, kernel, padding=padding)

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, time, channels), and gate one half of the result by the other."""
        if len(self.weight) > 2 * _NARROW:
            return F.glu(super().forward(x))
        # Two convolutions give contiguous halves, on which a narrow gate is several times as fast.
        value, gate = (
            _convolve(x, weight, bias, *self.geometry)
            for weight, bias in zip(self._acting_weight().chunk(2), self.bias.chunk(2), strict=True)
        )
        return value * gate.sigmoid()


class ConvTranspose(_Rescalable):
    """A transposed 1-D convolution, whose kernel is a multiple of its stride."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int) -> None:
        super().__init__(nn.ConvTranspose1d(inputs, outputs, kernel))
        self.stride = stride

    def forward(self, x: Tensor) -> Tensor:
        """Upsample (batch, time, channels) by the stride."""
        # A plain convolution computes `stride` consecutive output steps as its channels, and in
        # this layout those already lie in the order of time.
        inputs, outputs, kernel = self.weight.shape
        taps = kernel // self.stride
        weight = self._acting_weight().reshape(inputs, outputs, taps, self.stride)
        weight = weight.permute(3, 1, 0, 2).flip(-1).reshape(-1, inputs, taps)
        steps = _convolve(x, weight, self.bias.repeat(self.stride), padding=taps - 1)
        return steps.reshape(len(x), -1, outputs)


@torch.no_grad()
def rescale_weights(network: nn.Module, reference: float, *, keep_function: bool) -> None:
    """Replace each convolution's w by w / √α, where α = std(w) / reference.

    With `keep_function`, the layer multiplies by √α again, so only Adam's steps change in size.
    """
    for layer in network.modules():
        if isinstance(layer, _Rescalable):
            gain = layer.weight.new_ones(())
            if not layer.weight.is_meta and layer.weight.numel() > 1:
                gain = (layer.weight.std() / reference).sqrt()
                layer.weight /= gain
            if keep_function:
                layer.gain = gain


def recomputed(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Give `function(x)`, and run it again in the backward pass in place of keeping activations."""
    return checkpoint(function, x, use_reentrant=False) if torch.is_grad_enabled() else function(x)


def split_sources(x: Tensor, channels: int) -> Tensor:
    """Rearrange (batch, time, sources × channels) as (batch, sources, channels, time)."""
    return x.transpose(1, 2).unflatten(1, (-1, channels))
