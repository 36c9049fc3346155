"""Score a separator, or a reference point, on the test songs."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from datasets_catalog.base.progress import track
from datasets_catalog.base.units import SAMPLE_RATE, Audio
from datasets_catalog.labelled.musdb_layout import UNSCORED
from datasets_catalog.labelled.song_cache import CachedSong
from separator.inference.separator import Separator, separate_array
from separator.loading.reference import ModelReference, open_model
from separator.metrics.scores import write_scores
from separator.metrics.scoring import score_track
from separator.models.base import SeparationModel
from separator.settings import EvaluationSettings

_N_FFT = 2048
_TIMED_SAMPLES = 20 * SAMPLE_RATE

System = Callable[[Audio, Mapping[str, Audio]], Mapping[str, Audio]]
"""Estimates by source, from a mixture and its references. Only an oracle looks at those."""


def floor(mixture: Audio, references: Mapping[str, Audio]) -> dict[str, Audio]:
    """Estimate each source as an equal share of the mixture, which is no separation at all."""
    return dict.fromkeys(references, mixture / np.float32(len(references)))


def ceiling(mixture: Audio, references: Mapping[str, Audio]) -> dict[str, Audio]:
    """Estimate each source with the ideal ratio mask, which knows the references."""
    estimates = ideal_ratio_mask(mixture, np.stack(list(references.values())))
    return dict(zip(references, estimates, strict=True))


def ideal_ratio_mask(mixture: Audio, references: Audio) -> Audio:
    """Apply SiSEC 2018's IRM2: each source takes its true share of the power in each bin.

    `mixture` is (channels, samples); `references` and the result are (sources, channels, samples).
    """
    n_samples, hop = mixture.shape[-1], _N_FFT // 2
    window = torch.hann_window(_N_FFT)

    def stft(signal: Audio) -> torch.Tensor:
        """Compute the complex spectrogram of one channel."""
        # Whole hops, or the last samples would rest on the vanishing edge of one window.
        padded = torch.from_numpy(np.pad(np.asarray(signal, np.float32), (0, -n_samples % hop)))
        return padded.stft(_N_FFT, hop, window=window, pad_mode="constant", return_complex=True)

    estimates = np.empty(references.shape, np.float32)
    for channel, signal in enumerate(mixture):
        powers = torch.stack([stft(source[channel]).abs().square() for source in references])
        masks = powers.div_(powers.sum(dim=0) + torch.finfo(powers.dtype).tiny)
        spectrum = stft(signal)
        for estimate, mask in zip(estimates, masks, strict=True):
            estimate[channel] = (mask * spectrum).istft(_N_FFT, hop, window=window)[:n_samples]
    return estimates


def model_system(model: SeparationModel, settings: EvaluationSettings) -> System:
    """Wrap a separator so that `evaluate` can score it."""

    def separate(mixture: Audio, references: Mapping[str, Audio]) -> dict[str, Audio]:
        estimates = separate_array(model, torch.from_numpy(mixture), shifts=settings.shifts)
        return dict(zip(model.sources, estimates.numpy(), strict=True))

    return separate


def evaluate(
    system: System, songs: Sequence[CachedSong], settings: EvaluationSettings, folder: Path
) -> None:
    """Make `folder` hold museval's JSON for each of `songs`, and for no other."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {folder / f"{song.name}.json": song for song in songs}
    for path, song in track(list(paths.items()), f"Scoring {folder.parent.name}"):
        references = dict(zip(song.source_names, song.sources(), strict=True))
        estimates = system(song.mixture(), references)
        sources = [source for source in references if source != UNSCORED]
        true, found = (np.stack([each[s] for s in sources]) for each in (references, estimates))
        scores = score_track(true, found, sources, metrics=settings.metrics, engine=settings.engine)
        write_scores(path, scores)
    for path in set(folder.glob("*.json")) - paths.keys():
        path.unlink()


def separation_speed(mixture: Audio, device: str, model: ModelReference) -> float:
    """Measure the seconds of `mixture` that a loaded and warm model separates in a second."""
    separator = Separator(open_model(model), device=device, overlap=None)
    separator.separate(mixture[:, :SAMPLE_RATE], SAMPLE_RATE)
    started = time.perf_counter()
    separator.separate(timed := mixture[:, :_TIMED_SAMPLES], SAMPLE_RATE)
    return timed.shape[-1] / SAMPLE_RATE / (time.perf_counter() - started)
