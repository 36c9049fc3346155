"""Check that a labelled song's stems add up to its mixture, and find the one at fault."""

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.files import printable
from datasets_catalog.base.units import Audio
from datasets_catalog.labelled.songs import Song

_LARGEST_MISS_DB = -8.0
"""Streams that were coded apart, at 96 kbit/s, miss their mixture by about -14 dB."""
_LEAST_MISS = 1e-6
_HEARD_SHARE = 0.003  # -25 dB
_BLOCK_SAMPLES = 1 << 18


def mixture_fault(song: Song, stems: Audio, mixture: Audio) -> str | None:
    """Say in a sentence how the stems miss their mixture, unless only its gain differs."""
    gram = _products(stems, mixture)
    total, shared, energy = gram[:-1, :-1].sum(), gram[:-1, -1].sum(), gram[-1, -1]
    if not (energy and total):
        return None
    missed = max(_LEAST_MISS, (total - 2 * shared + energy) / energy)
    missed_at_best_gain = max(_LEAST_MISS, 1 - shared**2 / (total * energy))
    said = f"The stems of {song.name} miss its mixture by {10 * np.log10(missed):.1f} dB"
    if found := _holder_of_others(gram, missed_at_best_gain):
        names = list(song.parts)
        holder, held = names[found[0]], " and ".join(names[index] for index in found[1])
        parts = song.parts[holder]
        is_file = len(parts) == 1 and parts[0].stream is None
        culprit = printable(parts[0].path) if is_file else f"its {holder}"
        return f"{said}: {culprit} seems to hold {held} too. Mend it, or leave the song out."
    if 10 * np.log10(missed_at_best_gain) > _LARGEST_MISS_DB:
        return f"{said}: check that none is missing, late, or held by another too."
    return None


def _products(stems: Audio, mixture: Audio) -> NDArray[np.float64]:
    """Compute the Gram matrix of the stems and the mixture, which comes last."""
    gram, n_samples = np.zeros((len(stems) + 1,) * 2), min(stems.shape[-1], mixture.shape[-1])
    for start in range(0, n_samples, _BLOCK_SAMPLES):
        span = slice(start, min(n_samples, start + _BLOCK_SAMPLES))
        rows = np.concatenate([stems[..., span], mixture[None, :, span]]).reshape(len(gram), -1)
        gram += rows @ rows.T
    return gram


def _holder_of_others(gram: NDArray[np.float64], missed: float) -> tuple[int, list[int]] | None:
    """Find a stem that also contains other stems, and those, if that is why the sum is off.

    A stem that another holds too is not needed to make the mixture, so its best gain is near 0.
    """
    energies = gram.diagonal()[:-1]
    heard = np.flatnonzero(energies > _HEARD_SHARE * energies.max())
    among, with_mixture = gram[np.ix_(heard, heard)], gram[heard, -1]
    gains = np.linalg.lstsq(among, with_mixture, rcond=1e-6)[0]
    is_needless = gains < 0.5 * gains.max()
    if not is_needless.any() or 1 - gains @ with_mixture / gram[-1, -1] >= 0.8 * missed:
        return None
    # How much of each needless stem lies in each needed one.
    shares = (among / among.diagonal())[:, is_needless] * ~is_needless[:, None]
    holder = shares.mean(axis=1).argmax()
    held = heard[is_needless][shares[holder] > 0.5].tolist()
    return (int(heard[holder]), held) if held else None
