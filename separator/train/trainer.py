"""Train a separator, with the remix step, as a student, or with neither."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from datasets_catalog.base.files import digest_file
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.labelled.song_cache import CachedSong
from separator.loading.model_file import save_separator
from separator.loading.opening import with_sources
from separator.loading.reference import ModelReference, open_model
from separator.models.base import SeparationModel
from separator.models.registry import build_model
from separator.settings import SeparatorSettings
from separator.train.data.examples import SongOfStems
from separator.train.data.excerpts import ExcerptPool, excerpt_pools
from separator.train.data.pseudo_stems import PseudoSong
from separator.train.data.sampler import Material
from separator.train.objectives.separation import REMIX, SeparatorObjective
from tacet_training.loop import fit
from tacet_training.ranks import Ranks
from tacet_training.settings import ComputeSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SavedExcerpts:
    """The rows of a catalog that one run trains on, in a Parquet file of its own."""

    path: Path
    catalog: Path
    """The workspace or the snapshot that holds their audio."""


def initial_model(settings: SeparatorSettings, sources: Sequence[str]) -> SeparationModel:
    """Open the model that `init` names, or build one from the seed, as a run's control does too."""
    torch.manual_seed(settings.seed)
    if not settings.init:
        return build_model(settings, sources)
    reference = ModelReference(settings.init, settings.init_config, settings.trusted_class or None)
    model = open_model(reference, sources)
    return with_sources(model, sources, settings.init)


def prepare(
    material: Material, valid: Sequence[SongOfStems], settings: SeparatorSettings
) -> tuple[SeparationModel, SeparatorObjective]:
    """Give a run's initial model, and the objective that trains it on `material`."""
    model = initial_model(settings, material.sources)
    return model, SeparatorObjective(model, material, valid, settings)


def train_separator(
    train: Sequence[CachedSong],
    valid: Sequence[SongOfStems],
    excerpts: SavedExcerpts | None,
    settings: SeparatorSettings,
    compute: ComputeSettings,
    folder: Path,
    fingerprint: str,
    pseudo: Sequence[PseudoSong] = (),
) -> dict[str, Any]:
    """Train a separator into `folder`/model.safetensors, and give the figures of its training.

    With `pseudo` it is a student. `train` may then be empty: the model has the teacher's sources,
    and `valid` holds tracks that the teacher labelled.
    """
    pools, mined = _open_excerpts(excerpts, settings) if excerpts else ({}, None)
    model, objective = prepare(Material(train, pseudo, pools), valid, settings)
    summary = fit(objective.trained, objective, settings, compute, folder, fingerprint).summary()
    unused = [s for s in objective.remixed_sources if f"{REMIX}/{s}" not in summary["updates"]]
    if unused and objective.probe_every:
        log.info("No remix step was taken for %s: no leakage was found.", " or ".join(unused))
    if Ranks.current().is_first:
        provenance = {
            "settings": settings.model_dump(mode="json"),
            "songs": [song.name for song in train],
            "validation_songs": [song.name for song in valid],
            "snapshot": mined,
            **({"pseudo_labelled_tracks": len(pseudo)} if pseudo else {}),
            "training": summary,
        }
        save_separator(folder / MODEL_FILE, model, provenance)
    return summary


def _open_excerpts(
    saved: SavedExcerpts, settings: SeparatorSettings
) -> tuple[dict[str, ExcerptPool], dict[str, Any]]:
    """Give the pool D_i of each source, and what the model file will say of the excerpts."""
    excerpts = pd.read_parquet(saved.path)
    by_source = {str(name): rows for name, rows in excerpts.groupby("source", observed=True)}
    return excerpt_pools(Catalog(saved.catalog), excerpts, settings.remix), {
        "id": digest_file(saved.path),
        "excerpts": {source: len(rows) for source, rows in by_source.items()},
        "tracks": excerpts["track_id"].nunique(),
        "collections": sorted(excerpts["collection"].unique()),
        "detectors": sorted(excerpts["detector_id"].unique()),
        "thresholds": {s: sorted(r["threshold"].unique().tolist()) for s, r in by_source.items()},
    }
