"""The runners of a job: local workers, and a real Dask cluster."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from tacet_demucs.flows.orchestration import runners

from datasets_catalog.base.errors import TacetError, UsageError
from tacet_training.settings import ComputeSettings
from tests.extraction.support import (
    assert_same_catalog,
    dead_port,
    extract_arguments,
    mine,
    started,
    tacet,
    write_song,
)


@contextmanager
def dask_cluster(n_workers):
    """Without nannies, so that a killed worker stays dead."""
    pytest.importorskip("distributed")
    with dead_port() as port:
        address = f"tcp://127.0.0.1:{port}"
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = ("worker", address, "--nthreads", 1, "--no-nanny")
    with ExitStack() as stack:
        _, *workers = (
            stack.enter_context(started("-m", "dask", *role, *quiet, output=subprocess.DEVNULL))
            for role in [("scheduler", "--port", port), *[worker] * n_workers]
        )
        import distributed

        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(n_workers, 120)
        yield address, workers


@pytest.mark.services
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_catalog(
    workspace, music, detector, tmp_path
):
    write_song(music / "kills its host.flac", 9)
    with dask_cluster(2) as (address, workers):
        result = tacet(*extract_arguments(workspace, music, detector), "--cluster", address)
        assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr
        assert {worker.poll() for worker in workers} == {None, -9}
    (local := tmp_path / "local").mkdir()
    mine(local, music, detector, real=True)
    assert_same_catalog(workspace, local)


def test_an_unreachable_scheduler_and_a_missing_extra(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("datasets_catalog.workers.cluster._CONNECT_S", 0.5)
    with dead_port() as port:
        compute = ComputeSettings(cluster=f"tcp://127.0.0.1:{port}")
        with pytest.raises(TacetError, match="Cannot reach"), runners.open_runner(compute):
            pass
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(UsageError, match="needs Dask"), runners.open_runner(compute):
            pass


@pytest.mark.parametrize(
    ("settings", "free_gb", "workers"),
    [
        ({}, [], 16),
        ({}, [30], 4),
        ({}, [8], 1),
        ({}, [30, 16, 30], 6),
        ({"devices": "0,2"}, [30, 1, 30], 8),
        ({"device": "cpu"}, [30], 16),
        ({"workers": 9}, [30], 9),
    ],
)
def test_local_workers_are_sized_by_the_free_memory(
    monkeypatch, tmp_path, settings, free_gb, workers
):
    monkeypatch.setattr(runners, "available_cores", lambda: 16)
    monkeypatch.setattr(runners, "_DEVICES", tmp_path)
    monkeypatch.setattr("tacet_training.cards.count_cards", lambda: len(free_gb))
    monkeypatch.setattr("torch.cuda.mem_get_info", lambda card: (free_gb[card] * 1e9, 80e9))
    for name in ("nvidiactl", *(f"nvidia{card}" for card in range(len(free_gb)))):
        (tmp_path / name).touch()
    with runners.open_runner(ComputeSettings(**settings)) as runner:
        assert runner.workers == workers
