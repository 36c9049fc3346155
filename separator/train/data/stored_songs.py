"""Offer a catalog's pseudo-labelled tracks as songs to draw crops from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from datasets_catalog.base.progress import track
from datasets_catalog.base.units import SAMPLE_RATE, Audio
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.stored_stems import StoredStems
from datasets_catalog.labelled.songs import fit_length
from separator.train.data.pseudo_stems import PseudoSong

_VALIDATED_S = 600
"""Validation holds a song in memory, so of a longer track it takes the start."""


@dataclass(frozen=True)
class StoredSong:
    """One track's pseudo-stems as a `SongOfStems`. Crops are decoded as they are read."""

    name: str
    stored: StoredStems
    n_samples: int
    loudness: NDArray[np.float64]

    @property
    def source_names(self) -> tuple[str, ...]:
        return self.stored.sources

    def crop(self, stems: Sequence[int], start: int, n_samples: int) -> list[Audio]:
        """Decode (channels, n_samples) of each of the stems with these indices."""
        names = [self.source_names[stem] for stem in stems]
        audio = self.stored.read(start, min(n_samples, self.n_samples - start), names, exact=False)
        return [fit_length(audio[name], n_samples) for name in names]

    def sources(self) -> Audio:
        """Decode the first ten minutes of all stems, as (sources, channels, samples)."""
        n_samples = min(self.n_samples, _VALIDATED_S * SAMPLE_RATE)
        return np.stack(list(self.stored.read(0, n_samples).values()))

    def mixture(self) -> Audio:
        """Sum `sources` to (channels, samples)."""
        return np.asarray(self.sources().sum(axis=0))


def pseudo_songs(catalog: Catalog, segments: pd.DataFrame) -> dict[str, PseudoSong[StoredSong]]:
    """Open each track of `segments`, by its id. Examples come only from those segments."""
    rows = segments.drop_duplicates("segment_id")
    first, after = rows["start_s"], rows["start_s"] + rows["duration_s"]
    spans = np.column_stack([first.round(), after.round(), rows["confidence"]])
    paths, folders = rows["path"].to_numpy(), rows["stems_path"].to_numpy()
    tracks, songs = sorted(rows.groupby("track_id").indices.items()), {}
    for track_id, places in track(tracks, "Reading the tracks' levels"):
        stored = catalog.stored_stems(folders[places[0]])
        index, name = stored.index, f"{PurePath(paths[places[0]]).stem} ({track_id[:8]})"
        confidence = np.full(index.power.shape[1], np.nan)
        for start, stop, value in spans[places]:
            confidence[int(start) : int(stop)] = value
        song = StoredSong(name, stored, index.n_samples, index.power)
        songs[track_id] = PseudoSong(song, confidence)
    return songs
