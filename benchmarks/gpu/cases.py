"""What the GPU benchmark runs. Each case yields rows of figures, and can fail alone."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from demucs.apply import apply_model
from tacet_demucs.flows.config.settings import Settings
from tacet_demucs.flows.doctor.samples import SongPool
from torch import nn

from benchmarks.gpu.meter import Figures, metered, repeated
from benchmarks.sizes import SMALL
from benchmarks.train_step import package_model
from datasets_catalog.base.units import SAMPLE_RATE, Audio, to_samples
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.demo import write_demo_music
from datasets_catalog.ingest.models import Miner, curves_of
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.unlabeled.track import DecodedTrack
from datasets_catalog.workers.pool import Workers
from separator.inference.separator import Separator
from separator.loading.model_file import save_separator
from separator.loading.reference import ModelReference
from separator.models.settings import ARCHITECTURES
from separator.teaching.miner import SeparatorMiner
from separator.teaching.teacher import SeparatorTeacher
from separator.train.data.sampler import Material
from separator.train.trainer import prepare
from silence_detector.detector import Detector
from silence_detector.features.whisper import WhisperEncoder
from silence_detector.miner import DetectorMiner
from silence_detector.trainer import DetectorObjective
from tacet_demucs import Catalog, configure
from tacet_demucs.flows import steps
from tacet_training.devices import autocast
from tacet_training.objective import Objective
from tacet_training.optimization import Learner
from tacet_training.prefetching import prefetched
from tacet_training.settings import ComputeSettings, LoopSettings
from tacet_training.trial import precision_error

Rows = Iterator[Figures]

_PAPER = {
    "compute.workers": 1,
    "detector.steps": 40,
    "detector.validations": 1,
    "separator.steps": 16,
    "separator.validations": 1,
    # So short a training leaves nothing to calibrate, and the remix step needs excerpts.
    **{f"extraction.thresholds.{source}": 0.001 for source in ("drums", "bass", "vocals")},
}
_TINY = {
    "detector.steps": 2,
    "detector.width": 2,
    "detector.batch_size": 2,
    "detector.extract_s": 1.0,
    "separator.steps": 2,
    "separator.batch_size": 2,
    "separator.extract_s": 0.3,
    "separator.remix.excerpt_s": 0.3,
    "separator.remix.probability": 1.0,
}
_SHORT_BATCH = 4
_SEGMENT_S = 10.0


@dataclass(frozen=True)
class Bench:
    """The device, the size and the scratch folder that all the cases share."""

    folder: Path
    device: torch.device
    is_tiny: bool

    @property
    def least_s(self) -> float:
        """The shortest measurement. The driver averages a card's load over up to a second."""
        return 0.0 if self.is_tiny else 2.0

    def music(self) -> Path:
        """Write the synthetic songs unless they are there, and give their folder."""
        sizes = {"n_unlabeled": 1, "labelled_s": 6, "track_s": 8}
        sizes = sizes if self.is_tiny else {"n_unlabeled": 4, "labelled_s": 20, "track_s": 60}
        write_demo_music(self.folder / "music", n_train=3, n_test=1, n_stem_songs=0, **sizes)
        return self.folder / "music"

    def songs(self) -> list[CachedSong]:
        found = find_songs(self.music() / "musdb/train", DEFAULT_SOURCES)
        return SongCache(self.folder / "songs").load(found)

    def mixture(self) -> Audio:
        """Give the audio to mine, label and separate: a song, repeated to a track's length."""
        samples = np.arange(to_samples(1 if self.is_tiny else 180))
        return self.songs()[0].mixture().take(samples, axis=-1, mode="wrap")

    def changes(self, model: str) -> dict[str, Any]:
        """Give the settings that choose `model` and the device, and that make a run tiny."""
        changes = {"separator.model": model, "compute.device": str(self.device)}
        small = {f"separator.{model}.{key}": value for key, value in SMALL[model].items()}
        return changes | (_TINY | small if self.is_tiny else {})

    def settings(
        self, preset: str, changes: dict[str, Any], workspace: Path | None = None
    ) -> Settings:
        """Configure `workspace`, or a new one, for the synthetic songs, and give its settings."""
        inputs = {"musdb": self.music() / "musdb", "unlabeled": [self.music() / "unlabeled"]}
        folder = workspace or tempfile.mkdtemp(dir=self.folder)
        return configure(folder, preset=preset, overrides=changes, **inputs)


