from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from datasets_catalog.audio.seeking import TemporaryAudio


def test_threads_that_read_at_once_each_get_their_own_span():
    """A teacher reads ahead in one thread while its stems are written in another."""
    ramp = np.arange(400_000, dtype=np.float32).reshape(2, -1)
    starts = np.random.default_rng(0).integers(200_000, size=2000).tolist()
    with closing(TemporaryAudio(2)) as audio, ThreadPoolExecutor(4) as threads:
        audio.append(ramp)

        def is_right(start):
            return np.array_equal(audio.read(start, start + 9000), ramp[:, start : start + 9000])

        assert all(threads.map(is_right, starts))
