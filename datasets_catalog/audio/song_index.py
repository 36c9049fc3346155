"""Recognise known songs in any audio, also as an excerpt or within a longer file.

The signs of a fingerprint's frame are a key. Keys that a file shares with a song vote for an
alignment of the two, and the likeliest alignments are then compared frame by frame. Only that
comparison decides, so shared samples or a shared tempo do not make a match. A shared track does,
if it drowns everything else in both.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from datasets_catalog.audio.acoustic_fingerprint import (
    FRAMES_PER_S,
    NO_FRAMES,
    NORM,
    STRIDE,
    AcousticFingerprint,
    acoustic_fingerprint,
)
from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.files import check_format, replacing
from datasets_catalog.base.units import Audio

FORMAT_VERSION = 1
MATCH_SIMILARITY = 0.7
"""The mean cosine between aligned frames from which two recordings are the same."""

CLIP_SIMILARITY = 0.85
"""The same for a clip that is too short to agree for 4 s."""

# Two recordings must agree for 15 s, or for nearly all of the shorter one, but at least for 4 s.
_EVIDENCE_FRAMES = round(15 * FRAMES_PER_S / STRIDE)
_NEARLY_ALL = 0.85
_LEAST_EVIDENCE_FRAMES = round(4 * FRAMES_PER_S / STRIDE)
_LEAST_CLIP_FRAMES = 8  # of a clip of 2 s

# A long file is searched in segments that overlap, so that any evidence is whole in one of them.
_SEGMENT_STEP = 3 * _EVIDENCE_FRAMES
_SEGMENT_FRAMES = _SEGMENT_STEP + round(_EVIDENCE_FRAMES / _NEARLY_ALL)
_KEY_BITS = 20
_DOUBTFUL_BITS = 5
_MAX_HITS_PER_KEY = 128
_MAX_ALIGNMENTS = 16


class Resemblance(NamedTuple):
    """How much a stretch of audio is like the indexed song `name`, at one alignment."""

    name: str
    similarity: float
    """1 for the same recording, near 0 for unrelated ones."""
    is_match: bool


class SongIndex:
    """A searchable set of named songs, each given as its full `acoustic_fingerprint`.

    A copy is recognised if it is trimmed, part of a longer file, quieter, equalised or re-encoded;
    not if its speed or pitch was changed.
    """

    def __init__(self, songs: Sequence[tuple[str, AcousticFingerprint]]) -> None:
        """Join the songs' fingerprints, and index their frames by hash key for lookup."""
        self.names = tuple(name for name, _ in songs)
        self._frames = frames = np.concatenate([NO_FRAMES, *(song for _, song in songs)])
        self._ends = ends = np.cumsum([len(song) for _, song in songs], dtype=np.int64)
        self._songs = np.split(frames, ends[:-1])
        positions = np.flatnonzero(frames.any(1))
        keys = _keys(frames[positions])
        self._n_active = np.diff(np.searchsorted(positions, ends), prepend=0) // STRIDE
        # The frames with key k are at positions[bounds[k] : bounds[k + 1]].
        self._positions = positions[np.argsort(keys, kind="stable")]
        self._bounds = np.bincount(keys + 1, minlength=2**_KEY_BITS + 1).cumsum(dtype=np.int32)

    @classmethod
    def build(cls, songs: Iterable[tuple[str, Audio]]) -> Self:
        """Index pairs of a name and (samples,) at 16 kHz, holding one song's audio at a time."""
        return cls([(name, acoustic_fingerprint(audio)) for name, audio in songs])

    def save(self, path: Path) -> None:
        """Write the index as a safetensors file."""
        record = json.dumps({"format_version": FORMAT_VERSION, "names": self.names})
        with replacing(path) as partial:
            partial.write_bytes(
                save({"frames": self._frames, "ends": self._ends}, {"tacet": record})
            )

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read an index that `save` wrote."""
        try:
            with safe_open(path, "numpy") as file:
                record = json.loads((file.metadata() or {})["tacet"])
                check_format(path, record.get("format_version"), FORMAT_VERSION)
                songs = np.split(file.get_tensor("frames"), file.get_tensor("ends"))[:-1]
                return cls(list(zip(record["names"], songs, strict=True)))
        except (SafetensorError, KeyError, ValueError) as error:
            raise FormatError(
                f"{path} is not a whole index of held-out songs ({error}): restore or delete it."
            ) from error

    def match_track(self, fingerprint: AcousticFingerprint) -> str | None:
        """Give the name of one song that is heard in a `track_fingerprint`, if there is any."""
        return next(iter(self.matches(fingerprint)), None)

    def matches(self, fingerprint: AcousticFingerprint) -> list[str]:
        """Give the names of all songs that are heard in a `track_fingerprint`, each once."""
        return list({each.name: None for each in self.resemblances(fingerprint) if each.is_match})

    def resemblances(self, fingerprint: AcousticFingerprint) -> Iterator[Resemblance]:
        """Compare each minute or so of a `track_fingerprint` with its likeliest alignments."""
        last = max(1, len(fingerprint) - _SEGMENT_FRAMES + _SEGMENT_STEP)
        for start in range(0, last, _SEGMENT_STEP) if len(self._positions) else ():
            segment = fingerprint[start : start + _SEGMENT_FRAMES]
            active = np.flatnonzero(segment.any(1))
            for song, offset in self._alignments(active, _probes(segment[active])):
                length = min(len(segment), len(self._songs[song]) // STRIDE)
                is_clip = _NEARLY_ALL * length < _LEAST_EVIDENCE_FRAMES
                least = _LEAST_CLIP_FRAMES if is_clip else _LEAST_EVIDENCE_FRAMES
                n_active = min(len(active), int(self._n_active[song]))
                n_frames = min(max(int(_NEARLY_ALL * n_active), least), _EVIDENCE_FRAMES)
                similarity = _similarity(segment, self._songs[song], offset, n_frames)
                needed = CLIP_SIMILARITY if is_clip else MATCH_SIMILARITY
                yield Resemblance(self.names[song], similarity, similarity >= needed)

    def _alignments(
        self, positions: NDArray[np.intp], probes: NDArray[np.int32]
    ) -> Iterator[tuple[int, int]]:
        """Yield the (song, frame where the segment starts in it) that most keys vote for."""
        first = self._bounds[probes.ravel()]
        counts = np.minimum(self._bounds[probes.ravel() + 1] - first, _MAX_HITS_PER_KEY)
        entries = np.repeat(first - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        hits = self._positions[entries]
        songs = np.searchsorted(self._ends, hits, "right")
        starts = hits - STRIDE * positions.repeat(probes.shape[1]).repeat(counts)
        # One integer for each pair, as `unique` is slow on rows.
        pairs, votes = np.unique(starts * len(self.names) + songs, return_counts=True)
        for pair in pairs[np.argsort(-votes, kind="stable")[:_MAX_ALIGNMENTS]].tolist():
            start, song = divmod(pair, len(self.names))
            yield song, start - (int(self._ends[song]) - len(self._songs[song]))


def _keys(frames: AcousticFingerprint) -> NDArray[np.int32]:
    """Pack the signs of each frame's first values into one number."""
    return (frames[:, :_KEY_BITS] > 0) @ (1 << np.arange(_KEY_BITS, dtype=np.int32))


