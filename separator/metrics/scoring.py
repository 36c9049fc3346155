"""Score one track, with tacet's own BSSEval or with museval."""

from collections.abc import Sequence
from types import ModuleType
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.units import SAMPLE_RATE
from separator.metrics import bsseval
from separator.metrics.scores import FRAME_METRICS, TrackScores


def score_track(
    references: NDArray,
    estimates: NDArray,
    sources: Sequence[str],
    *,
    metrics: Literal["sdr", "all"] = "sdr",
    engine: Literal["torch", "museval"] = "torch",
    sample_rate: int = SAMPLE_RATE,
) -> TrackScores:
    """Score (sources, channels, samples) with BSSEval v4.

    A source whose reference or estimate is all zeros is NaN, and the others are scored without it.
    """
    if metrics not in ("sdr", "all") or engine not in ("torch", "museval"):
        raise UsageError(
            f"The metrics are sdr or all, and the engine torch or museval: not {metrics}, {engine}."
        )
    references, estimates = np.asarray(references), np.asarray(estimates)
    if (
        references.ndim != 3
        or references.shape != estimates.shape
        or len(sources) != len(estimates)
    ):
        raise ValueError(
            f"References and estimates must have one shape, ({len(sources)}, channels, samples), "
            f"not {references.shape} and {estimates.shape}."
        )
    if engine == "museval":
        found = _museval_metrics(references, estimates, sample_rate)
    elif metrics == "all":
        found = bsseval.framewise_metrics(references, estimates, sample_rate)
    else:
        found = {"SDR": bsseval.framewise_sdr(references, estimates, sample_rate)}
    table = np.full((len(sources), len(FRAME_METRICS), found["SDR"].shape[-1]), np.nan)
    for index, name in enumerate(FRAME_METRICS if metrics == "all" else ["SDR"]):
        table[:, index] = np.where(np.isfinite(found[name]), found[name], np.nan)
    frames = [dict(zip(FRAME_METRICS, rows, strict=True)) for rows in table]
    mdx_sdr = bsseval.whole_song_sdr(references, estimates).tolist()
    return TrackScores(
        dict(zip(sources, frames, strict=True)), dict(zip(sources, mdx_sdr, strict=True))
    )


def import_museval() -> ModuleType:
    """Import museval, or say what it needs."""
    try:
        import museval
    except (ImportError, RuntimeError) as error:  # The latter, if it finds no ffmpeg.
        raise UsageError(
            "The museval engine needs `pip install museval`, and ffmpeg and "
            "ffprobe on PATH. The torch engine needs neither."
        ) from error
    return museval


def _museval_metrics(references: NDArray, estimates: NDArray, rate: int) -> dict[str, NDArray]:
    """Compute each metric as (sources, frames) with museval, leaving all-zero stems as NaN."""
    museval = import_museval()
    n_frames = bsseval.count_frames(references.shape[-1], rate)
    scores = np.full((len(FRAME_METRICS), len(references), n_frames), np.nan)
    if scored := bsseval.scored_sources(references, estimates):
        pair = (signals[scored].transpose(0, 2, 1) for signals in (references, estimates))
        try:
            scores[:, scored] = museval.evaluate(*pair, win=rate, hop=rate)
        except AttributeError as error:  # Its handler for this case names what NumPy 2 removed.
            if not isinstance(error.__context__, np.linalg.LinAlgError):
                raise
            raise DataError(
                "museval cannot solve for these references, as two of their channels are the "
                "same: use the torch engine."
            ) from error
    return dict(zip(FRAME_METRICS, scores, strict=True))
