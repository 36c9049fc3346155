"""Where extraction's tasks run."""

from collections.abc import Iterator
from contextlib import contextmanager

from silence_detector.tasks import LocalRunner, Runner
from training.settings import ComputeSettings


@contextmanager
def open_runner(compute: ComputeSettings) -> Iterator[Runner]:
    yield LocalRunner(compute.workers)
