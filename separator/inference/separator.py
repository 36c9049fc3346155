"""Separate audio of any length, rate and layout with a trained model."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from datasets_catalog.audio.decoding import reblock, resample_blocks, to_stereo
from datasets_catalog.base.errors import DataError, UsageError, did_you_mean
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds, to_samples
from datasets_catalog.labelled.sources import source_of, typed_source
from separator.inference.batches import BatchedModel, Precision, device_of
from separator.inference.streams import (
    average_over_delays,
    overlap_add,
    read_stereo_or_mono,
    to_stereo_or_mono,
)
from separator.loading.reference import ModelReference, open_model
from separator.models.base import SeparationModel
from tacet_training.devices import choose_device

_DEFAULT_SEGMENT_S, _DEFAULT_OVERLAP = 10.0, 0.25
_MIN_SEGMENT_S = 0.1
_MAX_OVERLAP = 0.95
_MAX_SHIFT_S = 0.5
_MAX_SHIFTS = 100
_MAX_CHANNELS = 64
_RESAMPLING_MARGIN_S = 0.01


def separate_array(
    model: SeparationModel,
    mixture: Tensor,
    *,
    segment_s: Seconds | None = None,
    overlap: float | None = None,
    shifts: int = 0,
) -> Tensor:
    """Separate (channels, samples) at 44.1 kHz into (sources, channels, samples) on the CPU.

    The model runs on its own device, in evaluation mode. No global random state is used.
    """
    device, audio = device_of(model), mixture.detach().to("cpu", torch.float32).numpy()
    separator = Separator(model, device=device, segment_s=segment_s, overlap=overlap, shifts=shifts)
    return torch.from_numpy(_join(separator.estimates([audio]), (len(model.sources), *audio.shape)))


class Separator:
    """Separates arrays, files or streams into stems with one model.

    >>> separator = Separator("workspace/separators/remix")
    >>> stems, sample_rate = separator.separate_file("song.mp3")
    >>> stems["vocals"]  # (channels, samples)

    Stems have the input's rate and length. Mono gives mono; more channels are mixed to stereo.

    Args:
        model: A tacet separator's file or folder, a published name such as `htdemucs`, a
            checkpoint, `package.module:Class`, or a loaded model.
        device: "auto", "cpu", "cuda" or "cuda:N".
        segment_s: How much audio the model sees at once. By default what it asks for, or 10 s.
        overlap: The share of each segment that the next one covers too; None is the model's.
        shifts: Average this many passes, each over the input delayed by up to half a second.
        two_stems: Give only this source and `no_SOURCE`, the sum of the others.
        sum_to_mixture: Share out what the stems' sum lacks, so that they add up to the input.
        trust_class: The one `package.module:Class` that may be imported.
        model_config: The YAML of a Music-Source-Separation-Training checkpoint.
        batch_size: The most segments at once; by default 90 s of them on a GPU. It is halved
            whenever memory runs out, and after that the segments are.
        precision: "bfloat16", or "auto" for float16 on a GPU, if the model's output allows it.
    """

    def __init__(
        self,
        model: str | Path | ModelReference | SeparationModel,
        *,
        device: str | torch.device = "auto",
        segment_s: Seconds | None = None,
        overlap: float | None = _DEFAULT_OVERLAP,
        shifts: int = 0,
        two_stems: str | None = None,
        sum_to_mixture: bool = False,
        trust_class: str | None = None,
        model_config: str | Path | None = None,
        batch_size: int | None = None,
        precision: Precision = "float32",
    ) -> None:
        """Load the model onto its device, and check the options against it."""
        chosen_device = choose_device(device) if isinstance(device, str) else device
        if isinstance(model, str | Path):
            model = ModelReference(str(model), str(model_config or ""), trust_class)
        if isinstance(model, ModelReference):
            model = open_model(model)
        self._model = model.to(chosen_device)
        self.n_segment, self._overlap = _segment_and_overlap(model, segment_s, overlap, shifts)
        self.batches = BatchedModel(model, self.n_segment, batch_size, precision)
        self._shifts, self._sum_to_mixture = shifts, sum_to_mixture
        self.stem_names = tuple(model.sources)
        self._solo: list[int] = []
        if two_stems is not None:
            solo = typed_source(two_stems, model.sources) or two_stems.lower()
            owners = [source_of(source, [solo, f"no_{solo}"]) for source in model.sources]
            self._solo = [index for index, owner in enumerate(owners) if owner == solo]
            if not self._solo:
                raise UsageError(
                    f"The model has no source {two_stems!r}: it has {', '.join(model.sources)}."
                    + did_you_mean(two_stems, model.sources)
                )
            self.stem_names = solo, f"no_{solo}"

    def separate(self, audio: Audio | Tensor, sample_rate: int) -> dict[str, Audio]:
        """Separate floating-point (channels, samples) into one such array per stem."""
        mixture = to_stereo_or_mono(_checked_audio(audio, sample_rate))
        blocks = self.separate_blocks([mixture], sample_rate)
        stems = _join(blocks, (len(self.stem_names), *mixture.shape))
        return dict(zip(self.stem_names, stems, strict=True))

    def separate_file(self, path: str | Path) -> tuple[dict[str, Audio], int]:
        """Separate a file in memory, and give its stems and their sample rate."""
        audio, sample_rate = read_stereo_or_mono(Path(path))
        return self.separate(audio, sample_rate), sample_rate

    def separate_blocks(self, blocks: Iterable[Audio], sample_rate: int) -> Iterator[Audio]:
        """Turn a stream of mono or stereo (channels, samples) into (stems, channels, samples)."""
        originals, inputs = itertools.tee(reblock(blocks))
        separated = reblock(self.estimates_at(map(to_stereo, inputs), sample_rate))
        for mixture, stems in zip(originals, separated, strict=False):
            stems = stems[..., : mixture.shape[-1]]
            if not np.isfinite(stems).all():
                raise DataError(
                    "The model's output is not finite: its training diverged, or the input is "
                    "far above full scale."
                )
            if len(mixture) == 1:
                stems = stems.mean(axis=1, keepdims=True)
            if self._sum_to_mixture:
                stems = stems + (mixture - stems.sum(axis=0)) / len(stems)
            if self._solo:
                rest = np.delete(stems, self._solo, axis=0).sum(axis=0)
                stems = np.stack([stems[self._solo].sum(axis=0), rest])
            yield stems

    def estimates(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """Turn a stream of 44.1 kHz stereo into the model's own sources, with no check on them.

        :meta private:
        """
        n_overlap = round(self._overlap * self.n_segment)
        process = partial(overlap_add, self.batches, n_segment=self.n_segment, n_overlap=n_overlap)
        if not self._shifts:
            return process(blocks)
        rng = np.random.default_rng(0)
        delays = rng.choice(to_samples(_MAX_SHIFT_S), self._shifts, replace=False)
        return average_over_delays(process, blocks, delays.tolist())

    def estimates_at(self, stereo: Iterable[Audio], sample_rate: int) -> Iterator[Audio]:
        """Turn a stereo stream at any rate into the model's own sources, at least as long.

        :meta private:
        """
        if sample_rate != SAMPLE_RATE:
            # Each resampling rounds the length, and would round a few samples down to none.
            margin = np.zeros((CHANNELS, math.ceil(_RESAMPLING_MARGIN_S * sample_rate)), np.float32)
            stereo = itertools.chain(stereo, [margin])
        standard = resample_blocks(stereo, sample_rate, SAMPLE_RATE)
        rows = (block.reshape(-1, block.shape[-1]) for block in self.estimates(standard))
        for block in resample_blocks(rows, SAMPLE_RATE, sample_rate):
            yield block.reshape(len(self._model.sources), CHANNELS, block.shape[-1])


def _join(blocks: Iterable[Audio], shape: tuple[int, ...]) -> Audio:
    """Concatenate a stream's blocks into an array of known shape, without holding it twice."""
    whole, start = np.empty(shape, np.float32), 0
    for block in blocks:
        whole[..., start : start + block.shape[-1]] = block
        start += block.shape[-1]
    return whole


