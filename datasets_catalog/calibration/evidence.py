"""Run miners on songs whose sources are known, and keep their curves beside the truth."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xxhash
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import grey_opening

from datasets_catalog.audio.conditioning import audible
from datasets_catalog.audio.decoding import read_standard
from datasets_catalog.audio.volume import (
    HOP_S,
    HOP_SAMPLES,
    QUIET_DB,
    Series,
    hop_power,
    hop_starts,
    level_db,
    relative_volume,
    window_power,
)
from datasets_catalog.base.files import printable, replacing
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import SAMPLE_RATE, Audio, Seconds, to_samples
from datasets_catalog.calibration.bleed import own_share
from datasets_catalog.ingest.models import LoadedMiner, Miner, curves_of
from datasets_catalog.ingest.silent_runs import silent_runs
from datasets_catalog.ingest.thresholds import agreed_curve
from datasets_catalog.labelled.song_cache import CachedSong
from datasets_catalog.labelled.sources import REST_SOURCES
from datasets_catalog.labelled.weak_labels import WeakLabel
from datasets_catalog.unlabeled.track import DecodedTrack
from datasets_catalog.workers.pool import Heartbeat

_MUTED_S = 30
"""How much of a song is played with a stem muted. More would cost time, and add little."""
_PLAYS_SHARE = 0.01  # -20 dB


@dataclass(frozen=True)
class Evidence:
    """A miner's P_i for each window of one song, beside that source's true power in each hop."""

    song: str
    probability: Series
    source_power: Series
    mixture_power: Series
    weak: bool = False
    """The truth is only present or absent, so volumes are not measured."""

    @cached_property
    def volume_db(self) -> Series:
        """The source's true volume in each window, relative to the mixture; NaN if unknown."""
        return relative_volume(window_power(self.source_power), window_power(self.mixture_power))

    def runs(self, threshold: float, min_s: Seconds) -> NDArray[np.intp]:
        """Give the first and last window of each silent run that extraction would find."""
        mixture_db = level_db(window_power(self.mixture_power))
        return silent_runs(self.probability, mixture_db, threshold, min_s)

    def as_mined(self, min_s: Seconds) -> "Evidence":
        """Lower each window's P_i to the highest threshold at which it lies in a run of `min_s`."""
        is_sounding = level_db(window_power(self.mixture_power)) >= QUIET_DB
        length = math.ceil(min_s / HOP_S + 1)
        padded = np.pad(np.where(is_sounding, self.probability, 0), length)
        return replace(self, probability=grey_opening(padded, length)[length:-length])

    def every_excerpt(self, length_s: Seconds) -> tuple[Series, Series]:
        """Give the highest threshold that mines the excerpt from each hop, and its true volume.

        The volume is that of the hops in which the truth is known.
        """
        n_hops, is_known = round(length_s / HOP_S), ~np.isnan(self.source_power)
        if len(self.probability) <= n_hops:
            return np.empty(0), np.empty(0)
        source, mixture = (
            sliding_window_view(np.where(is_known, power, 0)[:-1], n_hops).mean(axis=1)
            for power in (self.source_power, self.mixture_power)
        )
        least = sliding_window_view(self.as_mined(length_s).probability, n_hops + 1).min(axis=1)
        return least, relative_volume(source, mixture)

    def excerpt_volumes(self, threshold: float, length_s: Seconds, stride_s: Seconds) -> Series:
        """Give the true relative volume of each excerpt that would be mined, where it is known."""
        length = length_s / HOP_S
        spans = [
            slice(round(start), round(start + length))
            for first, last in self.runs(threshold, length_s)
            for start in np.arange(first, last - length + 1e-6, stride_s / HOP_S)
        ]
        volumes = relative_volume(
            np.array([self.source_power[span].mean() for span in spans]),
            np.array([self.mixture_power[span].mean() for span in spans]),
        )
        return volumes[~np.isnan(volumes)]


_BySong = dict[Hashable, dict[tuple[str, str], Evidence]]
"""Evidence by song, and then by the miner's identity and the source."""


class EvidenceSet:
    """The evidence of several miners on the same songs and weakly labelled files."""

    def __init__(self, folder: Path, device: str = "auto") -> None:
        """Start with no evidence. `folder` caches the curves, so no miner hears a song twice."""
        self._folder, self._device = folder, device
        self._recorded: _BySong = defaultdict(dict)
        self._muted: _BySong = defaultdict(dict)

    def add(
        self, miner: Miner, songs: Sequence[CachedSong], labels: Sequence[WeakLabel], safe: bool
    ) -> None:
        """Record a miner's curves on songs and weak labels.

        For the `safe` rule, a stem's bleed does not count as its source, and each song is also
        heard with its stems muted in turn.
        """
        name, sources = miner.identity, miner.sources
        cached = _CachedMiner(miner, self._folder / name, self._device)
        for song in track(songs, "Listening to songs"):
            heard = song_evidence(cached, sources, song)
            for source, evidence in (_without_bleed(heard, song) if safe else heard).items():
                self._recorded[song.name, song.base][name, source] = evidence
            for source, evidence in _muted_evidence(cached, sources, song) if safe else ():
                self._muted[song.name, song.base][name, source] = evidence
        for source, evidence in _weak_label_evidence(cached, sources, labels):
            self._recorded[evidence.song][name, source] = evidence

    @property
    def names(self) -> list[str]:
        """The names of the songs and files that have a source which some miner knows."""
        return [next(iter(song.values())).song for song in self._recorded.values()]

    def agreed(
        self, source: str, miners: Sequence[str], offsets: Mapping[str, float]
    ) -> tuple[list[Evidence], list[Evidence]]:
        """Give a source's evidence from these miners' joint curve: as recorded, and muted."""

        def joined(songs: _BySong) -> Iterator[Evidence]:
            for song in songs.values():
                if all((miner, source) in song for miner in miners):
                    curves = {miner: song[miner, source].probability for miner in miners}
                    probability = agreed_curve(curves, offsets)
                    yield replace(song[miners[0], source], probability=probability)

        return list(joined(self._recorded)), list(joined(self._muted))


