"""Measure the time, the memory and the load of a GPU while some work runs."""

import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from statistics import fmean
from typing import Any

import torch

Figures = dict[str, Any]
_SAMPLE_S = 0.2


def ask_driver(device: torch.device, *fields: str) -> list[str]:
    """Give `nvidia-smi`'s value of each field for this card, or nothing if it cannot tell."""
    card = f"--id=GPU-{torch.cuda.get_device_properties(device).uuid}"  # its numbers differ
    query = [f"--query-gpu={','.join(fields)}", "--format=csv,noheader,nounits"]
    try:
        answer = subprocess.check_output(["nvidia-smi", card, *query], text=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return []
    return answer.strip().split(", ")


def wait_for(device: torch.device) -> None:
    """Wait until a GPU has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@contextmanager
def metered(device: torch.device) -> Iterator[Figures]:
    """Yield a dictionary that holds the block's figures once it has ended.

    On a CPU there is only `seconds`. `peak_gb` counts this process's tensors. `card_gb` and `busy`,
    the share of the time in which a kernel ran, are the driver's, and cover every process.
    """
    figures: Figures = {}
    samples: list[tuple[float, float]] = []
    ended = threading.Event()

    def sample() -> None:
        while not ended.wait(_SAMPLE_S):
            with suppress(ValueError):  # no answer, or the "[N/A]" of a divided card
                percent, mib = map(float, ask_driver(device, "utilization.gpu", "memory.used"))
                samples.append((percent / 100, mib * 2**20 / 1e9))

    wait_for(device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        threading.Thread(target=sample, daemon=True).start()
    started = time.perf_counter()
    try:
        yield figures
        wait_for(device)
    finally:
        ended.set()
    figures["seconds"] = time.perf_counter() - started
    if device.type == "cuda":
        figures["peak_gb"] = torch.cuda.max_memory_allocated(device) / 1e9
    if samples:
        figures["card_gb"] = max(gb for _, gb in samples)
        figures["busy"] = fmean(busy for busy, _ in samples)


def repeated(
    work: Callable[[], object], audio_s: float, device: torch.device, least_s: float
) -> Figures:
    """Warm `work` up, and meter it for `least_s` or more. One call handles `audio_s` of music."""
    work()
    with metered(device) as figures:
        end, n_calls = time.perf_counter() + least_s, 0
        while not n_calls or time.perf_counter() < end:
            work()
            wait_for(device)
            n_calls += 1
    return figures | {"speed": n_calls * audio_s / figures["seconds"]}
