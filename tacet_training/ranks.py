"""The processes that train together, and what they tell each other."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")

_PATIENCE = timedelta(days=1)  # the first rank may run other stages while the others wait


@dataclass(frozen=True)
class Ranks:
    """This process's place among `count`. With one process, nothing is communicated."""

    index: int = 0
    count: int = 1

    @classmethod
    def current(cls) -> "Ranks":
        """Give this process's place in its process group, or 0 of 1 if it is in none."""
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else cls()

    @property
    def is_first(self) -> bool:
        """Whether this process is rank 0."""
        return self.index == 0

    def share(self, total: int) -> range:
        """Give this rank's part of `total` items. Parts differ in size by one at most."""
        return range(total * self.index // self.count, total * (self.index + 1) // self.count)

    def add_up(self, values: Sequence[float]) -> list[float]:
        """Sum each of `values` over all the ranks."""
        if self.count == 1:
            return list(values)
        summed = torch.tensor(values, dtype=torch.float64)
        dist.all_reduce(summed)
        return summed.tolist()

    def gather(self, value: T) -> list[T]:
        """Collect every rank's `value`, in the order of the ranks."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def from_first(self, value: T) -> T:
        """Give every rank the first rank's `value`."""
        box = [value]
        if self.count > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]

    def copy_buffers_of_first(self, model: torch.nn.Module) -> None:
        """Overwrite the model's buffers, such as batch statistics, with the first rank's."""
        if self.count > 1:
            for buffer in model.buffers():
                dist.broadcast(buffer, src=0)


@contextmanager
def process_group(rendezvous: str = "env://") -> Iterator[Ranks]:
    """Join the processes that RANK and WORLD_SIZE tell of. Only the first goes on logging."""
    ranks = Ranks(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]))
    # Tensors on a GPU go through NCCL, and everything else through Gloo.
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
    dist.init_process_group(backend, rendezvous, _PATIENCE, ranks.count, ranks.index)
    if not ranks.is_first:
        logging.disable(logging.WARNING)
    yield ranks
    # After an error the group is left as it is. NCCL's teardown waits for the other ranks, which
    # are themselves waiting for this one, so the job would hang and not fail.
    dist.destroy_process_group()
