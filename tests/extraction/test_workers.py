"""Worker processes: what a hang or a crash costs, how they start, and when they end."""

import logging
import os

import psutil
import pytest

from datasets_catalog.ingest.job import run_job
from datasets_catalog.workers.pool import LocalRunner, dealt, workers
from tests.extraction.gpu import SmallGpu, describe_worker, mining_plan
from tests.extraction.support import by_name, environment, files_of, python, write_song

SCRIPT = """
from datasets_catalog.workers.pool import workers
from tests.extraction.gpu import describe_worker

print("begun")
print(workers.get().call(id, describe_worker, 60)[1])
"""


@pytest.mark.slow
def test_a_decoder_that_hangs_or_crashes_costs_only_its_file(workspace, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
    for seed, name in enumerate(["crashes", "fine", "hangs", "is killed once"]):
        write_song(tmp_path / "music" / f"{name}.wav", seed, seconds=6)
    plan = mining_plan(workspace, SmallGpu(tmp_path / "calls"), timeout_s=4)
    with LocalRunner(1) as runner:
        run_job(plan, files_of(workspace, tmp_path / "music"), runner)
    errors = by_name(workspace, "error")
    assert "crashed (Segmentation fault" in errors["crashes.wav"]
    assert errors["hangs.wav"] == "its decoder hung for 4 s"
    assert by_name(workspace)["fine.wav"] == by_name(workspace)["is killed once.wav"] == "ok"


def test_a_runners_worker_serves_every_step_passes_on_its_log_and_ends_with_it(caplog):
    def task(plan, items):
        return workers.get().call(id, describe_worker, 60)[0]

    with LocalRunner(2) as runner:
        [first], [second] = (runner.map(task, None, [1]) for _ in range(2))
        assert first == second != os.getpid()
        psutil.Process(first).kill()  # while it is idle, which is no file's fault
        [third] = runner.map(task, None, [1])
    assert third != first and not psutil.pid_exists(third)
    assert caplog.record_tuples == [("worker", logging.WARNING, "100% here")] * 3


def test_batches_are_even_and_leave_no_worker_idle():
    assert dealt([1, 2, 3], 1) == [[1, 2, 3]] and dealt([1, 2], 8) == [[1], [2]]
    assert [len(batch) for batch in dealt(range(33), 2)] == [9, 8, 8, 8]


def test_a_users_script_needs_no_main_guard_and_its_workers_take_one_thread_each(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    result = python(script, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")
    assert (result.stdout, result.returncode) == ("begun\n1\n", 0), result.stderr
