"""Measure a few real training steps: how many examples fit, how fast and how exact they are."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.units import Seconds
from tacet_training.devices import autocast
from tacet_training.objective import Objective, Update
from tacet_training.optimization import Learner, explaining_lack_of_memory
from tacet_training.settings import ComputeSettings, LoopSettings

_TIMED_STEPS = 2
_LONGEST_CPU_BATCH_S = 60


@dataclass(frozen=True)
class Trial:
    """What a few steps have shown of a training run on one device."""

    micro_batch_size: int
    step_s: Seconds
    """The device's time for a step of `batch_size` examples, with its share of remix steps."""
    loading_s: Seconds
    """The time that one loader thread needs for a step."""
    precision_error: float | None


def try_training(
    model: nn.Module, objective: Objective, settings: LoopSettings, compute: ComputeSettings
) -> Trial:
    """Train `model` for three steps as `fit` would, and time all but the first.

    A CPU would take minutes over a large batch, so there its time is worked out from one example.
    """
    with explaining_lack_of_memory():
        learner = Learner(model, objective, settings, compute)
        is_large = settings.batch_size * settings.extract_s > _LONGEST_CPU_BATCH_S
        share = range(1) if is_large and learner.device.type == "cpu" else learner.share
        weight = settings.batch_size / len(share) / _TIMED_STEPS
        step_s = loading_s = 0.0
        for step in range(1 + _TIMED_STEPS):
            started = time.perf_counter()
            updates = objective.each_update(step, share)
            frequency = sum(update.frequency for update in updates) / len(updates)
            loading_s += (time.perf_counter() - started) * frequency * weight * bool(step)
            for update in updates:
                started = time.perf_counter()
                if not math.isfinite(learner.learn(update, step)):
                    raise TacetError(
                        f"The {update.name} loss is not finite: try compute.precision=float32."
                    )
                step_s += (time.perf_counter() - started) * update.frequency * weight * bool(step)
        error = precision_error(model, objective, updates[0], compute)
    return Trial(learner.micro_batch_size, step_s, loading_s, error)


@torch.no_grad()
def precision_error(
    model: nn.Module, objective: Objective, update: Update, compute: ComputeSettings
) -> float | None:
    """Give how far the model's output in bfloat16 is from that in float32, as a share of its norm.

    It is None if training runs in float32. An untrained model's loss would hardly show an error.
    """
    device, outputs = next(model.parameters()).device, list[Tensor]()
    example = update.part(0, 1).mapped(lambda x: x.to(device))
    with model.eval().register_forward_hook(lambda _, __, output: outputs.append(output.float())):
        with autocast(device, compute.precision):
            if not torch.is_autocast_enabled(device.type):
                return None
            objective.loss(model, example)
        objective.loss(model, example)
    fast, exact = outputs
    return float((fast - exact).norm() / exact.norm().clamp(min=1e-12))
