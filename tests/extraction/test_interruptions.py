"""Real processes that are killed, run out of room, or meet each other."""

import os
import shutil
import signal
from pathlib import Path

import psutil
import pytest

from datasets_catalog.base.workspace import Workspace
from tests.extraction.support import (
    assert_one_sentence,
    assert_same_catalog,
    extract_arguments,
    has_ended,
    mine,
    python,
    started,
    table,
    tacet,
    wait_for,
    write_song,
)

# What `tacet extract` does, without the seconds that importing Prefect takes.
RUN = """
import sys
from pathlib import Path
from datasets_catalog.ingest.job import run_job
from datasets_catalog.workers.runner import LocalRunner
from tests.extraction.support import files_of, plan_of

root, music, detector = map(Path, sys.argv[1:])
plan = plan_of(root, detector)
with plan.workspace.writing():
    run_job(plan, files_of(root, music), LocalRunner(1))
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


def test_kill_9_at_every_kind_of_write(workspace, album, detector, unbroken, tmp_path):
    """Each run takes over from the last and dies later. A copy of each wreck is completed."""
    last_song = sorted(album.iterdir(), key=lambda path: -path.stat().st_size)[-1]
    last_id = table(unbroken, "tracks").set_index("path").track_id[str(last_song)]
    tables = ["activity", "excerpts/source=bass", "excerpts/source=drums", "runs", "tracks"]
    places = [
        "measures/",
        "audio/",
        f"curves/*/{last_id}",
        "sounds/",
        *(f"catalog/{t}" for t in tables),
    ]
    for number, place in enumerate(places):
        result = python("-c", RUN, workspace, album, detector, FAULT=f"kill:{place}")
        assert result.returncode == -signal.SIGKILL, (place, result.stderr)
        wreck = shutil.copytree(workspace, tmp_path / str(number))
        changes = mine(wreck, album, detector)
        assert_same_catalog(wreck, unbroken)
        assert changes.analysed == [3, 3, 1, 0][min(number, 3)], place
    assert python("-c", RUN, workspace, album, detector).returncode == 0
    assert_same_catalog(workspace, unbroken)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_fails_the_run_and_no_file(workspace, album, detector, unbroken, tmp_path):
    for place in ("spool", "measures/", "audio/", "catalog/activity", "catalog/runs"):
        result = python("-c", RUN, workspace, album, detector, FAULT=f"full:{place}")
        assert result.returncode == 1
        assert any(word in result.stderr.lower() for word in ("no space left", "cannot write"))
        wreck = shutil.copytree(workspace, tmp_path / place.replace("/", "-"))
        mine(wreck, album, detector)
        assert_same_catalog(wreck, unbroken)
    arguments = extract_arguments(workspace, album, detector)
    assert_one_sentence(tacet(*arguments, FAULT="full:catalog/tracks"), "No space left")
    result = tacet(*arguments)
    assert "This run: 3 added, 0 skipped" in result.stdout
    assert_same_catalog(workspace, unbroken)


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


def test_a_second_writer_is_refused(workspace, album, detector):
    with Workspace(workspace).writing():
        result = tacet(*extract_arguments(workspace, album, detector))
    assert_one_sentence(result, "Another tacet process is writing")


@pytest.mark.parametrize("stop", ["Ctrl-C", "SIGTERM"])
def test_a_signal_ends_a_run_without_waiting_for_its_work(workspace, tmp_path, detector, stop):
    path = write_song(tmp_path / "music" / "hangs.wav", 0, seconds=1)
    arguments = extract_arguments(workspace, path.parent, detector)
    with started("-m", "tacet_demucs", *arguments, "--set", "extraction.timeout_s=900") as run:
        children = wait_for(psutil.Process(run.pid).children)
        if stop == "Ctrl-C":
            os.killpg(run.pid, signal.SIGINT)
        else:
            run.terminate()
        log = run.communicate(timeout=120)[1]
        wait_for(lambda: all(map(has_ended, children)), 60)
    assert run.returncode in (130, -signal.SIGTERM) and "Traceback" not in log
    assert not (workspace / "catalog" / "tracks").exists()
