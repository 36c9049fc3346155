"""What a detector said of a song, beside the truth."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from datasets_catalog.audio import read_standard, resample
from datasets_catalog.files import printable
from datasets_catalog.progress import track
from datasets_catalog.song_cache import CachedSong
from datasets_catalog.units import ANALYSIS_RATE, SAMPLE_RATE, Audio
from datasets_catalog.weak_labels import WeakLabel
from silence_detector.calibration import Evidence
from silence_detector.detector import Detector
from silence_detector.volume import HOP_S, Series, hop_power


def hear_song(detector: Detector, song: CachedSong) -> dict[str, Evidence]:
    """By source. The truth is measured on what would be mined: 44.1 kHz stereo."""
    stems = song.sources()
    probabilities, mixture_power = _hear(detector, stems.sum(axis=0))
    n_hops = len(mixture_power)
    return {
        source: Evidence(song.name, p, _stereo_power(stem)[:n_hops], mixture_power)
        for source, p, stem in zip(detector.sources, probabilities, stems, strict=True)
    }


def hear_weak_labels(detector: Detector, labels: Sequence[WeakLabel]) -> list[dict[str, Evidence]]:
    """By file, then by source.

    A source marked present is given all the mixture's power, and one marked absent none. Where
    nothing is marked, its power is unknown and the windows count for nothing.
    """
    by_file: dict[Path, list[WeakLabel]] = defaultdict(list)
    for label in labels:
        by_file[label.audio].append(label)
    heard = []
    for path in track(list(by_file), "Listening to labelled files"):
        probabilities, mixture_power = _hear(detector, read_standard(path))
        powers = {source: np.full_like(mixture_power, np.nan) for source in detector.sources}
        for label in sorted(by_file[path], key=lambda label: label.present):
            hops = slice(round(label.start_s / HOP_S), round(label.end_s / HOP_S))
            powers[label.source][hops] = mixture_power[hops] * label.present
        heard.append(
            {
                source: Evidence(printable(path), p, powers[source], mixture_power, weak=True)
                for source, p in zip(detector.sources, probabilities, strict=True)
            }
        )
    return heard


def _hear(detector: Detector, mixture: Audio) -> tuple[Series, Series]:
    [probabilities] = detector.probabilities(
        [resample(mixture.mean(axis=0), SAMPLE_RATE, ANALYSIS_RATE)]
    )
    power = _stereo_power(mixture)
    n_hops = min(len(power), probabilities.shape[-1])
    return probabilities[:, :n_hops], power[:n_hops]


def _stereo_power(audio: Audio) -> Series:
    return hop_power(audio, SAMPLE_RATE).mean(axis=0)
