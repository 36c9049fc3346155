"""A command that is stopped or refused costs nothing, also in a workspace's first run."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from datasets_catalog.base.errors import WorkspaceBusyError
from datasets_catalog.base.workspace import Workspace
from tacet_demucs import configure, extract_flow, scheduled_flow
from tests.command_line import TINY, tacet
from tests.extraction.support import started, wait_for


def first_run(workspace, music):
    inputs = ("--musdb", music / "musdb", "--unlabeled", music / "unlabeled")
    endless = ("--set=detector.steps=1000000", "--set=compute.checkpoint_every_s=1")
    return started("-m", "tacet_demucs", "run", workspace, *TINY, *endless, *inputs)


@pytest.mark.slow
def test_a_first_run_survives_a_busy_command_and_ctrl_c(music, tmp_path):
    workspace = tmp_path / "new"
    with first_run(workspace, music) as process:
        assert any("train-detector: running" in line for line in process.stderr)
        (workspace / "mine.txt").write_text("the user's")
        settings = (workspace / "tacet.toml").read_bytes()

        result = tacet("label", workspace, "--teacher", "self")
        assert result.returncode == 1 and "Another tacet process" in result.stderr
        assert (workspace / "tacet.toml").read_bytes() == settings

        wait_for(lambda: any(workspace.glob("detector/checkpoints/*.pt")))
        process.send_signal(signal.SIGINT)
        assert "saved" in process.communicate(timeout=120)[1]
    assert (workspace / "mine.txt").exists() and any(workspace.glob("detector/checkpoints/*"))
    assert (workspace / "tacet.toml").read_bytes() == settings


@pytest.mark.slow
def test_a_new_workspace_outlives_its_first_command_being_told_that_it_is_busy(music, tmp_path):
    workspace = tmp_path / "new"
    with first_run(workspace, music) as process:
        while not workspace.exists() and process.poll() is None:
            time.sleep(0.001)
        process.send_signal(signal.SIGSTOP)
        with Workspace(workspace).writing():  # as `tacet label new` would
            process.send_signal(signal.SIGCONT)
            assert any("tacet process" in line for line in process.stderr)
        assert (workspace / "tacet.toml").exists()
        assert any("train-detector: running" in line for line in process.stderr)


def test_a_flow_that_is_refused_as_busy_stores_nothing(music, tmp_path):
    configure(tmp_path, preset="demo", musdb=music / "musdb")
    settings = (tmp_path / "tacet.toml").read_bytes()
    with Workspace(tmp_path).writing(), ThreadPoolExecutor() as other:
        refused = other.submit(extract_flow, tmp_path, unlabeled=[music / "unlabeled"])
        assert isinstance(refused.exception(), WorkspaceBusyError)
        assert other.submit(scheduled_flow, str(tmp_path)).result().is_cancelled()
    assert (tmp_path / "tacet.toml").read_bytes() == settings