@contextmanager
def without_worker_processes() -> Iterator[None]:
    """Have a job do each file's work in this process, where its memory can be measured.

    That also spares `pebble`, which a machine without a network may lack.
    """

    def call(_: Workers, load: Callable[..., Any], work: Callable[..., Any], stall_s: float) -> Any:
        load(lambda: None)
        return work(lambda: None)

    with (
        mock.patch.object(Workers, "call", call),
        mock.patch.dict("datasets_catalog.ingest.track._kept"),  # which frees the job's models
    ):
        yield


def stage(command: str, bench: Bench) -> Rows:
    """Run one command of the `paper` preset in a real workspace, for a few steps at full size."""
    workspace, changes = bench.folder / "workspace", _PAPER | bench.changes("demucs")
    if command == "label":
        changes["teacher.model"] = str(workspace / "separators/remix")
    settings = bench.settings("paper", changes, workspace)
    work = getattr(steps, command.replace("-", "_"))
    with steps.started(workspace) as project:
        if command == "extract":
            steps.calibrate(project)
        with without_worker_processes(), metered(bench.device) as figures:
            result = work(project, "remix") if command == "train" else work(project)
    if command == "train" and len(result["updates"]) < 2:
        raise RuntimeError("The training took no remix step.")
    if command.startswith("train"):
        own = settings.separator if command == "train" else settings.detector
        audio_s = result["step"] * own.batch_size * own.extract_s
    else:
        catalog = Catalog(workspace)
        if (catalog.excerpts() if command == "extract" else catalog.segments()).empty:
            raise RuntimeError(f"`{command}` gave no rows.")
        audio_s = float(catalog.tracks()["duration_s"].sum())
    yield {"job": "whole command", "speed": audio_s / figures["seconds"], **figures}


def detector(preset: str, bench: Bench) -> Rows:
    """Train a preset's detector for a few steps, and mine with it.

    An encoder has random weights, which are as fast as the published ones and need no download.
    """
    settings = bench.settings(preset, bench.changes("demucs"))
    model = Detector(settings.detector, DEFAULT_SOURCES)
    objective = DetectorObjective(bench.songs(), [], settings.detector)
    yield _training(model, objective, settings.detector.loop, settings.compute, bench)
    if settings.detector.encoder:
        model.add_head(WhisperEncoder())
    model.save(bench.folder / MODEL_FILE, {})
    yield _mining(DetectorMiner(bench.folder / MODEL_FILE), bench)


def separator(name: str, bench: Bench) -> Rows:
    """Train an architecture for a few steps with the remix step, and mine and label with it.

    Demucs is that of `paper`, and the others those of `gpu`. To save time, only each preset's own
    model takes the preset's whole batch.
    """
    preset = "paper" if name == "demucs" else "gpu"
    changes = {"separator.remix.probability": 0.25} | bench.changes(name)  # `auto` starts later
    if name != bench.settings(preset, {}).separator.model:
        changes = {"separator.batch_size": _SHORT_BATCH} | changes
    settings, songs = bench.settings(preset, changes), bench.songs()
    material = Material(songs, (), {"bass": SongPool(songs[0])})
    model, objective = prepare(material, [], settings.separator)
    yield _training(objective.trained, objective, settings.separator, settings.compute, bench)
    save_separator(bench.folder / MODEL_FILE, model, {})
    del model, objective
    trained = ModelReference(str(bench.folder / MODEL_FILE))
    yield _mining(SeparatorMiner(trained), bench)
    yield _labelling(SeparatorTeacher(trained, settings.teacher.second_view), bench)


def _training(
    model: nn.Module,
    objective: Objective,
    settings: LoopSettings,
    compute: ComputeSettings,
    bench: Bench,
) -> Figures:
    """Meter training steps with their loading, as `fit` takes them, after one of each kind."""
    learner = Learner(model, objective, settings, compute)
    first = objective.each_update(0, learner.share)
    losses = [learner.learn(update, 0) for update in first]
    batches = prefetched(objective, range(1, 1_000_000), learner.share, learner.device)

    def step() -> None:
        losses.extend(learner.learn(update, 1) for update in next(batches))
        learner.end_step()

    audio_s = settings.batch_size * settings.extract_s
    with closing(batches):
        figures = repeated(step, audio_s, bench.device, 2 * bench.least_s)
    if not all(map(math.isfinite, losses)):
        raise RuntimeError("A loss or its gradient is not finite.")
    return figures | {
        "job": "training",
        "batch": f"{learner.micro_batch_size} of {settings.batch_size}",
        "precision_error": precision_error(model, objective, first[0], compute),
    }


