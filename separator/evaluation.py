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
from separator.metrics.oracles import ideal_ratio_mask, mixture_floor
from separator.metrics.scores import write_scores
from separator.metrics.scoring import score_track
from separator.models.base import SeparationModel
from separator.settings import EvaluationSettings

_TIMED_SAMPLES = 20 * SAMPLE_RATE

System = Callable[[Audio, Mapping[str, Audio]], Mapping[str, Audio]]
"""Estimates by source, from a mixture and its references. Only an oracle looks at those."""


def floor(mixture: Audio, references: Mapping[str, Audio]) -> dict[str, Audio]:
    """Estimate each source as an equal share of the mixture, which is no separation at all."""
    return dict(zip(references, mixture_floor(mixture, len(references)), strict=True))


def ceiling(mixture: Audio, references: Mapping[str, Audio]) -> dict[str, Audio]:
    """Estimate each source with the ideal ratio mask, which knows the references."""
    estimates = ideal_ratio_mask(mixture, np.stack(list(references.values())))
    return dict(zip(references, estimates, strict=True))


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
