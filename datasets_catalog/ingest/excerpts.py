"""A track's rows of `runs` and `excerpts`, and the stretches of audio that they need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from datasets_catalog.audio.volume import HOP_S, Series, level_db
from datasets_catalog.base.units import SAMPLE_RATE, Seconds, to_samples
from datasets_catalog.catalog.activity import Activity, window_level_db
from datasets_catalog.catalog.mined_audio import stretch_path
from datasets_catalog.catalog.tables import EXCERPTS, RUNS
from datasets_catalog.catalog.tracks import Track
from datasets_catalog.ingest.silent_runs import silent_runs

_HOP = HOP_S * SAMPLE_RATE  # 2822.4 samples


@dataclass(frozen=True)
class MiningCriteria:
    """The thresholds and lengths that turn a track's curves into the paper's sets D_i."""

    thresholds: Mapping[str, float]
    excerpt_s: Seconds
    stride_s: Seconds


@dataclass(frozen=True)
class Stretch:
    """Samples `start` to `stop` of a track at 44.1 kHz, which are stored as one file."""

    track_id: str
    start: int
    stop: int
    gain: float
    """Below 1 if the original passes full scale here, which FLAC cannot."""

    @property
    def path(self) -> str:
        """Where its file lies, relative to the workspace."""
        return stretch_path(self.track_id, self.start, self.stop - self.start)


class MinedTrack:
    """One track's silent runs of each source, and the stretches that hold them."""

    def __init__(self, activity: Activity, criteria: MiningCriteria, miner: str) -> None:
        """Find each source's silent runs in the track's curves, and join them into stretches."""
        self._activity, self._criteria, self._miner = activity, criteria, miner
        self._power = 10 ** (activity.level_db.astype(float) / 10)
        self._mixture_db = window_level_db(activity.level_db)
        self._runs = {source: self._find_runs(source) for source in criteria.thresholds}
        self.stretches = self._merge_runs()

    def _find_runs(self, source: str) -> list[tuple[int, int]]:
        """Return the source's silent runs as (start, stop) in samples."""
        activity, criteria = self._activity, self._criteria
        if activity.overlaps:
            return []
        windows = silent_runs(
            activity.probabilities[source],
            self._mixture_db,
            criteria.thresholds[source],
            criteria.excerpt_s,
        )
        spans = [(int(a * _HOP), min(math.ceil(b * _HOP), activity.n_samples)) for a, b in windows]
        return [(a, b) for a, b in spans if b - a >= to_samples(criteria.excerpt_s)]

    def _merge_runs(self) -> list[Stretch]:
        """Join overlapping runs into stretches, so that sources that rest at once share a file."""
        spans: list[list[int]] = []
        for start, stop in sorted(run for runs in self._runs.values() for run in runs):
            if spans and start <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], stop)
            else:
                spans.append([start, stop])
        peaks = (self._activity.peak[int(a / _HOP) : math.ceil(b / _HOP)].max() for a, b in spans)
        each = zip(spans, peaks, strict=True)
        return [Stretch(self._activity.track_id, a, b, 1 / float(peak)) for (a, b), peak in each]

    def rows(self, source: str, track: Track) -> tuple[pa.Table, pa.Table] | None:
        """Return the source's rows of `runs` and of `excerpts`, if it has any."""
        if not (runs := self._runs[source]):
            return None
        length, stride = to_samples(self._criteria.excerpt_s), to_samples(self._criteria.stride_s)
        by_run = [np.arange(start, stop - length + 1, stride) for start, stop in runs]
        firsts = np.concatenate(by_run)
        # One table holds the runs and then the excerpts, since each costs more than its rows do.
        numbers = np.arange(len(runs))
        run = np.concatenate([numbers, numbers.repeat([len(starts) for starts in by_run])])
        start, stop = np.concatenate([runs, np.stack([firsts, firsts + length], axis=1)]).T
        stretch_starts = np.array([stretch.start for stretch in self.stretches])
        stretch = np.searchsorted(stretch_starts, start, "right") - 1
        # The windows centred within each span, allowing for its rounding to whole samples.
        centres = np.ceil((start - 1) / _HOP), np.floor((stop + 1) / _HOP) + 1
        probability = self._activity.probabilities[source].astype(float)
        power = _means(self._power, np.floor(start / _HOP), np.ceil(stop / _HOP))
        prefix = f"{track.track_id}-{source}"
        constants = {
            "source": source,
            "collection": track.collection,
            "track_id": track.track_id,
            "path": track.path,
            "detector_id": self._activity.detector_id,
            "miner": self._miner,
        }
        columns = {
            **{name: pa.repeat(_text(value), len(run)) for name, value in constants.items()},
            "start_s": start / SAMPLE_RATE,
            "duration_s": (stop - start) / SAMPLE_RATE,
            "p_min": _over_spans(np.minimum, probability, *centres),
            "p_mean": _means(probability, *centres),
            "threshold": np.full(len(run), self._criteria.thresholds[source], float),
            "level_db": level_db(power),
            "audio_path": _texts([s.path for s in self.stretches]).take(stretch),
            "audio_start": start - stretch_starts[stretch],
            "audio_gain": np.array([s.gain for s in self.stretches])[stretch],
            "run_id": _texts([f"{prefix}-{a}-{b - a}" for a, b in runs]).take(run),
            "excerpt_id": _texts([f"{prefix}-{a}-{length}" for a in start.tolist()]),
        }
        table = pa.table(columns, schema=EXCERPTS)
        return table[: len(runs)].select(RUNS.names), table[len(runs) :]


_text = partial(pa.scalar, type=pa.string())
_texts = partial(pa.array, type=pa.string())


def _over_spans(operation: np.ufunc, series: Series, starts: Series, stops: Series) -> Series:
    """Reduce each `series[start:stop]` with `operation`. The spans may overlap."""
    edges = np.stack([starts, stops], axis=1).clip(0, len(series)).astype(np.intp)
    return operation.reduceat(np.append(series, 0), edges.ravel())[::2]


def _means(series: Series, starts: Series, stops: Series) -> Series:
    """Average each `series[start:stop]`."""
    return _over_spans(np.add, series, starts, stops) / (np.minimum(stops, len(series)) - starts)
