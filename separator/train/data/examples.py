"""What a training example is made of before any audio is read, and its random streams."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from datasets_catalog.base.units import Audio, Seconds
from datasets_catalog.labelled.crops import AUDIBLE_POWER


class Recording(Protocol):
    """Stems that were played together: a labelled song's, a teacher's, or an excerpt as one."""

    @property
    def n_samples(self) -> int: ...

    def crop(self, stems: Sequence[int], start: int, n_samples: int) -> list[Audio]:
        """Read (channels, n_samples) of each of these stems. Past the end they are zero."""


class SongOfStems(Recording, Protocol):
    """A recording with named stems and their loudness: a labelled song, or a teacher's track."""

    @property
    def name(self) -> str: ...

    @property
    def source_names(self) -> tuple[str, ...]: ...

    @property
    def loudness(self) -> ArrayLike:
        """The mean square of each stem in each whole second, as (stems, seconds)."""

    def sources(self) -> Audio:
        """Read the whole song as (stems, channels, samples), to validate on."""


@dataclass(frozen=True)
class Target:
    """Audio in the mixture, which the sum of some of the model's estimates should match."""

    recording: Recording
    start_s: Seconds
    stems: tuple[int, ...]
    """The recording's stems that sum to it."""
    sources: tuple[int, ...]
    """The model's sources that it holds: several, where it is known only as a sum."""
    gain: float = 1.0
    """0 mutes it."""
    taught: bool = False
    """Whether it is a teacher's estimate."""


@dataclass(frozen=True)
class Example:
    """The targets whose sum is one training mixture."""

    targets: Sequence[Target]
    """A source that is in none is silent."""
    intact: bool = False
    """Augment all targets alike, so that a teacher's errors still cancel in their sum."""

    def groups(self, n_sources: int) -> list[int]:
        """List, for each source, the row of a batch that holds it: its target's first source."""
        rows = {source: target.sources[0] for target in self.targets for source in target.sources}
        return [rows.get(source, source) for source in range(n_sources)]


def song_level(song: SongOfStems) -> float:
    """Give the root mean square of a song's sources together."""
    return float(np.sqrt(max(np.asarray(song.loudness).sum(axis=0).mean(), AUDIBLE_POWER)))


class Stream(IntEnum):
    """The kinds of random draw. With a stream each, a run and its control see the same examples."""

    BATCH = 1
    AUGMENTATION = 2
    REMIX_STEP = 3
    REMIX_EXAMPLE = 4
    SOURCES = 5
    PSEUDO_STEMS = 6
    MUTING = 7

    def rng(self, seed: int, step: int, example: int = 0) -> np.random.Generator:
        """Make the generator of this kind of draw, which depends on its arguments alone."""
        return np.random.default_rng([seed, self.value, step, example])
