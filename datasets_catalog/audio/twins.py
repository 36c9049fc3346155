"""Group the tracks that are one recording, such as a song's FLAC and its mp3, among very many.

A track's sketch says how its fingerprint's values vary together, which depends neither on where it
starts nor on its level or codec. Sorting the sketches in many ways brings twins side by side
(Charikar, STOC 2002), so the cost grows as n log n. Only the fingerprints themselves decide.
`song_index` answers another question: whether a track holds any part of a few known songs.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np
import scipy
from numpy.typing import NDArray

from datasets_catalog.audio.acoustic_fingerprint import (
    FRAMES_PER_S,
    NORM,
    STRIDE,
    AcousticFingerprint,
)
from datasets_catalog.base.units import Seconds

TWIN_SIMILARITY = 0.5

_BITS = 512
_LEAST_FRAMES = 24  # 3 s in which the sound changes
_LAGS = (0, 1, 2)
_NEIGHBOURS = 8
_MOST_DIFFERING_BITS = 160


@cache
def _planes(n_values: int) -> NDArray[np.float32]:
    """Give the sketch's random hyperplanes, as signs that no library's version can change."""
    stream = hashlib.shake_128(b"tacet twins").digest(n_values * _BITS // 8)
    signs = np.unpackbits(np.frombuffer(stream, np.uint8)).astype(np.float32) * 2 - 1
    return signs.reshape(n_values, _BITS)


def sketch(fingerprint: AcousticFingerprint) -> bytes:
    """Hash a fingerprint to 512 bits, of which twins share most; too little sound gives none."""
    if np.count_nonzero(fingerprint.any(axis=1)) < _LEAST_FRAMES:
        return b""
    frames = fingerprint.astype(np.float32) / NORM
    parts = []
    for lag in _LAGS:
        products = frames[lag:].T @ frames[: len(frames) - lag]
        # What all music has in common depends only on how far apart two bands are.
        for offset in range(1 - len(products) if lag else 0, len(products)):
            diagonal = products.diagonal(offset)
            if abs(offset) > 1:
                parts.append(diagonal - diagonal.mean())
    values = np.concatenate(parts)
    return np.packbits(values @ _planes(len(values)) > 0).tobytes()


def align(first: AcousticFingerprint, second: AcousticFingerprint) -> tuple[float, Seconds]:
    """Give two track fingerprints' cosine at their best alignment, and the lag of that alignment.

    The cosine is about 1 for one recording, and near 0 for two. A time in `first` plus the lag is
    the same moment in `second`. Where the frames of one fall between those of the other, two
    neighbouring alignments share the cosine and decide the lag.
    """
    n_fft = scipy.fft.next_fast_len(len(first) + len(second), real=True)
    a, b = first.astype(np.float32), second.astype(np.float32)
    spectrum = np.vecdot(scipy.fft.rfft(a, n_fft, axis=0), scipy.fft.rfft(b, n_fft, axis=0))
    if not (norms := np.linalg.norm(a) * np.linalg.norm(b)):
        return 0.0, 0.0
    products = scipy.fft.irfft(spectrum, n_fft).clip(min=0)
    best = int(np.hypot(products, np.roll(products, 1)).argmax())
    earlier, later = products[best - 1], products[best]
    lag = best - n_fft * (best >= len(second)) - earlier / (earlier + later or 1)
    return float(np.hypot(earlier, later) / norms), float(lag * STRIDE / FRAMES_PER_S)


def _candidates(sketches: NDArray[np.uint8], is_new: NDArray[np.bool_]) -> Iterator[list[int]]:
    """Find the pairs of sketches that are alike, and of which one is new."""
    words, pairs = sketches.view(np.uint64), []
    for first in range(sketches.shape[1]):
        key = np.ascontiguousarray(sketches.take(range(first, first + 4), axis=1, mode="wrap"))
        order = np.argsort(key.view(">u4")[:, 0], kind="stable")
        for step in range(1, _NEIGHBOURS + 1):
            near = np.stack([order[:-step], order[step:]], axis=1)
            near = near[is_new[near[:, 0]] | is_new[near[:, 1]]]
            differing = np.bitwise_count(words[near[:, 0]] ^ words[near[:, 1]]).sum(axis=1)
            pairs.append(np.sort(near[differing <= _MOST_DIFFERING_BITS]))
    return iter(np.unique(np.concatenate(pairs), axis=0).tolist())


def recordings(
    sketches: Mapping[str, bytes],
    known: Mapping[str, str],
    fingerprint: Callable[[str], AcousticFingerprint | None],
) -> dict[str, str]:
    """Give each track its recording's id: the least id of the tracks that sound the same.

    `known` is what this gave before. Its tracks are not compared with each other again.
    """
    parents = dict(known)

    def root(key: str) -> str:
        """Give the least id among the tracks that are known to sound like this one."""
        while (parent := parents.get(key, key)) != key:
            key = parent
        return key

    ids = sorted(key for key, each in sketches.items() if each)
    if (is_new := np.array([key not in known for key in ids], bool)).any():
        rows = np.frombuffer(b"".join(map(sketches.__getitem__, ids)), np.uint8)
        for i, j in _candidates(rows.reshape(len(ids), -1), is_new):
            first, second = sorted((root(ids[i]), root(ids[j])))
            if first != second:
                a, b = fingerprint(ids[i]), fingerprint(ids[j])
                if a is not None and b is not None and align(a, b)[0] >= TWIN_SIMILARITY:
                    parents[second] = first
    return {key: root(key) for key in sketches}
