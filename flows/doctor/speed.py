"""How fast a job's models are, by a sample of noise in this process.

A model whose stage is among the `trained` ones is built untrained from the present settings, since
the one on disk may be of others.
"""

import time
from collections.abc import Callable, Set
from contextlib import closing

import numpy as np

from datasets_catalog.base.units import CHANNELS, Seconds, to_samples
from datasets_catalog.ingest.models import LoadedMiner, curves_of
from datasets_catalog.unlabeled.track import DecodedTrack
from separator.inference.levels import Levels
from separator.inference.separator import Separator
from separator.models.base import SeparationModel
from separator.teaching.miner import LoadedSeparator
from separator.teaching.settings import DETECTOR, SEPARATOR
from separator.teaching.teacher import LoadedTeacher
from separator.train.trainer import initial_model
from silence_detector.detector import Detector
from silence_detector.features.whisper import WhisperEncoder
from silence_detector.miner import LoadedDetector

from ..config.miners import MinerChoice, miner_choices
from ..config.project import Project
from ..config.settings import BASELINE
from ..experiments.runs import planned_run
from ..models.miners import chosen_miner
from ..plan import TRAIN_BASELINE
from ..stages.job import labelling_of
from .samples import starting_settings

_WARM_UP_S, _SHORT_S, _LONG_S = 1.0, 12.0, 120.0
_QUICK_S = 2.0


def mining_seconds(project: Project, trained: Set[str], device: str, skipped_id: str) -> Seconds:
    """Measure the time that all miners but `skipped_id` need for each second of music."""
    settings, miners = project.settings, list[LoadedMiner]()
    for choice in miner_choices(settings):
        if choice == MinerChoice(DETECTOR) and "train-detector" in trained:
            detector = Detector(settings.detector, settings.data.sources)
            if settings.detector.encoder:
                detector.add_head(WhisperEncoder())  # Its speed needs no download.
            miners.append(LoadedDetector(detector.fused().to(device)))
        elif choice == MinerChoice(SEPARATOR) and TRAIN_BASELINE in trained:
            model = _untrained_baseline(project).to(device)
            miners.append(LoadedSeparator(Levels(model, settings.compute.precision), model.sources))
        elif (miner := chosen_miner(project, choice)).identity != skipped_id:
            miners.append(miner.load(device))
    return _seconds(lambda track: [curves_of(miner, [track]) for miner in miners])


def labelling_seconds(project: Project, trained: Set[str], device: str) -> Seconds:
    """Measure the time that the teacher needs for each second of music."""
    settings, n_segment = project.settings, to_samples(_SHORT_S)
    if TRAIN_BASELINE in trained:
        model, precision = _untrained_baseline(project), settings.compute.precision
        separator = Separator(model, device=device, overlap=None, precision=precision)
        label = LoadedTeacher(separator, settings.teacher.second_view).label
    else:
        label = labelling_of(project).teacher.load(device).label
    return _seconds(lambda t: list(label(t.stereo, n_segment, lambda: None, lambda _: None)))


def _untrained_baseline(project: Project) -> SeparationModel:
    """Build the model that the run `baseline` would start from."""
    settings = starting_settings(project, planned_run(project, BASELINE))
    return initial_model(settings, project.settings.data.sources).eval()


def _seconds(analyse: Callable[[DecodedTrack], object]) -> Seconds:
    """Time `analyse` per second of noise: on a short sample, then if that was quick a long one.

    A GPU spends seconds on loading kernels in the first call, which therefore does not count.
    """
    for length_s in (_WARM_UP_S, _SHORT_S, _LONG_S):
        noise = np.random.default_rng(0).normal(0, 0.1, (CHANNELS, to_samples(length_s)))
        with closing(DecodedTrack()) as track:
            track.fill([noise.astype(np.float32)])
            started = time.perf_counter()
            analyse(track)
        taken_s = time.perf_counter() - started
        if taken_s > _QUICK_S and length_s > _WARM_UP_S:
            break
    return taken_s / length_s
