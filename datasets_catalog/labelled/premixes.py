"""Recognise by their sound the files of a song that are sums of its other files."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.units import Audio

File = TypeVar("File")
Matrix = NDArray[np.float64]

LEFT_OUT = "%s is left out: by its sound it is %s."
"""The warning for a file that `find_repeats` gives, with its reason."""
_DECIMATION = 32
_MAX_UNEXPLAINED = 0.05
"""The share of a premix's energy that a lossy codec or a limiter may have changed."""
_NEGLIGIBLE = 1e-5
_BETTER_THAN_ONE_FILE = 4
_BLOCK_VALUES = 1 << 14


def sketch(stereo: Audio) -> Audio:
    """Reduce (2, samples) to a short signal, so that the sketch of a sum is the sum of theirs.

    It keeps the hundreds of hertz, which codecs change least and the bass does not rule. The
    channels have unequal weights, so that an inverted one cancels nothing.
    """
    n_samples = stereo.shape[-1] // _DECIMATION * _DECIMATION
    left, right = stereo[:, :n_samples].reshape(2, -1, _DECIMATION) @ np.ones(_DECIMATION, "f")
    return np.diff(left + right / 2)


def find_repeats(sketches: Mapping[File, Audio], doubtful: Collection[File]) -> dict[File, str]:
    """Find the files that add nothing to the rest, each with the reason.

    A `doubtful` file goes if it is a sum of others, at any gains. If another file is a sum of
    doubtful ones, as `drums` is of `kick` and `snare`, they go and it stays.
    """
    files = [file for file, values in sketches.items() if values.any()]
    if len(files) < 2:
        return {}
    vectors = _unit_vectors([sketches[file] for file in files])
    trusted = {index for index, file in enumerate(files) if file not in doubtful}
    left = set(range(len(files)))
    repeats: dict[int, str] = {}
    while sums := [found for i in sorted(left) if (found := _as_sum(vectors, i, left, trusted))]:
        _, premix, terms = min(sums)
        if premix in trusted and trusted.isdisjoint(terms):
            repeats |= dict.fromkeys(terms, "already part of another file")
        else:
            repeats[premix] = "a mix of other files"
        left -= repeats.keys()
    return {files[index]: reason for index, reason in repeats.items()}


def _unit_vectors(sketches: Sequence[Audio]) -> Matrix:
    """Make a short column for each sketch, at the same angles to each other as they are."""
    gram = np.zeros((len(sketches), len(sketches)))
    for start in range(0, max(map(len, sketches)), _BLOCK_VALUES):
        block = np.zeros((len(sketches), _BLOCK_VALUES))
        for row, values in zip(block, sketches, strict=True):
            piece = values[start : start + _BLOCK_VALUES]
            row[: len(piece)] = piece
        gram += block @ block.T
    norms = np.sqrt(gram.diagonal())
    energies, axes = np.linalg.eigh(np.nan_to_num(gram / np.outer(norms, norms)))
    return np.sqrt(energies.clip(min=0))[:, None] * axes.T


def _as_sum(
    vectors: Matrix, index: int, among: set[int], trusted: set[int]
) -> tuple[float, int, list[int]] | None:
    """Fit column `index` as a sum of others; give the unexplained share, `index` and the terms.

    Gains are positive, or else any stem would be a premix less the other stems. One near copy
    explains nothing: two microphones on one amplifier are both part of a song.
    """
    from scipy.optimize import nnls

    target, others = vectors[:, index], sorted(among - {index})
    # Only beside trusted stems is it clear which of them all was inverted.
    signs = (1, -1) if trusted and index not in trusted else (1,)
    while others:
        fits = (nnls(vectors[:, others], sign * target, maxiter=50 * len(among)) for sign in signs)
        gains, distance = min(fits, key=lambda fit: fit[1])
        if (unexplained := distance**2) > _MAX_UNEXPLAINED:
            return None
        shares = np.square(target @ vectors[:, others])
        nearest = others[shares.argmax()]
        if 1 - shares.max() > _BETTER_THAN_ONE_FILE * unexplained + _NEGLIGIBLE:
            least = max(_NEGLIGIBLE, unexplained / 10)
            return unexplained, index, np.array(others)[gains**2 > least].tolist()
        if nearest in trusted and index not in trusted:
            return unexplained, index, [nearest]
        others.remove(nearest)
    return None
