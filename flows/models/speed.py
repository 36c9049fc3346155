"""How fast a job's models are, by a sample of noise in this process."""

import time
from collections.abc import Callable
from contextlib import closing

import numpy as np

from datasets_catalog.base.units import CHANNELS, Seconds, to_samples
from datasets_catalog.ingest.models import LoadedMiner, LoadedTeacher, curves_of
from datasets_catalog.unlabeled.track import DecodedTrack

_SHORT_S, _LONG_S = 12.0, 120.0
_QUICK_S = 2.0
OWN_S = {False: 0.003, True: 0.025}
"""For decoding and storing a second of music on one core, without stems and with them."""


def miner_seconds(miner: LoadedMiner) -> Seconds:
    """Measure the time that a miner needs for each second of music."""
    return _seconds(lambda track: curves_of(miner, [track]))


def teacher_seconds(teacher: LoadedTeacher) -> Seconds:
    """Measure the time that a teacher needs for each second of music."""
    n_segment = to_samples(_SHORT_S)
    return _seconds(
        lambda t: list(teacher.label(t.stereo, n_segment, lambda: None, lambda _: None))
    )


def _seconds(analyse: Callable[[DecodedTrack], object]) -> Seconds:
    """Time `analyse` per second of noise: on a short sample, then if that was quick a long one."""
    for length_s in (_SHORT_S, _LONG_S):
        noise = np.random.default_rng(0).normal(0, 0.1, (CHANNELS, to_samples(length_s)))
        with closing(DecodedTrack()) as track:
            track.fill([noise.astype(np.float32)])
            started = time.perf_counter()
            analyse(track)
        if (taken_s := time.perf_counter() - started) > _QUICK_S:
            break
    return taken_s / length_s