def song_evidence(
    miner: LoadedMiner, sources: Sequence[str], song: CachedSong
) -> dict[str, Evidence]:
    """Run a miner on a song, and give the evidence for each of its `sources` that the song has."""
    stems = audible(song.sources())
    curves, mixture_power = _curves_and_power(miner, stems.sum(axis=0))
    powers = dict(zip(song.song.parts, hop_power(stems, SAMPLE_RATE).mean(axis=1), strict=True))
    return {
        source: Evidence(song.name, curve, powers[source], mixture_power)
        for source, curve in zip(sources, curves, strict=True)
        if source in powers
    }


def _without_bleed(heard: Mapping[str, Evidence], song: CachedSong) -> dict[str, Evidence]:
    """Take out of each source's true power what its stem has picked up of the song's others."""
    names, n_samples = song.source_names, HOP_SAMPLES * len(hop_starts(song.n_samples, SAMPLE_RATE))
    shares = own_share(np.stack([song.analysis_source(i, 0, n_samples) for i in range(len(names))]))
    return {
        source: replace(found, source_power=found.source_power * shares[names.index(source)])
        for source, found in heard.items()
    }


def _muted_evidence(
    miner: LoadedMiner, sources: Sequence[str], song: CachedSong
) -> Iterator[tuple[str, Evidence]]:
    """Yield each source's evidence with its stem taken out of the passage where it plays most."""
    parts, loudness = list(song.song.parts), np.array(song.loudness)
    length_s = min(_MUTED_S, loudness.shape[1])
    for row, source in enumerate(sources):
        if source in REST_SOURCES or source not in parts or len(parts) < 2:
            continue
        index = parts.index(source)
        plays = loudness[index] > _PLAYS_SHARE * loudness.sum(axis=0)
        if not plays.any():  # the song itself is that evidence
            continue
        start = to_samples(int(np.convolve(plays, np.ones(length_s), "valid").argmax()))
        span = start, min(to_samples(length_s), song.n_samples - start)
        others = np.sum([song.source(i, *span) for i in range(len(parts)) if i != index], axis=0)
        curves, power = _curves_and_power(miner, others)
        yield source, Evidence(song.name, curves[row], np.zeros_like(power), power)


def _weak_label_evidence(
    miner: LoadedMiner, sources: Sequence[str], labels: Sequence[WeakLabel]
) -> Iterator[tuple[str, Evidence]]:
    """Yield the evidence for each source in each labelled file.

    A source marked present is given all the mixture's power, and one marked absent none. Where
    nothing is marked, its power is unknown and the windows count for nothing.
    """
    by_file: dict[Path, list[WeakLabel]] = defaultdict(list)
    for label in labels:
        if label.source in sources:
            by_file[label.audio].append(label)
    for path in track(list(by_file), "Listening to labelled files"):
        curves, mixture_power = _curves_and_power(miner, read_standard(path))
        powers = {source: np.full_like(mixture_power, np.nan) for source in sources}
        for label in sorted(by_file[path], key=lambda label: label.present):
            hops = slice(round(label.start_s / HOP_S), round(label.end_s / HOP_S))
            powers[label.source][hops] = mixture_power[hops] * label.present
        for source, curve in zip(sources, curves, strict=True):
            yield source, Evidence(printable(path), curve, powers[source], mixture_power, weak=True)


def _curves_and_power(miner: LoadedMiner, mixture: Audio) -> tuple[Series, Series]:
    """Compute the miner's curves and the mixture's power in each hop, just as extraction does."""
    with closing(DecodedTrack()) as decoded:
        decoded.fill([mixture])
        [curves] = curves_of(miner, [decoded])
        return curves, decoded.power


@dataclass
class _CachedMiner:
    """A miner whose curves are cached in `folder`, and whose model loads only for new audio."""

    miner: Miner
    folder: Path
    device: str
    _loaded: LoadedMiner | None = None

    def curves(self, tracks: Sequence[DecodedTrack], heartbeat: Heartbeat) -> list[Series]:
        """Give the curves of the one track in `tracks`, from the cache if its audio is there."""
        [audio] = tracks
        name = xxhash.xxh3_128_hexdigest(audio.power.tobytes() + audio.peak.tobytes())
        try:
            return [np.load(path := self.folder / f"{name}.npy")]
        except (OSError, ValueError, EOFError):
            self._loaded = self._loaded or self.miner.load(self.device)
        [curves] = self._loaded.curves(tracks, heartbeat)
        if np.isfinite(curves).all():
            with replacing(path) as partial, partial.open("wb") as file:
                np.save(file, curves)
        return [curves]