def _segment_and_overlap(
    model: SeparationModel, segment_s: Seconds | None, overlap: float | None, shifts: int
) -> tuple[int, float]:
    """Check the options against a model, and give the segment's samples and the overlap."""
    longest_s = model.max_segment_s or math.inf
    network = getattr(model, "network", None)
    asked_s = getattr(network, "preferred_segment_s", None) or model.max_segment_s
    if overlap is None:
        overlap = getattr(network, "preferred_overlap", _DEFAULT_OVERLAP)
    if not 0 <= overlap <= _MAX_OVERLAP:
        raise UsageError(f"The overlap is a share from 0 to {_MAX_OVERLAP}, not {overlap}.")
    if not 0 <= shifts <= _MAX_SHIFTS:
        raise UsageError(f"The number of shifts goes from 0 to {_MAX_SHIFTS}, not {shifts}.")
    if segment_s is None:
        return to_samples(min(asked_s or _DEFAULT_SEGMENT_S, longest_s)), overlap
    if not _MIN_SEGMENT_S <= segment_s < math.inf:
        raise UsageError(f"A segment lasts {_MIN_SEGMENT_S} s or more, not {segment_s}.")
    if segment_s > longest_s:
        raise UsageError(f"This model takes segments up to {longest_s:g} s, not {segment_s:g}.")
    return to_samples(segment_s), overlap


def _checked_audio(audio: Audio | Tensor, sample_rate: int) -> Audio:
    """Check that a caller's audio is finite (channels, samples), and give it as float32."""
    array = audio.detach().cpu().numpy() if isinstance(audio, Tensor) else np.asarray(audio)
    if array.ndim != 2 or not 1 <= len(array) <= _MAX_CHANNELS:
        raise UsageError(f"Audio must have the shape (channels, samples), not {array.shape}.")
    if array.dtype.kind != "f" or not np.isfinite(array).all():
        raise UsageError("Audio must be finite floating-point samples, with full scale at 1.")
    if sample_rate < 1000:
        raise UsageError(f"The sample rate is in Hz, such as 44100, not {sample_rate}.")
    return array.astype(np.float32, copy=False)
