"""Which GPU a worker takes, and how a GPU's failure is told from a file's."""

import fcntl
import itertools
import os
import platform
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import xxhash

from datasets_catalog.base.errors import TacetError, UsageError

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
# By their words, since torch raises most of them as plain RuntimeError.
_NO_MEMORY = re.compile(
    r"OutOfMemoryError|ResourceExhaustedError|(CUDA|HIP|MPS|XPU)\b.*out of memory|_ALLOC_FAILED"
    r"|cudaErrorMemoryAllocation"
)
_FAULT = re.compile(
    r"AcceleratorError|\b(CUDA|HIP)( \w+)? (error|failure)|cudaError|CUDA_ERROR|No CUDA GPUs"
    r"|\b(CUDNN|CUBLAS|CUSOLVER|CUSPARSE)_STATUS|cu(DNN|FFT) error|NVIDIA driver|NVML"
    r"|CUDA driver|unable to find an engine|valid cuDNN algorithm"
)


class DeviceError(TacetError):
    """The GPU failed or ran out of memory. That is the machine's fault, and never a file's."""


def as_device_error(error: BaseException) -> DeviceError | None:
    """Return a `DeviceError` if `error`, or one of its causes, is a GPU's failure."""
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause and cause not in seen:
        told = str(cause).strip().partition("\n")[0].rstrip(".")
        if _NO_MEMORY.search(words := f"{type(cause).__name__}: {told}"):
            return DeviceError(
                f"The GPU of {platform.node()} ran out of memory: lower compute.workers, free "
                "it of other work, or set compute.device=cpu. No work is lost."
            )
        if _FAULT.search(words):
            return DeviceError(
                f"The GPU of {platform.node()} failed ({told}): check it and its driver, or set "
                "compute.device=cpu. No work is lost."
            )
        seen.append(cause)
        cause = cause.__cause__ or cause.__context__
    return None


@dataclass(frozen=True)
class Placement:
    """The devices that may be used. Each worker picks its own, as a cluster's machines differ."""

    device: str = "auto"
    cards: tuple[int, ...] = ()
    """The GPUs' numbers; none for all that are visible."""
    count_cards: Callable[[], int] = int

    def device_here(self, workspace: Path) -> str:
        """Choose this process's device. The workers of one machine take its cards in turn."""
        is_free = self.device in ("auto", "cuda") or (self.cards and self.device.startswith("cuda"))
        if not (is_free and (n_visible := self.count_cards())):
            return self.device
        cards = self.cards or tuple(range(n_visible))
        if max(cards) >= n_visible:
            raise UsageError(
                f"There is no cuda:{max(cards)}: {platform.node()} shows {n_visible} GPU(s). "
                "Change --devices."
            )
        turn = _turn(workspace / ".locks") if len(cards) > 1 else 0
        return f"cuda:{cards[turn % len(cards)]}"


@cache
def _turn(folder: Path) -> int:
    """Claim the lowest free worker number on this machine, which decides the worker's GPU.

    It is a lock that the process holds to its end. So it needs no word between Dask's workers, and
    a worker that replaces a crashed one takes the card that has become free.
    """
    # Containers on one machine differ in their host names, and share the kernel's boot id.
    machine = _BOOT_ID.read_text() if _BOOT_ID.exists() else platform.node()
    group = xxhash.xxh3_64_hexdigest(f"{machine}{os.environ.get('CUDA_VISIBLE_DEVICES')}".encode())
    folder.mkdir(exist_ok=True)
    for number in itertools.count():
        descriptor = os.open(folder / f"gpu-{group}-{number}.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
        else:
            break
    return number
