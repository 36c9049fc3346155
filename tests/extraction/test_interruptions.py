"""Real processes that are killed, run out of room, or meet each other."""

import os
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import psutil
import pytest

from datasets_catalog.base.workspace import Workspace
from tests.extraction.support import (
    assert_one_sentence,
    assert_same_catalog,
    extract_arguments,
    has_ended,
    mine,
    mine_with,
    python,
    started,
    tacet,
    wait_for,
    write_song,
)

pytestmark = pytest.mark.slow

# What `tacet extract` does, without the seconds that importing torch takes.
RUN = """
import sys
from pathlib import Path
from datasets_catalog.ingest.job import run_job
from datasets_catalog.unlabeled.scan import open_collection, scan
from datasets_catalog.workers.pool import LocalRunner
from tests.extraction.gpu import NoWorkers, SmallGpu, mining_plan

root, music = map(Path, sys.argv[1:3])
files = scan({"music": open_collection(str(music), root)})
with LocalRunner(1) as runner:
    runner = NoWorkers() if "alone" in sys.argv else runner
    run_job(mining_plan(root, SmallGpu(root / "calls")), files, runner)
"""
READ = """
import sys
from pathlib import Path
import pandas as pd

root, sizes = Path(sys.argv[1]), set()
keys = dict(tracks="path", activity="track_id", runs="run_id", excerpts="excerpt_id")
while not (root / "stop").exists():
    for name, key in keys.items():
        rows = pd.read_parquet(root / "catalog" / name)
        assert len(rows) and rows[key].is_unique, name
    sizes.add(len(rows))
    (root / f"saw {len(sizes)}").touch()
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory, album):
    """The album's workspace after one undisturbed run of the stand-in."""
    mine_with(workspace := tmp_path_factory.mktemp("whole"), album)
    return workspace


def test_kill_9_at_every_kind_of_write(workspace, album, whole, tmp_path):
    """Each run takes over from the last and dies later. A copy of each wreck is completed."""
    tables = ["activity", "excerpts/source=bass", "excerpts/source=drums", "runs", "tracks"]
    places = [
        "measures/",
        "audio/",
        "curves/",
        "sounds/",
        *(f"catalog/{t}" for t in tables),
    ]
    for number, place in enumerate(places):
        result = python("-c", RUN, workspace, album, "alone", FAULT=f"kill:{place}")
        assert result.returncode == -signal.SIGKILL, (place, result.stderr)
        wreck = shutil.copytree(workspace, tmp_path / str(number))
        changes = mine_with(wreck, album)
        assert_same_catalog(wreck, whole)
        assert changes.analysed == (3 if number < 3 else 0), place
    assert python("-c", RUN, workspace, album).returncode == 0
    assert_same_catalog(workspace, whole)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_fails_the_run_and_no_file(workspace, album, detector, whole, tmp_path):
    for place in ("spool", "measures/", "audio/", "catalog/activity", "catalog/runs"):
        result = python("-c", RUN, workspace, album, FAULT=f"full:{place}")
        assert result.returncode == 1
        assert any(word in result.stderr.lower() for word in ("no space left", "cannot write"))
        wreck = shutil.copytree(workspace, tmp_path / place.replace("/", "-"))
        mine_with(wreck, album)
        assert_same_catalog(wreck, whole)
    arguments = extract_arguments(workspace := tmp_path / "other", album, detector)
    assert_one_sentence(tacet(*arguments, FAULT="full:catalog/tracks"), "No space left")
    [error] = pd.read_parquet(workspace / "catalog/jobs")["error"]
    assert "No space left" in error


def test_a_reader_sees_whole_tables_while_runs_go_on(workspace, music, detector):
    mine(workspace, music, detector)
    with started("-c", READ, workspace) as reader:
        for number in range(1, 6):
            wait_for(lambda n=number: (workspace / f"saw {n}").exists() or reader.poll())
            write_song(music / f"{number}.wav", 40 + number, seconds=6)
            for _ in range(5):
                mine(workspace, music, detector)
        (workspace / "stop").touch()
        assert (reader.communicate()[1], reader.returncode) == ("", 0)


def test_a_second_writer_waits_its_turn(workspace, album, detector, unbroken):
    with ExitStack() as running:
        with Workspace(workspace).writing():
            arguments = extract_arguments(workspace, album, detector)
            run = running.enter_context(started("-m", "tacet_demucs", *arguments))
            assert any("Waiting for another tacet process" in line for line in run.stderr)
            assert not (workspace / "catalog").exists()
        assert "This run: 3 added, 0 skipped" in run.communicate(timeout=300)[0]
    assert_same_catalog(workspace, unbroken)


@pytest.mark.parametrize("stop", ["Ctrl-C", "SIGTERM"])
def test_a_signal_ends_a_run_without_waiting_for_its_work(workspace, tmp_path, detector, stop):
    path = write_song(tmp_path / "music" / "hangs.wav", 0, seconds=1)
    arguments = extract_arguments(workspace, path.parent, detector)
    with started("-m", "tacet_demucs", *arguments, "--set", "extraction.timeout_s=900") as run:
        assert any("Detecting silence" in line for line in run.stderr)  # the options are checked
        process = psutil.Process(run.pid)
        wait_for(lambda: any("--multiprocessing-fork" in c.cmdline() for c in process.children()))
        children = process.children()
        if stop == "Ctrl-C":
            os.killpg(run.pid, signal.SIGINT)
        else:
            run.terminate()
        log = run.communicate(timeout=120)[1]
        wait_for(lambda: all(map(has_ended, children)), 60)
    assert run.returncode in (130, 143) and "Traceback" not in log
    assert not (workspace / "catalog" / "tracks").exists()
    assert pd.read_parquet(workspace / "catalog/jobs")["error"].tolist() == ["It was cancelled."]
