"""Run a model over segments, several at once and as fast as its device allows."""

import itertools
import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from datasets_catalog.base.errors import UsageError
from datasets_catalog.base.units import Audio, to_samples
from separator.inference.streams import overlap_add
from separator.models.base import SeparationModel

log = logging.getLogger(__name__)

Precision = Literal["auto", "float32", "bfloat16"]

_GPU_BATCH_S = 90.0
_SHORTEST_S = 1.0
_AGREEMENT_DB = 50.0  # a miner listens for estimates 40 dB under the mixture


def device_of(model: SeparationModel) -> torch.device:
    """Give the device that a model's weights are on, or the CPU if it has none."""
    weights = itertools.chain(model.parameters(), model.buffers())
    return next((weight.device for weight in weights), torch.device("cpu"))


class BatchedModel:
    """Applies a model to a stream of (channels, samples) segments, several at a time.

    Args:
        size: The most segments at once; None is 90 s of them on a GPU, and one on a CPU. It is
            halved whenever the device runs out of memory, and after that the segments are.
        precision: "auto" is float16 on a CUDA GPU. A half precision is given up unless the model
            runs in it, and agrees with float32 on the first segment.
    """

    def __init__(
        self,
        model: SeparationModel,
        n_segment: int,
        size: int | None = None,
        precision: Precision = "float32",
    ) -> None:
        """Choose the batch size, unless `size` gives it, and which half precision to try."""
        if size is not None and size < 1:
            raise UsageError(f"A batch holds one segment or more, not {size}.")
        self._model, self._device = model, device_of(model)
        on_cuda = self._device.type == "cuda"
        self.size = size or (max(1, to_samples(_GPU_BATCH_S) // n_segment) if on_cuda else 1)
        halves = {"bfloat16": torch.bfloat16, "auto": torch.float16 if on_cuda else None}
        self.half = halves.get(precision)
        self._is_checked, self._longest = False, sys.maxsize

    def __call__(self, segments: Iterable[Audio]) -> Iterator[Audio]:
        """Yield each segment's (sources, channels, samples). Digital silence gives silence."""
        for _, alike in itertools.groupby(segments, np.shape):
            while batch := list(itertools.islice(alike, self.size)):
                is_heard = [bool(segment.any()) for segment in batch]
                estimates = self._estimates(list(itertools.compress(batch, is_heard)))
                shape = len(self._model.sources), *batch[0].shape
                for heard in is_heard:  # A model's biases would turn silence into a hum.
                    yield next(estimates) if heard else np.zeros(shape, np.float32)

    def _estimates(self, segments: Sequence[Audio]) -> Iterator[Audio]:
        """Separate segments of one length, in batches and pieces that fit the device's memory."""
        while segments:
            batch, n_samples = segments[: self.size], segments[0].shape[-1]
            if n_samples > self._longest:
                pieces = overlap_add(self, segments[:1], self._longest, self._longest // 4)
                estimates = np.concatenate(list(pieces), axis=-1)[None]
            else:
                try:
                    estimates = self._in_safe_precision(batch)
                except torch.OutOfMemoryError:
                    self._halve(len(batch), n_samples)
                    continue
            yield from estimates
            segments = segments[len(estimates) :]

    def _halve(self, n_segments: int, n_samples: int) -> None:
        """Halve the batch that ran out of memory or, if it was one segment, that segment."""
        self.size = max(1, n_segments // 2)
        if n_segments > 1:
            return
        if n_samples < to_samples(2 * _SHORTEST_S):
            raise UsageError(f"{self._device} ran out of memory: free some, or use cpu.")
        self._longest = n_samples // 2
        log.warning("%s ran out of memory, so the model hears segments half as long.", self._device)

    def _in_safe_precision(self, batch: Sequence[Audio]) -> Audio:
        """Separate a batch in half precision where that is safe, and else in float32."""
        mixtures = torch.from_numpy(np.stack(batch)).to(self._device)
        if self.half and not self._is_checked:
            self.half = self.half if self._half_agrees(mixtures[:1]) else None
            self._is_checked = True
        estimates = self.run_once(mixtures, self.half).cpu().numpy()
        if self.half and not np.isfinite(estimates).all():  # float16 overflows on loud music
            estimates = self.run_once(mixtures).cpu().numpy()
        return estimates

    def _half_agrees(self, mixture: Tensor) -> bool:
        """Tell whether the model runs in half precision, and agrees with float32 to 50 dB."""
        exact = self.run_once(mixture)
        try:
            error = (self.run_once(mixture, self.half) - exact).square().sum()
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError):  # an operation that lacks this type
            return False
        return bool(error <= mixture.square().sum() * 10 ** (-_AGREEMENT_DB / 10))

    @torch.no_grad()
    def run_once(self, mixtures: Tensor, half: torch.dtype | None = None) -> Tensor:
        """Run the model once on (batch, channels, samples), without waiting for the device."""
        was_training = self._model.training
        try:
            self._model.eval()
            if half is None:
                estimates: Tensor = self._model(mixtures)
            else:
                with torch.autocast(self._device.type, half):
                    estimates = self._model(mixtures)
        finally:
            self._model.train(was_training)
        return estimates.float()
