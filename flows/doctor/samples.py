"""What a training stage would train, on a little material, with stand-ins for what is not made."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import nn

from datasets_catalog.base.units import Seconds
from datasets_catalog.demo import write_demo_music
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from separator.settings import SeparatorSettings
from separator.train.data.excerpts import Pool, excerpt_pools
from separator.train.data.pseudo_stems import PseudoSong
from separator.train.data.sampler import Material
from separator.train.data.stored_songs import pseudo_songs
from separator.train.objectives.separation import SeparatorObjective
from separator.train.trainer import initial_model
from silence_detector.detector import Detector
from silence_detector.trainer import DetectorObjective
from tacet_training.objective import Objective
from tacet_training.settings import LoopSettings

from ..config.project import Project
from ..config.settings import BASELINE
from ..experiments.runs import FROM_BASELINE, Data, Run, planned_run

_SONGS, _TRACKS = 3, 16


def write_music(folder: Path) -> Path:
    """Write a little synthetic music, with musdb/ and unlabeled/, and give its folder."""
    write_demo_music(folder, n_train=3, n_test=1, n_stem_songs=0, n_unlabeled=1, labelled_s=24)
    return folder


@dataclass(frozen=True)
class SongPool:
    """A song that stands for excerpts which have not been mined yet."""

    song: CachedSong

    def draw(self, n_samples: int, rng: np.random.Generator) -> tuple[CachedSong, Seconds]:
        """Give the song from its start, whatever is asked for."""
        return self.song, 0.0


def starting_settings(project: Project, run: Run) -> SeparatorSettings:
    """Give the settings that decide a run's first model: `baseline`'s, if it goes on from that."""
    own = (planned_run(project, BASELINE) if run.start == FROM_BASELINE else run).settings
    if not own.init:
        return own
    start = project.model(own.init, own.init_config)
    return own.model_copy(update={"init": start.name, "init_config": start.config})


def sample_songs(project: Project, scratch: Path) -> list[CachedSong]:
    """Decode a few training songs into `scratch`, or synthetic ones if the workspace has none."""
    data = project.settings.data
    if data.musdb:
        found = project.splits.train
    else:
        found = find_songs(write_music(scratch / "music") / "musdb/train", data.sources)
    return SongCache(scratch / "songs").load(found[:_SONGS])


def sample_training(
    project: Project, stage: str, songs: list[CachedSong]
) -> tuple[nn.Module, Objective, LoopSettings]:
    """Give the model, the objective on `songs` and the settings that a stage would train with."""
    detector, data = project.settings.detector, project.settings.data
    if stage == "train-detector":
        objective = DetectorObjective(songs, [], detector)
        return Detector(detector, data.sources), objective, detector.loop
    run = planned_run(project, stage.removeprefix("train/"))
    pseudo = _pseudo_songs(project, songs) if run.data == Data.PSEUDO_STEMS else []
    pools = _pools(project, run, songs[0]) if run.data == Data.EXCERPTS else {}
    material = Material(songs if data.musdb or not pseudo else [], pseudo, pools)
    model = initial_model(starting_settings(project, run), material.sources)
    separation = SeparatorObjective(model, material, [], run.settings)
    return separation.trained, separation, run.settings


def _pseudo_songs(project: Project, songs: list[CachedSong]) -> list[PseudoSong]:
    """Give a few tracks that the teacher has labelled, or else `songs` in their place."""
    if not project.has_table("segments"):
        return [PseudoSong(song, np.ones(len(song.loudness[0]))) for song in songs]
    catalog = project.training_catalog()
    rows = catalog.segments()
    rows = rows[rows["track_id"].isin(sorted(rows["track_id"].unique())[:_TRACKS])]
    return list(pseudo_songs(catalog, rows).values())


def _pools(project: Project, run: Run, song: CachedSong) -> dict[str, Pool]:
    """Give the mined excerpts of each source, or else `song` in their place."""
    sources = project.settings.data.sources
    if project.has_table("excerpts"):
        catalog = project.training_catalog()
        if len(rows := catalog.excerpts().query("source in @sources")):
            return dict(excerpt_pools(catalog, rows, run.settings.remix))
    return dict.fromkeys(sources, SongPool(song))
