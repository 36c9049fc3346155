"""Audio of any length in a temporary file, so that memory does not grow with it."""

import tempfile
from collections.abc import Iterator

import numpy as np

from datasets_catalog.units import Audio

_BLOCK_SAMPLES = 1 << 19


class Spool:
    """Append (channels, samples), then read any span. The file has no name, so it never stays."""

    def __init__(self, channels: int) -> None:
        self._channels, self._n_samples = channels, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self._n_samples

    def append(self, block: Audio) -> None:
        self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(block.T, np.float32).data)
        self._n_samples += block.shape[-1]

    def read(self, start: int, stop: int) -> Audio:
        samples = np.empty((max(0, min(stop, len(self)) - start), self._channels), np.float32)
        if len(samples):
            self._file.seek(start * samples[0].nbytes)
            self._file.readinto(samples.data)
        return samples.T

    def blocks(self, start: int, stop: int) -> Iterator[Audio]:
        for first in range(start, stop, _BLOCK_SAMPLES):
            yield self.read(first, min(first + _BLOCK_SAMPLES, stop))
