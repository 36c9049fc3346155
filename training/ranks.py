"""The processes that train together."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist

from training.devices import choose_device

T = TypeVar("T")

_PATIENCE = timedelta(hours=6)  # the first rank may decode a whole labelled set while others wait


@dataclass(frozen=True)
class Ranks:
    """This process's place among `count`. With one process, nothing is communicated."""

    index: int = 0
    count: int = 1

    @classmethod
    def current(cls) -> "Ranks":
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else cls()

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def share(self, total: int) -> range:
        """This rank's part of `total` items. Parts differ in size by one at most."""
        return range(total * self.index // self.count, total * (self.index + 1) // self.count)

    def add_up(self, values: Sequence[float], device: torch.device) -> list[float]:
        if self.count == 1:
            return list(values)
        summed = torch.tensor(values, dtype=torch.float32, device=device)
        dist.all_reduce(summed)
        return summed.tolist()

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, in the order of the ranks."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def copy_buffers_of_first(self, model: torch.nn.Module) -> None:
        if self.count > 1:
            for buffer in model.buffers():
                dist.broadcast(buffer, src=0)


def launched_ranks() -> Ranks:
    """What `torchrun`, or another launcher that sets RANK and WORLD_SIZE, says of this process."""
    return Ranks(int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1)))


@contextmanager
def process_group(device_name: str, rendezvous: str = "env://") -> Iterator[Ranks]:
    """Join the other launched processes, if there are any. Only the first goes on logging."""
    ranks = launched_ranks()
    if ranks.count == 1 or dist.is_initialized():
        yield ranks
        return
    device = choose_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)  # NCCL's object collectives use the current device
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, rendezvous, _PATIENCE, ranks.count, ranks.index)
    if not ranks.is_first:
        logging.disable(logging.WARNING)
    try:
        yield ranks
    finally:
        dist.destroy_process_group()
