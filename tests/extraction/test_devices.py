"""A GPU's failure is the machine's, and never a file's. A stand-in raises torch's errors."""

import pytest
import torch

from datasets_catalog.base.errors import UsageError
from datasets_catalog.workers.devices import DeviceError, Placement, as_device_error
from datasets_catalog.workers.pool import LocalRunner
from tests.extraction.gpu import ILLEGAL_ACCESS, NO_MEMORY
from tests.extraction.support import by_name, mine_with, started

TAKE_A_CARD = """
import pathlib, platform, sys, time
from datasets_catalog.workers.devices import Placement

platform.node = lambda: sys.argv[2]
print(Placement("auto", (), lambda: 2).device_here(pathlib.Path(sys.argv[1])), flush=True)
time.sleep(60)
"""


@pytest.mark.parametrize(
    ("error", "words"), [(NO_MEMORY, "ran out of memory"), (ILLEGAL_ACCESS, "illegal memory")]
)
def test_a_lasting_fault_stops_the_run_and_fails_no_file(workspace, album, error, words):
    with LocalRunner(1) as runner, pytest.raises(DeviceError, match=words):
        mine_with(workspace, album, runner, fits=False, error=error)
    assert (workspace / "calls").read_text().startswith("11")  # a new process tried again
    assert mine_with(workspace, album).statuses == {"ok": 3}


def test_another_error_of_the_miner_is_the_files(workspace, album):
    error = "the kernel is longer than its input"
    assert mine_with(workspace, album, fits=False, error=error).statuses == {"failed": 3}
    assert "longer than" in by_name(workspace, "error")["a.flac"]


def test_workers_in_two_containers_of_one_machine_take_different_cards(workspace):
    """Each container has a host name of its own, as the Dask workers of compose.yaml have."""
    with started("-c", TAKE_A_CARD, workspace, "one") as one:
        first = one.stdout.readline()
        with started("-c", TAKE_A_CARD, workspace, "two") as two:
            assert [first, two.stdout.readline()] == ["cuda:0\n", "cuda:1\n"]


def test_several_cards_from_a_named_one_are_shared_out(workspace):
    assert Placement("cuda:1", (2, 1), lambda: 3).device_here(workspace) == "cuda:2"
    assert Placement("cuda:1", (), lambda: 3).device_here(workspace) == "cuda:1"


def test_torchs_own_errors_are_known_also_as_a_cause():
    assert as_device_error(torch.OutOfMemoryError(NO_MEMORY))
    assert as_device_error(RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR"))
    assert not as_device_error(ValueError("Cuda Libre.mp3 is out of memory lane"))
    wrapped = UsageError("Use a shorter segment.")
    wrapped.__cause__ = torch.OutOfMemoryError(NO_MEMORY)
    assert "out of memory" in str(as_device_error(wrapped))