def _mining(miner: Miner, bench: Bench) -> Figures:
    """Meter one worker's mining of a track that is already decoded."""
    loaded = miner.load(str(bench.device))

    def mine(track: DecodedTrack) -> None:
        if not np.isfinite(curves_of(loaded, [track])[0]).all():
            raise RuntimeError("A curve is not finite.")

    return {"job": "mining", **_on_a_track(mine, bench)}


def _labelling(teacher: SeparatorTeacher, bench: Bench) -> Figures:
    """Meter one worker's labelling of a decoded track, and compare its stems with float32's."""
    loaded = teacher.load(str(bench.device))

    def label(track: DecodedTrack) -> None:
        for _ in loaded.label(track.stereo, to_samples(_SEGMENT_S), lambda: None, lambda _: None):
            pass

    figures = {"job": "labelling", **_on_a_track(label, bench)}
    # Where the model runs in float32, as on a CPU, that is compared with itself and not reported.
    batches = loaded.separator.batches
    sample = torch.from_numpy(bench.mixture()[None, :, : loaded.separator.n_segment])
    fast, exact = (batches.run_once(sample.to(bench.device), h) for h in (batches.half, None))
    error = float((fast - exact).norm() / exact.norm())
    return figures | {"precision_error": error if batches.half else None}


def _on_a_track(work: Callable[[DecodedTrack], None], bench: Bench) -> Figures:
    mixture = bench.mixture()
    with closing(DecodedTrack()) as track:
        track.fill([mixture])
        audio_s = mixture.shape[-1] / SAMPLE_RATE
        return repeated(partial(work, track), audio_s, bench.device, bench.least_s)


def peers(bench: Bench) -> Rows:
    """Time our Demucs beside the `demucs` package's of the same shape, in training and separating.

    Both train on one batch in memory, at the same precision and micro-batch. The package's loop is
    a plain one, with torch's default Adam. Both separate 10 s segments with the same overlap.
    """
    settings = bench.settings("paper", bench.changes("demucs"))
    own, device = settings.separator, bench.device
    ours, objective = prepare(Material(bench.songs()), [], own)
    learner = Learner(ours, objective, own, settings.compute)
    with closing(prefetched(objective, range(1), learner.share, device)) as batches:
        [update] = next(batches)
    timed = partial(repeated, device=device, least_s=bench.least_s)
    audio_s, size = own.batch_size * own.extract_s, learner.micro_batch_size
    our_step = timed(partial(learner.learn, update, 0), audio_s)
    del learner
    ours.zero_grad()
    ours.cpu()

    theirs = package_model(own.demucs.channels, own.demucs.depth, own.demucs.lstm_layers).to(device)
    adam = torch.optim.Adam(theirs.parameters(), own.learning_rate)

    def plain_step() -> None:
        adam.zero_grad()
        for targets in update.batch["targets"].split(size):
            targets = targets.to(device, non_blocking=True)
            with autocast(device):
                loss = nn.functional.l1_loss(theirs(targets.sum(dim=1)), targets)
            (loss * len(targets) / own.batch_size).backward()
        adam.step()

    plain = timed(plain_step, audio_s)
    yield {"job": "a plain loop", **plain}
    yield {"job": "our step", "times_peer": our_step["speed"] / plain["speed"], **our_step}

    mixture = bench.mixture()
    audio_s, batch = mixture.shape[-1] / SAMPLE_RATE, torch.from_numpy(mixture)[None]
    options = {"shifts": 0, "overlap": 0.25, "segment": _SEGMENT_S, "device": device}
    applied = timed(partial(apply_model, theirs.eval(), batch, **options), audio_s)
    yield {"job": "apply_model", **applied}
    for precision in ("float32", "auto"):
        separate = Separator(ours, device=device, precision=precision).separate
        figures = timed(partial(separate, mixture, SAMPLE_RATE), audio_s)
        ratio = figures["speed"] / applied["speed"]
        yield {"job": f"our separating, {precision}", "times_peer": ratio, **figures}


_FIRST = ("demucs", "scnet", "htdemucs")
_OTHERS = sorted(set(ARCHITECTURES) - set(_FIRST))
CASES: dict[str, Callable[[Bench], Rows]] = {
    **{name: partial(stage, name) for name in ("train-detector", "extract", "train", "label")},
    "detector": partial(detector, "paper"),
    "compact-detector": partial(detector, "gpu"),
    "peers": peers,
    **{name: partial(separator, name) for name in (*_FIRST, *_OTHERS)},
}
"""By name, with the most important first, since a slow card may not reach the last."""