def _probes(frames: AcousticFingerprint) -> NDArray[np.int32]:
    """Give (frames, probes) hash keys: each frame's own, with its least certain bits varied."""
    probes = _keys(frames)[:, None]
    weakest = np.argsort(np.abs(frames[:, :_KEY_BITS]), axis=1)[:, :_DOUBTFUL_BITS]
    for bit in weakest.T.astype(np.int32):
        probes = np.hstack([probes, probes ^ (1 << bit[:, None])])
    return probes


def _similarity(
    segment: AcousticFingerprint, song: AcousticFingerprint, offset: int, n_frames: int
) -> float:
    """Give the best mean cosine over `n_frames` in a row, with `segment[0]` at `song[offset]`.

    The segment is strided and the song is not. Frames in which neither changes are passed over.
    """
    early = max(0, -(offset // STRIDE))
    segment, song = segment[early:], song[offset + early * STRIDE :: STRIDE]
    segment, song = segment[: len(song)], song[: len(segment)]
    products = np.einsum("tv,tv->t", segment, song, dtype=np.int32)[(segment | song).any(1)]
    if len(products) < n_frames:
        return 0.0
    sums = np.concatenate([[0], products.cumsum()])
    return float((sums[n_frames:] - sums[:-n_frames]).max() / (n_frames * NORM**2))
