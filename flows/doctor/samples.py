"""A workspace's models and a little of its material, with stand-ins for what is not made yet."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from torch import nn

from datasets_catalog.base.units import Seconds
from datasets_catalog.demo import write_demo_music
from datasets_catalog.ingest.models import LoadedMiner, LoadedTeacher
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from separator.inference.levels import Levels
from separator.inference.separator import Separator
from separator.models.base import SeparationModel
from separator.settings import SeparatorSettings
from separator.teaching import teacher
from separator.teaching.miner import LoadedSeparator
from separator.teaching.settings import DETECTOR, SELF, SEPARATOR
from separator.train.data.excerpts import Pool, excerpt_pools
from separator.train.data.pseudo_stems import PseudoSong
from separator.train.data.sampler import Material
from separator.train.data.stored_songs import pseudo_songs
from separator.train.trainer import initial_model, prepare
from silence_detector.detector import Detector
from silence_detector.features.whisper import WhisperEncoder
from silence_detector.miner import LoadedDetector
from silence_detector.trainer import DetectorObjective
from tacet_training.objective import Objective
from tacet_training.settings import LoopSettings

from ..config.miners import miner_choices
from ..config.project import Project
from ..config.settings import BASELINE
from ..experiments.runs import FROM_BASELINE, Data, Run, planned_run
from ..models.miners import chosen_miner
from ..stages.job import labelling_of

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


class Samples:
    """Builds what each stage would run, from the present settings, for the doctor to try.

    A model that the run would train is built untrained: one on disk may be of other settings.
    """

    def __init__(self, project: Project, scratch: Path) -> None:
        self._project, self._settings, self._scratch = project, project.settings, scratch
        self._has_songs = bool(project.settings.data.musdb)

    @cached_property
    def _songs(self) -> list[CachedSong]:
        """A few training songs, or synthetic ones if the workspace has none."""
        if self._has_songs:
            found = self._project.splits.train
        else:
            music = write_music(self._scratch / "music")
            found = find_songs(music / "musdb/train", self._settings.data.sources)
        return SongCache(self._scratch / "songs").load(found[:_SONGS])

    @property
    def n_songs_over_sample(self) -> float:
        """How many times longer a real epoch is than one over the sample."""
        return len(self._project.splits.train) / len(self._songs) if self._has_songs else 1

    def training(self, stage: str) -> tuple[nn.Module, Objective, LoopSettings]:
        """Give the model, the objective and the settings that this stage would train with."""
        if stage == "train-detector":
            own = self._settings.detector
            return self._detector(), DetectorObjective(self._songs, [], own), own.loop
        run = planned_run(self._project, stage.removeprefix("train/"))
        settings = self._settings_of(run)
        pseudo = self._pseudo_songs() if run.data == Data.PSEUDO_STEMS else []
        pools = self._pools(settings) if run.data == Data.EXCERPTS else {}
        labelled = self._songs if self._has_songs or not pseudo else []
        _, objective = prepare(Material(labelled, pseudo, pools), [], settings)
        return objective.trained, objective, settings

    def miners(self, device: str) -> Iterator[LoadedMiner]:
        """Load each miner on `device`."""
        for choice in miner_choices(self._settings):
            is_trained_here = self._has_songs and not choice.model
            if is_trained_here and choice.kind == DETECTOR and not self._settings.data.detector:
                detector = self._detector()
                if self._settings.detector.encoder:
                    detector.add_head(WhisperEncoder())  # Its speed needs no download.
                yield LoadedDetector(detector.fused().to(device))
            elif is_trained_here and choice.kind == SEPARATOR:
                model = self._baseline().to(device)
                yield LoadedSeparator(
                    Levels(model, self._settings.compute.precision), model.sources
                )
            else:
                yield chosen_miner(self._project, choice).load(device)

    def teacher(self, device: str) -> LoadedTeacher:
        """Load the teacher on `device`."""
        if self._settings.teacher.model != SELF:
            return labelling_of(self._project).teacher.load(device)
        precision = self._settings.compute.precision
        separator = Separator(self._baseline(), device=device, overlap=None, precision=precision)
        return teacher.LoadedTeacher(separator, self._settings.teacher.second_view)

    def _detector(self) -> Detector:
        """Build an untrained detector from the present settings."""
        return Detector(self._settings.detector, self._settings.data.sources)

    def _baseline(self) -> SeparationModel:
        """Build the model that the run `baseline` would start from."""
        settings = self._settings_of(planned_run(self._project, BASELINE))
        return initial_model(settings, self._settings.data.sources).eval()

    def _settings_of(self, run: Run) -> SeparatorSettings:
        """Give a run's settings; one that goes on from `baseline` starts as `baseline` does."""
        own = run.settings
        first = planned_run(self._project, BASELINE).settings if run.start == FROM_BASELINE else own
        start = self._project.model(first.init, first.init_config) if first.init else None
        names = {"init": start.name, "init_config": start.config} if start else {"init": ""}
        return own.model_copy(update=names)

    def _pseudo_songs(self) -> list[PseudoSong]:
        """Give a few tracks that the teacher has labelled, or else songs in their place."""
        if not self._project.has_table("segments"):
            return [PseudoSong(song, np.ones(len(song.loudness[0]))) for song in self._songs]
        rows = (catalog := self._project.training_catalog()).segments()
        rows = rows[rows["track_id"].isin(sorted(rows["track_id"].unique())[:_TRACKS])]
        return list(pseudo_songs(catalog, rows).values())

    def _pools(self, settings: SeparatorSettings) -> dict[str, Pool]:
        """Give the mined excerpts of each source, or else a song in their place."""
        sources = self._settings.data.sources
        if self._project.has_table("excerpts"):
            catalog = self._project.training_catalog()
            if len(rows := catalog.excerpts().query("source in @sources")):
                return dict(excerpt_pools(catalog, rows, settings.remix))
        return dict.fromkeys(sources, SongPool(self._songs[0]))
