"""Several ranks, kills and signals, with real processes."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from safetensors.torch import load_file

from silence_detector.settings import DetectorSettings
from tacet_training.curves import read_curves
from tests.extraction.support import dead_port, wait_for
from tests.tacet_training.job import train

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def start(workspace, kind, folder, **arguments):
    command = [sys.executable, "-m", "tests.tacet_training.job", workspace, kind]
    payload = json.dumps({"folder": str(folder), **arguments})
    return subprocess.Popen([*command, payload], cwd=ROOT, stderr=subprocess.PIPE, text=True)


def wait_for_checkpoint(process, folder):
    while not any(folder.glob("checkpoints/*.pt")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def weights(folder):
    return load_file(folder / "model.safetensors")


def test_two_ranks_match_one_on_an_uneven_batch_and_agree_on_every_remix_draw(
    finished, tmp_path, caplog
):
    """A batch of 3 in pieces of 1, and one validation song: the ranks' work is unequal."""
    one = train(finished, "separator", tmp_path / "one")
    caplog.set_level("INFO", "tacet_training")
    two = train(finished, "separator", tmp_path / "two", {"micro_batch_size": 1}, {"devices": 2})
    assert caplog.text.count("Training two, step 6, validation") == 1
    assert len(one["updates"]) > 2 and two["updates"] == one["updates"]
    assert two["validation"] == pytest.approx(one["validation"], abs=1e-3)
    torch.testing.assert_close(
        weights(tmp_path / "two"), weights(tmp_path / "one"), atol=2e-5, rtol=0
    )


def test_a_student_on_two_ranks_matches_one(finished, tmp_path):
    train(finished, "student", tmp_path / "one")
    train(finished, "student", tmp_path / "two", compute={"devices": 2})
    one, two = (weights(tmp_path / run) for run in ("one", "two"))
    torch.testing.assert_close(two, one, atol=1e-4, rtol=0)


def test_two_detector_ranks_match_one_process_that_accumulates(finished, tmp_path, monkeypatch):
    """Batch normalisation sees one micro-batch at a time, so those are made the same size."""
    settings, loop = {"batch_size": 4}, DetectorSettings.loop.fget
    in_halves = property(lambda own: loop(own).model_copy(update={"micro_batch_size": 2}))
    monkeypatch.setattr(DetectorSettings, "loop", in_halves)
    train(finished, "detector", tmp_path / "one", settings)
    train(finished, "detector", tmp_path / "two", settings, {"devices": 2})
    one, two = (
        {name: value for name, value in weights(tmp_path / run).items() if name.endswith("weight")}
        for run in ("one", "two")
    )
    torch.testing.assert_close(two, one, atol=2e-5, rtol=0)


@pytest.mark.parametrize("kind", ["separator", "student", "detector"])
def test_killed_and_resumed_ends_with_the_weights_of_an_unbroken_run(finished, tmp_path, kind):
    settings, folder = {"steps": 24}, tmp_path / "broken"
    process = start(finished, kind, folder, settings=settings, compute={"checkpoint_every_s": 0})
    wait_for_checkpoint(process, folder)
    process.kill()
    process.communicate()
    assert not (folder / "model.safetensors").exists()
    train(finished, kind, folder, settings)
    train(finished, kind, tmp_path / "whole", settings)
    torch.testing.assert_close(weights(folder), weights(tmp_path / "whole"), atol=0, rtol=0)
    assert read_curves(folder) == read_curves(tmp_path / "whole")


def test_sigterm_saves_on_every_rank_and_leaves_no_process(finished, tmp_path):
    settings = {"steps": 100_000, "validations": 100_000}
    process = start(finished, "separator", tmp_path, settings=settings, compute={"devices": 2})
    while not any(path.stat().st_size > 1000 for path in tmp_path.glob("tensorboard/*")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    ranks = psutil.Process(process.pid).children()
    assert not any(tmp_path.glob("checkpoints/*.pt"))
    process.send_signal(signal.SIGTERM)
    log = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "stopped and saved" in log and "Traceback" not in log
    assert len(list(tmp_path.glob("checkpoints/*.pt"))) == 1
    alive = psutil.wait_procs(ranks, timeout=10)[1]
    assert all(rank.status() == psutil.STATUS_ZOMBIE for rank in alive)


def test_tacet_train_under_torchrun_matches_one_process(finished, tmp_path):
    workspace = shutil.copytree(finished, tmp_path / "ws")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    result = subprocess.run(
        [*launcher, "-m", "tacet_demucs", "train", workspace, "--name", "again"],
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("again: validation SDR") == 1
    again, remix = (weights(workspace / "separators" / run) for run in ("again", "remix"))
    torch.testing.assert_close(again, remix, atol=1e-3, rtol=0)


def test_the_slurm_example_saves_within_its_time(finished, tmp_path):
    """Here `srun` runs the one task of one node, and Slurm's signal is sent to that task."""
    script = ROOT / "examples" / "train.sbatch"
    torchrun = f"{sys.executable} -m torch.distributed.run --local-addr 127.0.0.1"
    stand_ins = {
        "scontrol": "echo 127.0.0.1",
        "srun": 'exec "$@"',
        "torchrun": f'exec {torchrun} "$@"',
    }
    for name, line in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{line}\n")
        (tmp_path / name).chmod(0o755)
    with dead_port() as port:
        job = {"SLURM_NNODES": "1", "SLURM_GPUS_ON_NODE": "2", "SLURM_JOB_ID": "7"}
        job |= {"PORT": str(port), "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    job |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    folder = shutil.copytree(finished, tmp_path / "ws") / "separators" / "long"
    command = ["bash", script, tmp_path / "ws", "--name=long", "--set=separator.steps=100000"]
    command.append("--set=separator.validations=100000")

    def is_training():
        return any(path.stat().st_size > 1000 for path in folder.glob("tensorboard/*"))

    with subprocess.Popen(
        command, env=os.environ | job, stderr=subprocess.PIPE, text=True
    ) as shell:
        try:
            wait_for(lambda: is_training() or shell.poll() is not None, 400)
            assert shell.poll() is None, shell.stderr.read()
            (task,) = psutil.Process(shell.pid).children()
            allowed_s = int(task.environ()["TORCH_ELASTIC_SHUTDOWN_TIMEOUT"])
        finally:
            for task in psutil.Process(shell.pid).children():
                task.terminate()
        log = shell.communicate(timeout=120)[1]
    assert "stopped and saved" in log and any(folder.glob("checkpoints/*.pt")), log
    assert 30 < allowed_s < int(re.findall(r"--signal=TERM@(\d+)", script.read_text())[0])
