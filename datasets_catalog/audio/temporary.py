"""Audio of any length in a temporary file, so that memory does not grow with it."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from datasets_catalog.base.files import naming_full_disk, temporary_folder
from datasets_catalog.base.units import Audio

_BLOCK_SAMPLES = 1 << 19


class TemporaryAudio:
    """Audio in temporary files: append (channels, samples), then read any span from any thread.

    Its files have no name, so a killed process leaves none behind.
    """

    def __init__(self, channels: int) -> None:
        self._n_samples = 0
        self._position = threading.Lock()  # threads share each file's place
        self._folder = Path(temporary_folder())
        self._files = [tempfile.TemporaryFile(dir=self._folder) for _ in range(channels)]  # noqa: SIM115

    def close(self) -> None:
        for file in self._files:
            with suppress(OSError):  # what a full disk has left unwritten is not needed
                file.close()

    def __len__(self) -> int:
        return self._n_samples

    def append(self, block: Audio) -> None:
        with naming_full_disk(self._folder), self._position:
            for file, channel in zip(self._files, block, strict=True):
                file.seek(0, os.SEEK_END)
                file.write(np.ascontiguousarray(channel, np.float32).data)
                file.flush()
        self._n_samples += block.shape[-1]

    def read(self, start: int, stop: int) -> Audio:
        """Read (channels, samples) from `start` to `stop`, or to the end."""
        samples = np.empty((len(self._files), max(0, min(stop, len(self)) - start)), np.float32)
        with self._position:
            for file, channel in zip(self._files, samples, strict=True):
                file.seek(start * samples.itemsize)
                file.readinto(channel.data)
        return samples

    def blocks(self, start: int, stop: int) -> Iterator[Audio]:
        for first in range(start, stop, _BLOCK_SAMPLES):
            yield self.read(first, min(first + _BLOCK_SAMPLES, stop))
