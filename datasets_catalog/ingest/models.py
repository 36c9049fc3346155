"""What a miner and a teacher must do, and the miners that users add."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.volume import Series
from datasets_catalog.base.errors import UsageError
from datasets_catalog.base.registry import Registry
from datasets_catalog.base.units import Audio
from datasets_catalog.unlabeled.track import DecodedTrack
from datasets_catalog.workers.pool import Heartbeat

UNDECIDED = 0.5
"""The threshold of a miner that has not been calibrated."""


class LoadedMiner(Protocol):
    """A model, on its device, that tells where each source is silent."""

    def curves(self, tracks: Sequence[DecodedTrack], heartbeat: Heartbeat) -> list[Series]:
        """Return (sources, hops) for each track: how surely each source is silent, from 0 to 1.

        Value k is for the 0.64 s around k × 64 ms. Call `heartbeat` every few seconds.
        """


class Miner(Protocol):
    """A description of a model that finds silence. It is pickled, so it holds no weights."""

    @property
    def kind(self) -> str:
        """The kind of model, such as "detector", which the catalog stores as `miner`."""

    @property
    def identity(self) -> str:
        """The catalog's `detector_id`: letters and digits that change whenever its curves would."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources that it has curves for, in their order."""

    def load(self, device: str) -> LoadedMiner:
        """Load the model, once in each worker. `device` is "auto", "cpu", "cuda" or "cuda:N"."""


class LoadedTeacher(Protocol):
    """A separator, on its device, whose estimates become pseudo-stems."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources that it estimates, in their order."""

    def label(
        self,
        mixture: TemporaryAudio,
        n_segment: int,
        heartbeat: Heartbeat,
        on_curves: Callable[[Mapping[str, Series]], None],
    ) -> Iterator[tuple[Audio, float]]:
        """Yield (sources, channels, samples) and a confidence to 1, for each `n_segment` samples.

        If the miner of the same identity would get its curves from these estimates, they are
        given to `on_curves` at the end, by source.
        """


class Teacher(Protocol):
    """A description of a separator that labels. It is pickled, so it holds no weights."""

    @property
    def identity(self) -> str:
        """The catalog's `teacher_id`: letters and digits that change whenever its stems would."""

    def load(self, device: str) -> LoadedTeacher:
        """Load the model, once in each worker."""


ADDED_MINERS: Registry[Callable[[], Miner]] = Registry("tacet.miners")


def register_miner(name: str, make: Callable[[], Miner]) -> None:
    """Let the setting `miner.kind` be `name`, for the miner that `make` returns."""
    ADDED_MINERS.add(name, make)


def curves_of(
    miner: LoadedMiner, tracks: Sequence[DecodedTrack], heartbeat: Heartbeat = lambda: None
) -> list[Series]:
    """Run a miner on tracks, and return (sources, hops) for each, with exactly the track's hops."""
    found = miner.curves(tracks, heartbeat)
    return [fitted(curves, track) for track, curves in zip(tracks, found, strict=True)]


def fitted(curves: Series, track: DecodedTrack) -> Series:
    """Pad or trim curves to the track's hops, since rounding at two rates can differ by one."""
    if abs(curves.shape[-1] - len(track.power)) > 1:
        raise UsageError(
            f"The miner gave curves of {curves.shape} for a track of {len(track.power)} hops."
        )
    padded = np.concatenate([curves, curves[..., -1:]], axis=-1)
    return padded[..., : len(track.power)].astype(np.float32)
