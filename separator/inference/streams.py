"""Operations on a stream of (..., samples) blocks, in memory that does not grow with its length."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from datasets_catalog.audio.decoding import AudioReader, reblock, to_stereo
from datasets_catalog.base.units import CHANNELS, Audio

T = TypeVar("T")
Process = Callable[[Iterable[Audio]], Iterator[Audio]]
"""Turns a stream into another of the same total length."""


def to_stereo_or_mono(audio: Audio, channel_names: Sequence[str] = ()) -> Audio:
    """Mix (channels, samples) down to stereo if it has more channels. Stems have this layout."""
    return audio if len(audio) <= CHANNELS else to_stereo(audio, channel_names)


def read_stereo_or_mono(path: Path) -> tuple[Audio, int]:
    """Read a whole file in the layout that its stems get, and give its sample rate."""
    with AudioReader(path) as reader:
        blocks = [to_stereo_or_mono(block, reader.channel_names) for block in reader.blocks()]
    return np.concatenate(blocks, axis=-1), reader.sample_rate


def overlap_add(
    function: Process, blocks: Iterable[Audio], n_segment: int, n_overlap: int
) -> Iterator[Audio]:
    """Apply `function` to overlapping segments, and fade from each result into the next.

    The last segment reaches back to its full length, so that it has as much context as the others.
    `function` gives a new array for each segment of a stream, and may read ahead.
    """
    hop = n_segment - n_overlap
    # Squaring the triangle gives next to no weight to a segment's ends, where a model errs most.
    ramp = np.arange(1, n_segment + 1, dtype=np.float32)
    fade = np.square(np.minimum(ramp, ramp[::-1]) / n_segment)
    tail = tail_weight = np.zeros(0, np.float32)
    cuts: deque[tuple[int, bool]] = deque()

    def segments() -> Iterator[Audio]:
        """Yield each segment, and note in `cuts` how its result is to be trimmed."""
        for segment, n_context, is_last in _segments(blocks, n_segment, hop):
            cuts.append((n_context, is_last))
            yield segment

    for whole in function(segments()):
        n_context, is_last = cuts.popleft()
        weight = fade[: n_segment - n_context][: whole.shape[-1]].copy()
        result, shared = whole[..., n_context:], len(tail_weight)
        # A running weighted mean, so that what only one segment covers is not touched.
        weight[:shared] += tail_weight
        result[..., :shared] += (tail - result[..., :shared]) * (tail_weight / weight[:shared])
        n_done = len(weight) if is_last else hop
        yield result[..., :n_done]
        tail, tail_weight = result[..., n_done:], weight[n_done:]


def _segments(
    blocks: Iterable[Audio], n_segment: int, hop: int
) -> Iterator[tuple[Audio, int, bool]]:
    """Yield each segment, how many of its samples lie before its hop, and if it is the last."""
    held, start = None, 0
    for block in reblock(blocks, hop):
        held = block if held is None else np.concatenate([held, block], axis=-1)
        while held.shape[-1] > start + n_segment:
            held, start = held[..., start:], hop
            yield held[..., :n_segment], 0, False
    if held is not None:
        first = max(0, held.shape[-1] - n_segment)
        yield held[..., first:], start - first, True


def average_over_delays(
    process: Process, blocks: Iterable[Audio], delays: Sequence[int]
) -> Iterator[Audio]:
    """Apply the shift trick: process a stereo stream once per delay, undo each, and average."""

    def shifted(stream: Iterable[Audio], delay: int) -> Iterator[Audio]:
        """Process a stream behind `delay` samples of silence, and cut those off the result."""
        for block in process(itertools.chain([np.zeros((CHANNELS, delay), np.float32)], stream)):
            yield block[..., delay:]
            delay = max(0, delay - block.shape[-1])

    results = map(reblock, map(shifted, itertools.tee(blocks, len(delays)), delays))
    for aligned in zip(*results, strict=True):
        yield np.mean(aligned, axis=0)


@contextmanager
def prefetched(blocks: Iterable[T], n_blocks: int = 32) -> Iterator[Iterator[T]]:
    """Compute a stream in a thread of its own, up to `n_blocks` before they are used."""
    source, thread = iter(blocks), ThreadPoolExecutor(1)

    def take() -> Iterator[T]:
        """Yield the blocks in order, and ask the thread for one more each time."""
        coming = deque(thread.submit(next, source, None) for _ in range(n_blocks))
        while (block := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, source, None))
            yield block

    try:
        yield take()
    finally:
        thread.shutdown(cancel_futures=True)
