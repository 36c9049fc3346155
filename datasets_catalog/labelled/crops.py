"""Choose crops of labelled songs, for training."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.units import SAMPLE_RATE, Decibels, Seconds
from datasets_catalog.labelled.song_cache import CachedSong

Crop = tuple[CachedSong, Seconds]
"""A song, and a start in it."""

AUDIBLE_DB: Decibels = -20.0
"""Quieter than this relative to its mixture, a source is almost silent (the paper, 4.1)."""
AUDIBLE_POWER = 1e-6  # -60 dB of full scale


def crop_counts(n_samples: Sequence[int], length_s: Seconds, stride_s: Seconds) -> NDArray[np.int_]:
    """Count the crops in songs of these lengths. One that is too short still gives a crop."""
    spare_s = np.maximum(0, np.array(n_samples) / SAMPLE_RATE - length_s)
    return np.asarray((spare_s / stride_s).astype(int) + 1)


@lru_cache(maxsize=4)
def _epoch_order(seed: int, epoch: int, n_crops: int) -> NDArray[np.int_]:
    """Shuffle the crops' indices for one epoch, in the same way on every rank."""
    return np.random.default_rng([seed, epoch]).permutation(n_crops)


class CropSampler:
    """An epoch of crops: every stretch of `length_s` that starts at a multiple of `stride_s`.

    A song's share of the epoch grows as its length to the power `length_exponent`. At 1 each
    crop comes once; at 0 a short song is heard as often as a long one.
    """

    def __init__(
        self,
        songs: Sequence[CachedSong],
        length_s: Seconds,
        stride_s: Seconds,
        length_exponent: float = 1.0,
    ) -> None:
        """List an epoch's crops. A song's share goes with its length to `length_exponent`."""
        self._songs, self._stride_s, self._length_s = songs, stride_s, length_s
        counts = crop_counts([song.n_samples for song in songs], length_s, stride_s)
        weights = counts.astype(float) ** length_exponent
        shares = np.maximum(1, np.rint(weights * counts.sum() / weights.sum())).astype(int)
        self._song = np.repeat(np.arange(len(songs)), shares)
        slots = [np.arange(n) * count // n for n, count in zip(shares, counts, strict=True)]
        self._slot = np.concatenate(slots)
        self._audible = [self._find_audible(i) for i in range(len(songs[0].loudness))]

    def __len__(self) -> int:
        return len(self._song)

    def __getitem__(self, index: int) -> Crop:
        """Give the song of the crop with this index, and the crop's start in seconds."""
        return self._songs[self._song[index]], float(self._slot[index] * self._stride_s)

    def batch(self, step: int, batch_size: int, seed: int) -> list[Crop]:
        """Give the crops of one training step. Each epoch is a new shuffle of them all."""
        epochs, positions = np.divmod(step * batch_size + np.arange(batch_size), len(self))
        places = zip(epochs.tolist(), positions, strict=True)
        return [self[_epoch_order(seed, epoch, len(self))[i]] for epoch, i in places]

    def has_audible(self, source: int) -> bool:
        """Tell whether the source with this index is heard in any crop."""
        return len(self._audible[source]) > 0

    def draw(self, rng: np.random.Generator, audible: int | None = None) -> Crop:
        """Draw a random crop: one in which the source `audible` is heard, if there is any."""
        if audible is None or not self.has_audible(audible):
            return self[rng.integers(len(self)).item()]
        return self[rng.choice(self._audible[audible])]

    def _find_audible(self, source: int) -> NDArray[np.intp]:
        """Find the crops in which the source is heard in at least half of the seconds."""
        heard = np.zeros(len(self), bool)
        for number, song in enumerate(self._songs):
            power = np.array(song.loudness)
            least = np.maximum(power.sum(axis=0) * 10 ** (AUDIBLE_DB / 10), AUDIBLE_POWER)
            total = np.concatenate([[0], np.cumsum(power[source] > least)])
            own = slice(*np.searchsorted(self._song, [number, number + 1]))
            start_s = self._slot[own] * self._stride_s
            first = np.minimum(start_s.astype(int), len(total) - 2)
            last = np.minimum(np.ceil(start_s + self._length_s).astype(int), len(total) - 1)
            heard[own] = total[last] - total[first] > (last - first) / 2
        return np.flatnonzero(heard)
