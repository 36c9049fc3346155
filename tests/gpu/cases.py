"""Cases for the GPU benchmark's runner, in a module that its worker imports quickly."""

import os
import time


def fails():
    yield {"speed": 1}
    raise RuntimeError("CUDA error")


def crashes():
    yield os._exit(1)


def hangs():
    yield time.sleep(3600)


def works():
    yield {"speed": 2}
