"""Run the cases so that an error, a crash or a hang costs only its own."""

import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from benchmarks.gpu.meter import Figures
from datasets_catalog.base.memory import reuse_freed_memory
from tacet_training.cards import release_card_memory

Case = Callable[[], Iterator[Figures]]
_CASE_SHARE = 0.25  # of the whole time, so that a case that hangs leaves the others theirs


def run_case(case: Case) -> list[Figures]:
    """Give a case's rows, and after them a row for its error if it fails."""
    rows: list[Figures] = []
    try:
        release_card_memory()
        for row in case():
            rows.append(row)
            release_card_memory()
    except Exception as error:
        rows.append({"error": repr(error)[:300], "traceback": traceback.format_exc()})
    return rows


def run_cases(cases: Mapping[str, Case], limit_s: float) -> Iterator[Figures]:
    """Yield the rows of these cases, which run in a worker process, within `limit_s` in all.

    The worker is replaced after a failure, since one CUDA error breaks a process for good.
    """
    end, waiting = time.monotonic() + limit_s, list(cases)
    context = multiprocessing.get_context("spawn")
    while waiting and time.monotonic() < end:
        with ProcessPoolExecutor(1, context, reuse_freed_memory) as pool:
            worker = pool.submit(os.getpid).result()
            while waiting and (left_s := end - time.monotonic()) > 0:
                name, timeout_s = waiting.pop(0), min(left_s, _CASE_SHARE * limit_s)
                try:
                    rows = pool.submit(run_case, cases[name]).result(timeout_s)
                except TimeoutError:
                    rows = [{"error": f"It had not ended after {timeout_s:.0f} s."}]
                except BrokenExecutor:
                    yield {"case": name, "error": "Its process died."}
                    break
                yield from ({"case": name, **row} for row in rows)
                if "error" in rows[-1]:
                    os.kill(worker, signal.SIGKILL)
                    break
    for name in waiting:
        yield {"case": name, "error": "No time was left: give more --minutes, or --only."}
