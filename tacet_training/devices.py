"""Choose the device and the precision."""

import os
import re
from functools import partial
from typing import Any, Literal

import torch
from torch import nn, version

from datasets_catalog.base.errors import UsageError
from tacet_training.cards import count_cards
from tacet_training.settings import ComputeSettings


def choose_device(name: str = "auto") -> torch.device:
    """Give the device called `name`. "auto" is this rank's GPU if there is one, and else the CPU.

    The ranks of one machine take a GPU each, from `cuda:N` upwards.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise UsageError(f"{name!r} is not a device: use auto, cpu, cuda or cuda:N.") from error
    if device.type == "cuda":
        rank = int(os.environ.get("LOCAL_RANK", 0))
        way_out = f"Start fewer ranks: rank {rank} needs its own." if rank else "Try cpu."
        return _card((device.index or 0) + rank, way_out)
    if device.type != "cpu" and not (device.type == "mps" and torch.backends.mps.is_available()):
        raise UsageError(f"The device {name!r} is not available: use auto, cpu, cuda or cuda:N.")
    if device.type == "mps" and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise UsageError("Ranks cannot share mps: train in one process, or on cpu.")
    return device


def training_device(compute: ComputeSettings) -> torch.device:
    """Give this rank's device. With a list of GPUs, it is the one at the rank's place in it."""
    device, rank = choose_device(compute.device), int(os.environ.get("LOCAL_RANK", 0))
    if device.type != "cuda" or not isinstance(compute.devices, tuple):
        return device
    if rank >= len(compute.devices):
        raise UsageError(f"compute.devices has no GPU for rank {rank}: start fewer ranks.")
    return _card(compute.devices[rank], "Change compute.devices.")


def require_gpu(compute: ComputeSettings) -> None:
    """Refuse to let `auto` fall back to the CPU, for a training that would take months there."""
    if compute.device == "auto" and not torch.cuda.is_available():
        raise UsageError(
            f"This preset would train for months without a GPU, and {why_no_gpu()}. To train here "
            "all the same, use the preset cpu or paper-small, or add --set compute.device=cpu."
        )


def why_no_gpu() -> str:
    """Say why torch cannot use a GPU. Only starting CUDA tells an old driver from no card."""
    if not version.cuda:
        return f"torch {torch.__version__} is built without CUDA: install a CUDA build"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).split(". ")[0].strip().rstrip(".")
        return f"torch, built for CUDA {version.cuda}, cannot start it ({cause})"
    return "torch sees none: check CUDA_VISIBLE_DEVICES"


def _card(index: int, way_out: str) -> torch.device:
    """Give the GPU of this number, or raise an error that ends with `way_out` if it is absent."""
    if index >= (found := count_cards()):
        cause = f"torch sees {found} GPU(s)" if found else why_no_gpu()
        raise UsageError(f"There is no cuda:{index}: {cause}. {way_out}")
    _check_kernels(index)
    return torch.device("cuda", index)


def _check_kernels(index: int) -> None:
    """Refuse a GPU that is older than all torch's kernels, which would fail at its first use."""
    built = re.findall(r"sm_(\d+)", " ".join(torch.cuda.get_arch_list())) if version.cuda else []
    if not built:
        return
    has, needs = torch.cuda.get_device_capability(index), divmod(min(map(int, built)), 10)
    if has < needs:
        raise UsageError(
            f"cuda:{index} has compute capability {has[0]}.{has[1]}, and this torch, built for "
            f"CUDA {version.cuda}, needs {needs[0]}.{needs[1]}: install one for an older CUDA, "
            "or use cpu."
        )


def autocast(
    device: torch.device, precision: Literal["auto", "float32", "bfloat16"] = "auto"
) -> torch.autocast:
    """Give the context for a forward pass. "auto" is bfloat16 only on a GPU that has it natively.

    A CPU without bfloat16 instructions emulates them hundreds of times slower than float32.
    """
    native = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    enabled = precision == "bfloat16" or (precision == "auto" and native)
    return torch.autocast(device.type, torch.bfloat16, enabled=enabled)


def cpu_has_bfloat16() -> bool:
    """Say whether the processor multiplies in bfloat16 itself. An older torch cannot tell."""
    can_tell = hasattr(torch.cpu, "get_capabilities")
    return can_tell and bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def keep_recurrence_in_float32(network: nn.Module) -> None:
    """Make every LSTM and GRU in `network` run in float32, under autocast too.

    Autocast can run cuDNN's LSTM in float16 even when asked for bfloat16, and its small gradients
    would then underflow.
    """
    for layer in network.modules():
        if isinstance(layer, nn.RNNBase):
            # Unlike a closure, a partial follows its layer into a deep copy or a pickle.
            layer.forward = partial(_in_float32, layer)


def _in_float32(layer: nn.RNNBase, input: Any, *state: Any, **named: Any) -> Any:
    """Call a recurrent layer's own `forward` with autocast off."""
    kind = next(layer.parameters()).device.type
    if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
        return type(layer).forward(layer, input, *state, **named)
    with torch.autocast(kind, enabled=False):
        return type(layer).forward(layer, input.float(), *state, **named)
