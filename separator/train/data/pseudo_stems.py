"""Learn from a teacher's estimates of a collection, remixed with the labelled stems."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.units import Seconds
from datasets_catalog.labelled.crops import AUDIBLE_DB, AUDIBLE_POWER
from datasets_catalog.labelled.sources import REST_SOURCES, matching_sources
from separator.settings import SeparatorSettings
from separator.train.data.examples import Example, SongOfStems, Target, song_level

_INTACT_CHANCE = 0.1  # that an example is a stretch of the collection as it is, not remixed
_SOURCE_CHANCE = 0.9  # that, in the others, a source comes from the teacher
_SUM_CHANCE = 0.25  # the same for sources that the teacher gives only as a sum

_Song = TypeVar("_Song", bound=SongOfStems, covariant=True)
Group = tuple[tuple[int, ...], tuple[int, ...]]
"""Stems of the teacher, and the sources of the student that have the same sum."""


@dataclass(frozen=True)
class PseudoSong(Generic[_Song]):
    """A track whose sources are the teacher's, and whose stems are its estimates."""

    song: _Song
    confidence: ArrayLike
    """From 0 to 1, for each whole second. Nothing is drawn from a second with NaN."""


def source_groups(teacher: Sequence[str], student: Sequence[str]) -> list[Group]:
    """Match sources by name. Those that the teacher does not tell apart form one last group."""
    found = matching_sources(teacher, student)
    if len(found) < len(student):  # then the teacher's rest holds more than the student's
        found = {source: stems for source, stems in found.items() if source not in REST_SOURCES}
    groups: list[Group] = [(stems, (student.index(name),)) for name, stems in found.items()]
    taken = {stem for stems in found.values() for stem in stems}
    stems = tuple(index for index in range(len(teacher)) if index not in taken)
    sources = tuple(index for index, name in enumerate(student) if name not in found)
    if not found or (sources and not stems):
        raise UsageError(
            f"A teacher of {', '.join(teacher)} cannot teach {', '.join(student)}: it needs one "
            "of those sources by name, and a stem for the rest of the mixture."
        )
    return [*groups, (stems, sources)] if sources else groups


class PseudoStems:
    """Draws a teacher's estimates into examples, in proportion to its confidence in them.

    An example reads up to `span_s` of a song, at the RMS `level` or else the songs' median.
    """

    def __init__(
        self,
        songs: Sequence[PseudoSong],
        sources: Sequence[str],
        settings: SeparatorSettings,
        span_s: Seconds,
        level: float | None,
    ) -> None:
        """Find each song's gain to `level`, and weigh each second as an example's start."""
        self._songs = [pseudo.song for pseudo in songs]
        levels = np.array([song_level(song) for song in self._songs])
        self._gains = ((level or np.median(levels)) / levels).tolist()
        self._groups = source_groups(self._songs[0].source_names, sources)
        n_seconds = math.ceil(span_s) + 1  # a start lies anywhere in its second
        weights = [_start_weights(pseudo, settings, n_seconds) for pseudo in songs]
        self._ends = np.cumsum([len(own) for own in weights])
        anywhere = np.concatenate(weights)
        if not anywhere.any():
            raise DataError(
                f"No labelled track has {n_seconds} s on end that the teacher is at all sure of: "
                "lower separator.extract_s, or label more."
            )
        self._anywhere, self._audible = np.cumsum(anywhere), {}
        for stems, _ in self._groups:
            heard = anywhere * np.concatenate([_heard(s, stems, n_seconds) for s in self._songs])
            self._audible[stems] = np.cumsum(heard) if heard.any() else self._anywhere

    def example(self, labelled: Example | None, rng: np.random.Generator) -> Example:
        """Replace some of the targets of `labelled` by the teacher's; without it, draw them all."""
        if rng.random() < _INTACT_CHANCE:
            # Each group in turn is sure to be heard, though the collection may seldom have it.
            stems = self._groups[rng.integers(len(self._groups))][0]
            first = self._draw(self._audible[stems], self._groups[0], rng)
            whole = [replace(first, stems=own, sources=sources) for own, sources in self._groups]
            return Example(whole, intact=True)
        targets = []
        for stems, sources in self._groups:
            chance = _SOURCE_CHANCE if len(sources) == 1 else _SUM_CHANCE
            if labelled is None or rng.random() < chance:
                targets.append(self._draw(self._audible[stems], (stems, sources), rng))
            else:
                targets += [target for target in labelled.targets if target.sources[0] in sources]
        return Example(targets)

    def _draw(
        self, cumulative: NDArray[np.float64], group: Group, rng: np.random.Generator
    ) -> Target:
        """Draw a target for `group`, from a second that is chosen by these cumulative weights."""
        place = np.searchsorted(cumulative, rng.random() * cumulative[-1], "right")
        song = int(np.searchsorted(self._ends, place, "right"))
        second = place - (self._ends[song - 1] if song else 0)
        start_s = float(second + rng.random())
        return Target(self._songs[song], start_s, *group, self._gains[song], taught=True)


def _windows(values: NDArray[np.float64], n_seconds: int, fill: float) -> NDArray[np.float64]:
    """Give, for each second, its value and those that follow, with `fill` past the end."""
    return sliding_window_view(np.concatenate([values, np.full(n_seconds - 1, fill)]), n_seconds)


def _start_weights(
    pseudo: PseudoSong, settings: SeparatorSettings, n_seconds: int
) -> NDArray[np.float64]:
    """Weigh each second of a song as an example's start, by the least confidence from it on."""
    confidence = np.full(np.shape(pseudo.song.loudness)[1], np.nan)
    known = np.asarray(pseudo.confidence)[: len(confidence)]
    confidence[: len(known)] = known
    least = _windows(confidence, n_seconds, np.nan).min(axis=1)
    usable = ~np.isnan(least)
    weights = np.where(usable, least, 0)
    return np.asarray(weights * float(max(1, usable.sum())) ** (settings.length_exponent - 1))


def _heard(song: SongOfStems, stems: Sequence[int], n_seconds: int) -> NDArray[np.bool_]:
    """Say, for each second, whether these stems are heard in most of the seconds from it on."""
    power = np.asarray(song.loudness)
    least = np.maximum(power.sum(axis=0) * 10 ** (AUDIBLE_DB / 10), AUDIBLE_POWER)
    heard = (power[list(stems)].sum(axis=0) > least).astype(float)
    return np.asarray(_windows(heard, n_seconds, 0).mean(axis=1) > 0.5)
