"""Music, runs and catalogs for the tests of extraction."""

import errno
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import zipfile
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest
import soundfile

from datasets_catalog.base.files import digest_file
from datasets_catalog.base.workspace import HELD_OUT_FILE, Workspace
from datasets_catalog.ingest import pruning
from datasets_catalog.ingest.job import run_job
from datasets_catalog.ingest.plan import make_plan
from datasets_catalog.ingest.settings import ExtractionSettings
from datasets_catalog.ingest.thresholds import Thresholds
from datasets_catalog.unlabeled.scan import open_collection, scan
from datasets_catalog.workers.devices import Placement
from silence_detector.miner import DetectorMiner
from tests.extraction.gpu import SmallGpu, Varying, labelling_plan, mining_plan

ROOT = Path(__file__).parents[2]
FAULTS = Path(__file__).parent / "faults"
_KEYS = {"tracks": ["path"], "activity": ["track_id"]}
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on PATH")


def song(seed, seconds=14, rate=44_100, level=0.3):
    """(samples, 2): random chords, with silence from 6.5 s to 8 s, which ends any run."""
    return _chords(seed, seconds, rate) * np.float32(level)


@lru_cache(maxsize=16)
def _chords(seed, seconds, rate):
    pitches = np.random.default_rng(seed).uniform(100, 1800, (int(4 * seconds), 2, 3))
    phases = (2 * np.pi * np.arange(rate // 4) / rate).astype(np.float32)
    chords = np.sin(pitches.astype(np.float32)[..., None] * phases).mean(axis=2)
    audio = np.ascontiguousarray(np.hstack(chords).T)
    audio[int(6.5 * rate) : 8 * rate] = 0
    return audio


def write_song(path, seed, seconds=14, rate=44_100, level=0.3, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(os.fsencode(path), song(seed, seconds, rate, level), rate, **options)
    return path


def write_zip(path, members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def ffmpeg(*arguments):
    command = ["ffmpeg", "-nostdin", "-v", "error", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


class SharedWorker:
    """Runs tasks in this thread, so that all tests share one worker and its import of torch."""

    def map(self, task, plan, items):
        return (task(plan, [item]) for item in items)


def plan_of(workspace, detector, **settings):
    miner, thresholds = DetectorMiner(detector / "model.safetensors"), Thresholds.load(detector)
    indexes = (folder / HELD_OUT_FILE for folder in (workspace / "detector", detector))
    chosen = ExtractionSettings(**settings)
    held_out = next((path for path in indexes if path.exists()), None)
    return make_plan(
        Workspace(workspace), chosen, Placement("cpu"), held_out, ([miner], thresholds)
    )


def files_of(workspace, music):
    return scan({"music": open_collection(str(music), workspace)})


def mine(workspace, music, detector, runner=None, retry_failed=False, real=False, **settings):
    """Mine with the detector's thresholds. Unless it is `real`, a stand-in gives the curves."""
    plan, files = plan_of(workspace, detector, **settings), files_of(workspace, music)
    plan = plan if real else with_miner(plan, Varying(Path(os.devnull)))
    return run_job(plan, files, runner or SharedWorker(), retry_failed=retry_failed)


def table(workspace, name):
    rows = pd.read_parquet(workspace / "catalog" / name)
    return rows.sort_values(_KEYS.get(name, ["run_id", "start_s"]), ignore_index=True)


def by_name(workspace, column="status"):
    rows = table(workspace, "tracks")
    return {Path(path).name: value for path, value in zip(rows.path, rows[column], strict=True)}


def prune(workspace, **options):
    return pruning.prune(Workspace(workspace), **options)


def assert_same_catalog(workspace, expected):
    for name in ("tracks", "activity", "runs", "excerpts"):
        pd.testing.assert_frame_equal(table(workspace, name), table(expected, name))

    def audio(root):
        prune(root, missing=True)
        return {p.name: digest_file(p) for p in (root / "audio").rglob("*") if p.is_file()}

    assert audio(workspace) == audio(expected) != {}
    assert not list(workspace.rglob("*.partial"))


def environment(**more):
    """With the faults, and with no Prefect server unless one is given."""
    own = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    paths = {"PYTHONPATH": f"{FAULTS}{os.pathsep}{ROOT}", "PREFECT_PROFILES_PATH": os.devnull}
    return own | paths | {"PREFECT_SERVER_ANALYTICS_ENABLED": "false", "DO_NOT_TRACK": "1"} | more


@contextmanager
def started(*arguments, env=None, output=subprocess.PIPE):
    """`python ARGUMENTS` in a session of its own, all of which ends with the block."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        env=environment(**env or {}),
        stdout=output,
        stderr=output,
        text=True,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, 9)


def python(*arguments, **env):
    with started(*arguments, env=env) as process:
        output = process.communicate(timeout=600)
        return subprocess.CompletedProcess(arguments, process.returncode, *output)


def tacet(*arguments, **env):
    return python("-m", "tacet_demucs", *arguments, **env)


def extract_arguments(workspace, music, detector):
    inputs = ["--unlabeled", music, "--detector", detector]
    return ["extract", workspace, *inputs, "--preset", "cpu", "--set", "compute.workers=1"]


def assert_one_sentence(result, words, status=1):
    assert result.returncode == status, result.stderr
    *log, last = result.stderr.splitlines()
    assert last.startswith("Error: ") and words in last, result.stderr
    assert "Traceback" not in result.stderr and words not in "".join(log)


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.2)
    return value


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def dead_port():
    """A port of ours on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@contextmanager
def refusing(folder):
    """It cannot be listed. Taking away its permissions would not stop root."""
    scandir = os.scandir

    def guarded(path="."):
        if str(path) == str(folder):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
        return scandir(path)

    with mock.patch("os.scandir", guarded):
        yield


def mine_with(workspace, music, runner=None, **faults):
    """Mine with a stand-in, which notes its calls in the workspace's `calls`."""
    plan = mining_plan(workspace, SmallGpu(workspace / "calls", **faults))
    return run_job(plan, files_of(workspace, music), runner or SharedWorker())


def label_with(workspace, music, **faults):
    """Label with a stand-in, which notes its calls in the workspace's `calls`."""
    plan = labelling_plan(workspace, SmallGpu(workspace / "calls", **faults))
    changes = run_job(plan, files_of(workspace, music), SharedWorker())
    return vars(changes) | changes.segments


def with_miner(plan, miner):
    """In place of the one that it has, under the same identity."""
    return replace(plan, mining=replace(plan.mining, miners=dict.fromkeys(plan.miners, miner)))
