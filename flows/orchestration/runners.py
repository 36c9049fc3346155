"""Where a job's files are processed: in worker processes on this machine, or on a Dask cluster.

A file is no Prefect task. Tasks inherit their flow's tags, so under a tag's concurrency limit the
files would wait for ever for the slot that their job holds.
"""

from contextlib import AbstractContextManager
from pathlib import Path

from datasets_catalog.workers.cluster import open_cluster
from datasets_catalog.workers.pool import LocalRunner, Runner, available_cores
from tacet_training.cards import cards_in_use, workers_per_card
from tacet_training.settings import ComputeSettings

_DEVICES = Path("/dev")  # `dxg` there is the GPU of Linux under Windows
_WORKERS_ON_APPLE_GPU = 4


def open_runner(compute: ComputeSettings) -> AbstractContextManager[Runner]:
    """Give the runner that the settings choose, for use in a `with` block."""
    if compute.cluster:
        return open_cluster(compute.cluster)
    return LocalRunner(compute.workers or _default_workers(compute))


def _default_workers(compute: ComputeSettings) -> int:
    """Count one worker for each core, or as many as the GPUs' free memory holds if that is less."""
    cores = available_cores()
    # Asking torch costs seconds, so the driver's files are looked at first.
    has_driver = any(_DEVICES.glob("nvidia[0-9]*")) or (_DEVICES / "dxg").exists()
    if has_driver and (n_cards := len(cards_in_use(compute))):
        return max(n_cards, min(cores, n_cards * workers_per_card(compute)))
    return min(cores, _WORKERS_ON_APPLE_GPU) if compute.device == "mps" else cores
