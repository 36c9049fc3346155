"""From a track's stored probabilities to its rows of the catalog, and the audio that they need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from datasets_catalog.activity import Activity
from datasets_catalog.collection import Track
from datasets_catalog.mined_audio import stretch_path
from datasets_catalog.tables import EXCERPTS, RUNS
from datasets_catalog.units import SAMPLE_RATE, Seconds, to_samples
from silence_detector.runs import silent_runs
from silence_detector.volume import HOP_S, level_db, window_power

_HOP = HOP_S * SAMPLE_RATE  # 2822.4 samples


@dataclass(frozen=True)
class Recipe:
    """All that turns probabilities into D_i."""

    thresholds: Mapping[str, float]
    excerpt_s: Seconds
    stride_s: Seconds


@dataclass(frozen=True)
class Stretch:
    """Samples `start` to `stop` of a track at 44.1 kHz, as one file."""

    track_id: str
    start: int
    stop: int
    gain: float
    """Below 1 if the original passes full scale here, which FLAC cannot."""

    @property
    def path(self) -> str:
        return stretch_path(self.track_id, self.start, self.stop - self.start)


class MinedTrack:
    """The runs of each source, in samples, and the stretches that hold them."""

    def __init__(self, activity: Activity, recipe: Recipe) -> None:
        self._activity, self._recipe = activity, recipe
        self._power = 10 ** (activity.level_db.astype(float) / 10)
        self._runs = {source: self._find_runs(source) for source in recipe.thresholds}
        self.stretches = self._merge_runs()

    def _find_runs(self, source: str) -> list[tuple[int, int]]:
        activity, recipe = self._activity, self._recipe
        if activity.overlaps:
            return []
        windows = silent_runs(
            activity.probabilities[source],
            level_db(window_power(self._power)),
            recipe.thresholds[source],
            recipe.excerpt_s,
        )
        spans = [(int(a * _HOP), min(math.ceil(b * _HOP), activity.n_samples)) for a, b in windows]
        return [(a, b) for a, b in spans if b - a >= to_samples(recipe.excerpt_s)]

    def _merge_runs(self) -> list[Stretch]:
        """Where several sources rest at once, their runs share one file."""
        spans: list[list[int]] = []
        for start, stop in sorted(run for runs in self._runs.values() for run in runs):
            if spans and start <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], stop)
            else:
                spans.append([start, stop])
        peak, track_id = self._activity.peak, self._activity.track_id
        return [Stretch(track_id, a, b, 1 / float(peak[_hops(a, b)].max())) for a, b in spans]

    def run_rows(self, source: str, track: Track) -> pa.Table:
        rows = [self._row(source, track, run, run) for run in self._runs[source]]
        return pa.Table.from_pylist(rows, RUNS)

    def excerpt_rows(self, source: str, track: Track) -> pa.Table:
        length, stride = to_samples(self._recipe.excerpt_s), to_samples(self._recipe.stride_s)
        rows = [
            self._row(source, track, run, (start, start + length))
            | {"excerpt_id": f"{track.track_id}-{source}-{start}-{length}"}
            for run in self._runs[source]
            for start in range(run[0], run[1] - length + 1, stride)
        ]
        return pa.Table.from_pylist(rows, EXCERPTS)

    def _row(
        self, source: str, track: Track, run: tuple[int, int], span: tuple[int, int]
    ) -> dict[str, object]:
        start, stop = span
        stretch = next(s for s in self.stretches if s.start <= start < s.stop)
        # The windows centred within the span, allowing for its rounding to whole samples.
        centres = slice(math.ceil((start - 1) / _HOP), int((stop + 1) / _HOP) + 1)
        probability = self._activity.probabilities[source][centres]
        return {
            "source": source,
            "collection": track.collection,
            "track_id": track.track_id,
            "path": track.path,
            "start_s": start / SAMPLE_RATE,
            "duration_s": (stop - start) / SAMPLE_RATE,
            "p_min": float(probability.min()),
            "p_mean": float(probability.mean(dtype=np.float64)),
            "threshold": self._recipe.thresholds[source],
            "level_db": 10 * math.log10(self._power[_hops(start, stop)].mean()),
            "detector_id": self._activity.detector_id,
            "audio_path": stretch.path,
            "audio_start": start - stretch.start,
            "audio_gain": stretch.gain,
            "run_id": f"{track.track_id}-{source}-{run[0]}-{run[1] - run[0]}",
        }


def _hops(start: int, stop: int) -> slice:
    """The hops that hold any of these samples."""
    return slice(int(start / _HOP), math.ceil(stop / _HOP))
