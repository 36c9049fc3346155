"""The scores of one track, and museval's JSON file for them."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import check_format, write_text
from datasets_catalog.base.units import Decibels

FORMAT_VERSION = 1
FRAME_METRICS = ("SDR", "ISR", "SIR", "SAR")
WHOLE_SONG_SDR = "MDX_SDR"
"""The whole-song SDR of the Music Demixing challenges."""
_MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)
_DECIMALS = 5


@dataclass(frozen=True)
class TrackScores:
    """One track's scores in dB. What is not computed, undefined or infinite is NaN."""

    frames: Mapping[str, Mapping[str, NDArray[np.float64]]]
    """By source, then by metric: one value per second."""
    mdx_sdr: Mapping[str, Decibels] = field(default_factory=dict)
    """By source: the whole-song SDR of the Music Demixing challenges."""
    lag_samples: Mapping[str, int] = field(default_factory=dict)
    """By source: how late its estimate was, if it was moved into line before it was scored."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources that were scored."""
        return tuple(self.frames)

    def median(self, metric: str = "SDR") -> dict[str, Decibels]:
        """Give each source's median over frames, or for "MDX_SDR" its one value."""
        if (name := check_metric(metric)) == WHOLE_SONG_SDR:
            return {source: self.mdx_sdr.get(source, math.nan) for source in self.frames}
        return {source: finite_median(metrics[name]) for source, metrics in self.frames.items()}


def check_metric(metric: str) -> str:
    """Give a metric's name as the files spell it, or raise if there is no such metric."""
    name, names = metric.upper().replace("-", "_"), (*FRAME_METRICS, WHOLE_SONG_SDR)
    if name not in names:
        raise UsageError(f"There is no metric {metric!r}: use one of {', '.join(names)}.")
    return name


def finite_median(values: Iterable[float]) -> float:
    """Give the median of the finite values, or NaN if there are none."""
    finite = [value for value in values if math.isfinite(value)]
    return float(np.median(finite)) if finite else math.nan


def write_scores(path: str | Path, scores: TrackScores) -> None:
    """Write museval's JSON. Its readers pass over the whole-song SDR and the lags."""
    targets = [{"name": name, "frames": _frame_records(m)} for name, m in scores.frames.items()]
    mdx_sdr = {source: round(value, _DECIMALS) for source, value in scores.mdx_sdr.items()}
    content = {"format_version": FORMAT_VERSION, WHOLE_SONG_SDR: mdx_sdr}
    content |= {"lag_samples": dict(scores.lag_samples), "targets": targets}
    write_text(Path(path), json.dumps(content, indent=2) + "\n")


def _frame_records(metrics: Mapping[str, NDArray[np.float64]]) -> list[dict[str, Any]]:
    """Lay one source's scores out as museval's list of frames."""
    rows = np.round([metrics[name] for name in FRAME_METRICS], _DECIMALS).astype(float).T.tolist()
    frames = (dict(zip(FRAME_METRICS, row, strict=True)) for row in rows)
    return [{"time": float(t), "duration": 1.0, "metrics": frame} for t, frame in enumerate(frames)]


def read_scores(path: str | Path) -> TrackScores:
    """Read a file that `write_scores` or museval wrote."""
    try:
        return parse_scores(Path(path).read_bytes(), Path(path))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {str(error.strerror).lower()}.") from error


def parse_scores(content: bytes, path: Path) -> TrackScores:
    """Parse the bytes of a file of scores. `path` is for messages."""
    try:
        record = json.loads(content)
        check_format(path, record.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
        frames = {
            str(target["name"]): {
                name: np.array([frame["metrics"].get(name) for frame in target["frames"]], float)
                for name in FRAME_METRICS
            }
            for target in record["targets"]
        }
        if any(row.ndim != 1 for metrics in frames.values() for row in metrics.values()):
            raise TypeError("a frame's metric is one number")
        mdx_sdr = {name: float(value) for name, value in record.get(WHOLE_SONG_SDR, {}).items()}
        lags = {name: int(lag) for name, lag in record.get("lag_samples", {}).items()}
    except _MALFORMED as error:
        raise DataError(f"{path} is damaged, or does not hold scores in museval's form.") from error
    return TrackScores(frames, mdx_sdr, lags)
