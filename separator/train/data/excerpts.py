"""Draw mined excerpts for the remix step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from datasets_catalog.base.units import SAMPLE_RATE, Audio, Seconds, to_samples
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.labelled.songs import fit_length
from separator.settings import RemixSettings
from separator.train.data.examples import Recording

_READ = ["audio_path", "audio_start", "audio_gain", "duration_s"]


def draw_weights(excerpts: pd.DataFrame, settings: RemixSettings) -> NDArray[np.float64]:
    """Give the chance of drawing each row of one D_i. With the default settings all are alike."""
    weights = pd.Series(1.0, index=excerpts.index)
    if settings.track_cap_s:
        tracks = excerpts["track_id"]
        # Of each excerpt, count what lies before the next one starts.
        ordered = excerpts.sort_values("start_s")
        gaps = -ordered.groupby("track_id")["start_s"].diff(-1)
        distinct_s = np.fmin(gaps, ordered["duration_s"]).groupby(tracks).transform("sum")
        weights *= (settings.track_cap_s / distinct_s).clip(upper=1).reindex(excerpts.index)
    if settings.collections:
        shares = excerpts["collection"].map(settings.collections).astype(float).fillna(0)
        weights *= shares / weights.groupby(excerpts["collection"]).transform("sum")
    return (weights / weights.sum()).to_numpy()


@dataclass(frozen=True)
class Excerpt:
    """A row of `excerpts`, as a recording of one stem."""

    catalog: Catalog
    row: Mapping[str, Any]

    @property
    def n_samples(self) -> int:
        return to_samples(self.row["duration_s"])

    def crop(self, stems: Sequence[int], start: int, n_samples: int) -> list[Audio]:
        """Read part of the excerpt, with zeros past its end: what follows may hold its source."""
        audio = self.catalog.audio(self.row, start, min(n_samples, self.n_samples - start))
        return [fit_length(audio, n_samples)]


class Pool(Protocol):
    """Anything that the remix step can draw its excerpts from."""

    def draw(self, n_samples: int, rng: np.random.Generator) -> tuple[Recording, Seconds]:
        """Draw a recording, and a start in it that leaves `n_samples`."""


class ExcerptPool:
    """The mined excerpts in which one source is silent: the paper's D_i."""

    def __init__(self, catalog: Catalog, excerpts: pd.DataFrame, settings: RemixSettings) -> None:
        self._catalog, rows = catalog, excerpts.reset_index(drop=True)
        self._rows, self._cumulative = rows[_READ], np.cumsum(draw_weights(rows, settings))

    def draw(self, n_samples: int, rng: np.random.Generator) -> tuple[Excerpt, Seconds]:
        """Draw an excerpt, and a start in it that leaves `n_samples`."""
        index = np.searchsorted(self._cumulative, rng.random() * self._cumulative[-1], "right")
        excerpt = Excerpt(self._catalog, self._rows.iloc[index].to_dict())
        return excerpt, int(rng.integers(excerpt.n_samples - n_samples + 1)) / SAMPLE_RATE


def excerpt_pools(
    catalog: Catalog, excerpts: pd.DataFrame, settings: RemixSettings
) -> dict[str, ExcerptPool]:
    """Divide rows of the catalog into a pool for each silent source."""
    by_source = excerpts.groupby("source", observed=True)
    return {str(source): ExcerptPool(catalog, rows, settings) for source, rows in by_source}
