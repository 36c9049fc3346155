"""From probabilities to silent runs."""

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.audio.volume import HOP_S, QUIET_DB, Series
from datasets_catalog.base.units import Seconds


def stretches(mask: NDArray[np.bool_], min_length: float = 0) -> NDArray[np.intp]:
    """Find the maximal stretches of True, as rows of (first, past the last)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= min_length]


def silent_runs(
    probability: Series, mixture_db: Series, threshold: float, min_s: Seconds
) -> NDArray[np.intp]:
    """Find the maximal stretches of windows with P_i >= p_i, as rows of (first, last).

    A run lasts from the centre of its first window to the centre of its last, so the miner has
    passed a third of a second more on either side. Silence of the mixture itself ends a run.
    """
    accepted = (probability >= np.float64(threshold)) & (mixture_db >= QUIET_DB)
    return stretches(accepted, min_s / HOP_S + 1) - (0, 1)
