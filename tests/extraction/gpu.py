"""A stand-in for a model on a GPU. It imports no torch, so a new worker starts quickly."""

import logging
import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import threadpoolctl

from datasets_catalog.base.workspace import Workspace
from datasets_catalog.ingest.plan import Labelling, make_plan
from datasets_catalog.ingest.settings import ExtractionSettings, LabellingSettings
from datasets_catalog.ingest.thresholds import SourceCalibration, Thresholds
from datasets_catalog.workers.devices import Placement
from datasets_catalog.workers.pool import workers

NO_MEMORY = "CUDA out of memory. Tried to allocate 2.00 GiB."
ILLEGAL_ACCESS = "CUDA error: an illegal memory access was encountered"


@dataclass(frozen=True)
class SmallGpu:
    """A miner and a teacher. It notes each call in `calls`, and has room if it `fits`."""

    calls: Path
    fits: bool = True
    error: str = NO_MEMORY
    kind = identity = "gpu"
    sources = ("drums", "bass", "other", "vocals")

    def load(self, device):
        return self

    def _note(self, text):
        with self.calls.open("a") as file:
            file.write(text)

    def _allocate(self, n_tracks):
        self._note(str(n_tracks))
        if not self.fits:
            raise RuntimeError(self.error)

    def curves(self, tracks, heartbeat):
        self._allocate(len(tracks))
        return [np.full((len(self.sources), len(track.power)), 0.5) for track in tracks]

    def label(self, mixture, n_segment, heartbeat, on_curves):
        """The drums are half of what the channels have in common."""
        self._allocate(1)
        for start in range(0, len(mixture), n_segment):
            audio = mixture.read(start, start + n_segment)
            stems = np.zeros((len(self.sources), *audio.shape), np.float32)
            stems[0] = audio.mean(axis=0) / 2
            yield stems, 1.0


@dataclass(frozen=True)
class Broken(SmallGpu):
    identity = "broken"

    def curves(self, tracks, heartbeat):
        return [curves * np.nan for curves in super().curves(tracks, heartbeat)]


@dataclass(frozen=True)
class Varying(SmallGpu):
    """Its curves follow the track's power, so that they differ between tracks and over time."""

    kind = "detector"

    def curves(self, tracks, heartbeat):
        return [np.tile(0.9 / (1 + 50 * track.power), (len(self.sources), 1)) for track in tracks]


@dataclass(frozen=True)
class Scripted(SmallGpu):
    """`rests` has, by a track's seconds, the value of its curves from 8 s on and for how long."""

    rests: dict | None = None

    def curves(self, tracks, heartbeat):
        [track], [curves] = tracks, super().curves(tracks, heartbeat)
        value, length_s = self.rests.get(len(track.stereo) // 44_100, (0.01, 0))
        time_s = np.arange(curves.shape[1]) * 0.064
        return [np.where((time_s >= 8) & (time_s <= 8 + length_s), value, 0.02 * curves)]


@dataclass(frozen=True)
class Unstable(SmallGpu):
    """It gives NaN for more than 3 s of music, and notes when it starts and when it stops."""

    def label(self, mixture, n_segment, heartbeat, on_curves):
        value = np.nan if len(mixture) > 3 * 44_100 else 0
        self._note("(")
        try:
            yield np.full((len(self.sources), 2, n_segment), value, np.float32), 1.0
        finally:
            self._note(")")


@dataclass(frozen=True)
class Swapping(SmallGpu):
    """It renames one file over another while it labels."""

    swap: tuple = ()

    def label(self, *arguments):
        self.swap[0].replace(self.swap[1])
        return super().label(*arguments)


@dataclass(frozen=True)
class Placed(SmallGpu):
    """Each worker leaves a file named for its device, and labels once all the others have."""

    n_workers: int = 1

    def load(self, device):
        self.calls.with_name(f"{device} {os.getpid()}").touch()
        return self

    def label(self, *arguments):
        deadline = time.monotonic() + 60
        while len(list(self.calls.parent.glob("cuda:*"))) < self.n_workers:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return super().label(*arguments)


@dataclass(frozen=True)
class Pipelined(SmallGpu):
    """It ends a track only when the next of three is being read, and those before are stored."""

    def label(self, *arguments):
        yield from super().label(*arguments)
        number, deadline = len(self.calls.read_text()), time.monotonic() + 30
        store = next(self.calls.parent.glob("pseudo-stems/*"))
        while not (
            len(list(store.glob("??/*/"))) == number - 1
            and len(list(store.glob(".partial/*/"))) == (1 if number == 3 else 2)
        ):
            assert time.monotonic() < deadline
            time.sleep(0.02)


class NoWorkers:
    """A runner that works in this process, to spare a test that kills it the start of a worker."""

    def call(self, load, work, stall_s):
        load(lambda: None)
        return work(lambda: None)

    def map(self, task, plan, items):
        workers.set(self)
        yield task(plan, items)


def three_cards():
    return 3


def mining_plan(workspace, miner, **settings):
    """Drums rest wherever there is sound, and bass never."""
    chosen = dict(zip(miner.sources, (0.0, 1.0, None, None), strict=True))
    sources = {name: SourceCalibration(threshold=p) for name, p in chosen.items()}
    thresholds = Thresholds(
        detector_id=miner.identity, rule="paper", calibrated_on="", songs=[], sources=sources
    )
    settings = ExtractionSettings(**settings)
    return make_plan(Workspace(workspace), settings, Placement("cpu"), None, ([miner], thresholds))


def labelling_plan(workspace, teacher, **settings):
    chosen = LabellingSettings(**{"format": "flac"} | settings)
    labelling = Labelling(teacher, teacher.identity, chosen)
    return make_plan(
        Workspace(workspace), ExtractionSettings(), Placement("cpu"), None, None, labelling
    )


def describe_worker(heartbeat):
    """Give the worker's process id, and the most threads that any of its libraries takes."""
    logging.getLogger("worker").warning("%d%% here", 100)
    return os.getpid(), max(each["num_threads"] for each in threadpoolctl.threadpool_info())
