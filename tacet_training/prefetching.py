"""Load the next steps' batches while the device works on this one."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import torch

from datasets_catalog.workers.pool import available_cores
from tacet_training.objective import Objective, Update
from tacet_training.ranks import Ranks

_MOST_BYTES = 2e9
_MOST_STEPS = 3
_MOST_THREADS = 8


def loader_threads(device: torch.device) -> int:
    """Choose how many threads load a rank's batches: its cores beside a GPU, and one on a CPU."""
    n_ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return 1 if device.type == "cpu" else max(1, min(_MOST_THREADS, available_cores() // n_ranks))


def prefetched(
    objective: Objective, steps: range, share: range, device: torch.device
) -> Iterator[Sequence[Update]]:
    """Yield each step's updates, while the next steps' are loaded: as many as fit 2 GB, or one.

    The threads divide each batch among them, so that more threads take no more memory. Threads
    suffice, as decoding and arithmetic release the interpreter.
    """
    n_parts = min(loader_threads(device), len(share))
    places = (Ranks(index, n_parts).share(len(share)) for index in range(n_parts))
    parts = [share[place.start : place.stop] for place in places]
    ahead: deque[Future[Sequence[Update]]] = deque()
    n_ahead = 0  # until the first step has shown how large a batch is
    with ThreadPoolExecutor(n_parts) as loaders, ThreadPoolExecutor(2) as joiners:

        def load(step: int) -> Sequence[Update]:
            loaded = loaders.map(partial(objective.updates, step), parts)
            return [_joined(pieces, device) for pieces in zip(*loaded, strict=True)]

        for step in steps:
            ahead.append(joiners.submit(load, step))
            while len(ahead) > n_ahead:
                updates = ahead.popleft().result()
                n_bytes = sum(x.nbytes for update in updates for x in update.batch.values())
                n_ahead = max(1, min(_MOST_STEPS, int(_MOST_BYTES / n_bytes)))
                yield updates
        while ahead:
            yield ahead.popleft().result()


def _joined(pieces: Sequence[Update], device: torch.device) -> Update:
    """Concatenate the pieces of one update, into pinned memory if a CUDA GPU will copy it."""
    is_pinned, batch = device.type == "cuda", {}
    if len(pieces) == 1 and not is_pinned:
        return pieces[0]
    if is_pinned:
        torch.cuda.set_device(device)  # a new thread would take memory on the first GPU
    for name, first in pieces[0].batch.items():
        shape = sum(map(len, pieces)), *first.shape[1:]
        whole = torch.empty(shape, dtype=first.dtype, pin_memory=is_pinned)
        batch[name] = torch.cat([piece.batch[name] for piece in pieces], out=whole)
    return replace(pieces[0], batch=batch)
