"""Judge whether one way of training beats another, when seeds and test songs are both a draw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from datasets_catalog.base.units import Decibels
from separator.metrics.summary import left_out

ALL = "all"
BETTER, WORSE, NO_DIFFERENCE, NOT_ENOUGH = "better", "worse", "no difference", "not enough evidence"
_LEAST_DB = 0.1


@dataclass(frozen=True)
class Gain:
    """The mean over seeds and songs of a difference in SDR, with its 95% interval."""

    gain_db: Decibels = math.nan
    low_db: Decibels = math.nan
    high_db: Decibels = math.nan
    """Both ends are NaN with one seed, or one song."""
    seeds: int = 0
    songs: int = 0

    @property
    def verdict(self) -> str:
        """Say "better", "worse", "no difference" or "not enough evidence"."""
        if math.isnan(self.low_db):
            return NOT_ENOUGH
        if abs(self.gain_db) < _LEAST_DB or self.low_db <= 0 <= self.high_db:
            return NO_DIFFERENCE
        return BETTER if self.gain_db > 0 else WORSE

    def __str__(self) -> str:
        if math.isnan(self.gain_db):
            return "-"
        if math.isnan(self.low_db):
            return f"{self.gain_db:+.2f} dB"
        return f"{self.gain_db:+.2f} dB ({self.low_db:+.2f} to {self.high_db:+.2f})"


def gain_over_seeds(differences: NDArray[np.floating]) -> Gain:
    """Estimate the gain from (seeds, songs) of SDR differences, without songs that have a NaN.

    Student's interval over the seeds' means and that over the songs' are added in quadrature. This
    counts the noise that they share twice, and so errs on the wide side; taking it out makes too
    many claims with two or three seeds.
    """
    values = differences[:, np.isfinite(differences).all(axis=0)]
    n_seeds, n_songs = values.shape
    mean = float(values.mean()) if values.size else math.nan
    if min(n_seeds, n_songs) < 2:
        return Gain(mean, seeds=n_seeds, songs=n_songs)
    from scipy.special import stdtrit  # every command imports this module

    means = values.mean(axis=1), values.mean(axis=0)
    reach = math.hypot(*(stdtrit(len(x) - 1, 0.975) * x.std(ddof=1) / len(x) ** 0.5 for x in means))
    return Gain(mean, mean - reach, mean + reach, n_seeds, n_songs)


def paired_gains(run: Sequence[pd.DataFrame], control: Sequence[pd.DataFrame]) -> dict[str, Gain]:
    """Estimate a run's gain for "all" and for each source, from each seed's `track_medians`."""
    sources = [source for source in run[0] if source in control[0]]
    songs = run[0].index
    tables = [(a - b).reindex(songs)[sources] for a, b in zip(run, control, strict=True)]
    # Extra test songs that have one source of four would make "all" a figure of that source.
    n_scored = tables[0].count(axis=1)
    has_enough = n_scored >= n_scored.max() / 2
    columns = {ALL: [table[has_enough].mean(axis=1) for table in tables]}
    columns |= {source: [table[source] for table in tables] for source in sources}
    return {name: gain_over_seeds(np.array(rows, float)) for name, rows in columns.items()}


Differences = Mapping[str, tuple[Any, Any]]
"""For each setting in which two runs differ, the value of each."""


@dataclass(frozen=True)
class Comparison:
    """The gain in SDR of one run or model over another."""

    run: str
    control: str | None
    """The run that it is compared with; None if that has not been trained."""
    gains: Mapping[str, Gain]
    """For "all" and for each source."""
    by_song: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    """The gain by song and source, over all seeds. NaN where any seed of either has no score."""
    differences: Differences = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        run: str,
        control: str | None,
        own: Mapping[int, pd.DataFrame],
        other: Mapping[int, pd.DataFrame],
        differences: Differences,
    ) -> "Comparison":
        """Compare two runs' scores by seed. Equal seeds are paired, or else all in turn."""
        shared = sorted(own.keys() & other.keys())
        seeds = zip(shared or sorted(own), shared or sorted(other), strict=False)
        if not (pairs := [(own[a], other[b]) for a, b in seeds]):
            return cls(run, control, {ALL: Gain()}, differences=differences)
        gains = paired_gains([a for a, _ in pairs], [b for _, b in pairs])
        mean: pd.DataFrame = sum(a - b for a, b in pairs) / len(pairs)
        return cls(run, control, gains, mean[[s for s in gains if s != ALL]], differences)

    @property
    def overall(self) -> Gain:
        """The gain in the mean of the sources."""
        return self.gains[ALL]

    def to_json(self) -> dict[str, Any]:
        """Give the comparison as `tacet compare --json` prints it."""

        def nan_as_none(values: Mapping[Any, Any]) -> dict[str, Any]:
            return {key: None if pd.isna(value) else value for key, value in values.items()}

        def figures(gain: Gain) -> dict[str, Any]:
            return {**nan_as_none(asdict(gain)), "verdict": gain.verdict}

        sources = {
            source: {**figures(self.gains[source]), "left_out": songs}
            for source, songs in left_out(self.by_song).items()
        }
        return {
            **figures(self.overall),
            "control": self.control,
            "sources": sources,
            "by_song": {
                song: nan_as_none(row) for song, row in self.by_song.to_dict("index").items()
            },
            "differences": {key: list(values) for key, values in self.differences.items()},
        }
