"""Two aids to Adam: the Muon optimiser, and a moving average of the weights."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_ITERATIONS = 5
_COEFFICIENTS = (3.4445, -4.775, 2.0315)
_LEAST_SIDE = 16


def suits_muon(parameter: Tensor) -> bool:
    """Say whether Muon trains this: hidden layers' weights, but no bias, gain or narrow layer."""
    return parameter.ndim > 1 and min(parameter.shape[:2]) >= _LEAST_SIDE


def orthogonalized(matrix: Tensor) -> Tensor:
    """Bring all the singular values of `matrix` near 1, by Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    a, b, c = _COEFFICIENTS
    x = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024): momentum with steps equally long in all directions of a layer.

    `torch.optim.Muon` takes no convolution, needs torch 2.9, and works in bfloat16, which most CPUs
    emulate slowly.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Decay each weight, and move it along its orthogonalised Nesterov momentum."""
        for group in self.param_groups:
            for weight in (p for p in group["params"] if p.grad is not None):
                state = self.state[weight]
                if not state:
                    state["momentum"] = torch.zeros_like(weight)
                state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
                ahead = weight.grad.lerp(state["momentum"], _MOMENTUM).flatten(1)
                rate = group["lr"] * max(1, len(ahead) / ahead.shape[1]) ** 0.5
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(orthogonalized(ahead).reshape(weight.shape), alpha=rate)


class WeightAverage(nn.Module):
    """An exponential moving average of a model's weights, held in the copy `module`.

    It is corrected for its start, or 2,000 steps at a decay of 0.9995 would keep a third of the
    first weights. Unlike torch's `AveragedModel`, it copies integer buffers and never waits for
    the device.
    """

    n_averaged: Tensor

    def __init__(self, model: nn.Module, decay: float) -> None:
        super().__init__()
        self.module, self._decay = copy.deepcopy(model).eval(), decay
        self.register_buffer("n_averaged", torch.tensor(0, device="cpu"))
        for layer in self.module.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN wants one block, which a copy has lost
                layer.flatten_parameters()

    @torch.no_grad()
    def update(self, model: nn.Module) -> None:
        """Move the average towards the present weights of `model`."""
        self.n_averaged += 1
        averages, weights, n_averaged = [], [], int(self.n_averaged)
        tensors = ([*each.parameters(), *each.buffers()] for each in (self.module, model))
        for average, weight in zip(*tensors, strict=True):
            if n_averaged == 1 or not average.is_floating_point():
                average.copy_(weight)
            else:
                averages.append(average)
                weights.append(weight)
        if averages:
            share = (1 - self._decay) / (1 - self._decay**n_averaged)
            torch._foreach_lerp_(averages, weights, share)
