"""A runner whose workers are those of a Dask cluster."""

import logging
import operator
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from datasets_catalog.base.errors import TacetError, UsageError
from datasets_catalog.workers.pool import T, Task, dealt

log = logging.getLogger(__name__)

_CONNECT_S, _FIRST_WORKER_S = 10, 120
_LOCAL = "give --cluster '' to extract on this machine"


@contextmanager
def open_cluster(address: str) -> Iterator["DaskRunner"]:
    """Connect to the Dask scheduler at `address`, and yield a runner on its workers."""
    try:
        import distributed
    except ImportError:
        raise UsageError(f"--cluster needs Dask: `pip install distributed`, or {_LOCAL}.") from None
    if not log.isEnabledFor(logging.DEBUG):  # its failures are told here, in a sentence
        for name in ("distributed.client", "distributed.batched"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, distributed.comm.core.FatalCommClosedError) as error:
        raise TacetError(
            f"Cannot reach the Dask scheduler at {address}: start it, correct the "
            f"address, or {_LOCAL}."
        ) from error
    with client:
        yield DaskRunner(client, address)


class DaskRunner:
    """Runs a job's tasks on a Dask cluster, which gives a dead worker's tasks to the others."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def map(self, task: Task[T], plan: Any, items: Sequence[Any]) -> Generator[T, None, None]:
        """Yield `task(plan, batch)` for batches of items, as they finish."""
        import distributed

        client = self._client
        try:
            if not client.nthreads():
                log.info("Waiting for a Dask worker to join %s.", self._address)
                client.wait_for_workers(1, _FIRST_WORKER_S)
        except TimeoutError:
            raise TacetError(f"Dask has no worker: run `dask worker {self._address}`.") from None
        # In a partial, the plan and the items are opaque to Dask, which would take them apart.
        batches = dealt(items, sum(client.nthreads().values()) or 1)
        calls = [partial(task, plan, batch) for batch in batches]
        futures = client.map(operator.call, calls, key="tacet", pure=False, retries=2)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except (distributed.KilledWorker, CancelledError) as error:
            raise TacetError(
                f"The Dask cluster at {self._address} lost its scheduler, or one worker after "
                "another: see its logs, and run the command again. No work is lost."
            ) from error
