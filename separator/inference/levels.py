"""Measure how loud each estimate is beside its mixture, hop by hop."""

from collections.abc import Callable

import numpy as np
import torch

from datasets_catalog.audio.decoding import reblock
from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.volume import HOP_S, Series, hop_power, hop_starts
from datasets_catalog.base.units import SAMPLE_RATE, Audio, to_samples
from separator.inference.batches import Precision, device_of
from separator.inference.separator import Separator
from separator.models.band_masker.bands import HOP
from separator.models.band_masker.network import BandMasker
from separator.models.base import SeparationModel

_BLOCK_SAMPLES = to_samples(80 * HOP_S)  # whole hops in whole samples
_OVERLAP = 0.1  # levels need less care at the seams than audio does
_FRAMES, _CONTEXT_FRAMES = 400, 12


class PowerMeter:
    """Measures the power in each hop of a mixture's estimates, which come in blocks of any size."""

    def __init__(self, mixture: TemporaryAudio) -> None:
        self._mixture, self._start = mixture, 0
        self._powers: list[Series] = []
        self._held: list[Audio] = []

    def add(self, stems: Audio) -> None:
        """Measure the next block of the estimates, (sources, channels, samples)."""
        blocks, self._held = reblock([*self._held, stems], _BLOCK_SAMPLES), []
        for block in blocks:
            if block.shape[-1] == _BLOCK_SAMPLES:
                self._measure(block)
            else:
                self._held = [block.copy()]

    def _measure(self, stems: Audio) -> None:
        """Note the powers of one block, and of the same span of the mixture."""
        whole = self._mixture.read(self._start, self._start + stems.shape[-1])
        self._start += stems.shape[-1]
        each = [hop_power(audio, SAMPLE_RATE).mean(axis=0) for audio in (*stems, whole)]
        self._powers.append(np.stack(each))

    def result(self) -> Series:
        """Give (sources + 1, hops): each estimate's power, then the mixture's."""
        if self._held:
            self._measure(self._held.pop())
        return np.concatenate(self._powers, axis=-1)


class Levels:
    """Measures how loud a model's estimates are, without making their audio if it need not."""

    def __init__(self, model: SeparationModel, precision: Precision = "float32") -> None:
        self._model, device = model, device_of(model)
        self._separator = Separator(model, device=device, overlap=_OVERLAP, precision=precision)

    def hop_powers(self, mixture: TemporaryAudio, heartbeat: Callable[[], None]) -> Series:
        """Measure (sources + 1, hops): each estimate's power, then the mixture's, up to a scale."""
        network, settings = self._model.network, self._model.settings
        if isinstance(network, BandMasker) and settings.downsample == 1 and not settings.remainder:
            return _from_masks(network, mixture, heartbeat)
        meter = PowerMeter(mixture)
        for stems in self._separator.estimates(mixture.blocks(0, len(mixture))):
            heartbeat()
            meter.add(stems)
        return meter.result()


@torch.inference_mode()
def _from_masks(
    network: BandMasker, mixture: TemporaryAudio, heartbeat: Callable[[], None]
) -> Series:
    """Compute the powers from a band masker's spectra, which spares the inverse transform."""
    device, parts = next(network.parameters()).device, []
    for first in range(0, len(mixture) // HOP + 1, _FRAMES):
        heartbeat()
        before = min(first, _CONTEXT_FRAMES)
        stop = min(len(mixture), (first + _FRAMES + _CONTEXT_FRAMES) * HOP)
        audio = torch.tensor(mixture.read((first - before) * HOP, stop), device=device)
        parts.append(network.frame_powers(audio[None])[0, :, before : before + _FRAMES].cpu())
    frames = torch.cat(parts, -1).numpy()
    centres = hop_starts(len(mixture), SAMPLE_RATE) + HOP_S * SAMPLE_RATE / 2
    return np.stack([np.interp(centres / HOP, np.arange(len(row)), row) for row in frames])
