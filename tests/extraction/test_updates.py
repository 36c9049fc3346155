"""An update costs what has changed, and is seen whole."""

import shutil

import pytest

from datasets_catalog.catalog.queries import Tables
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.ingest import tables
from datasets_catalog.ingest.plan import Mining
from tests.extraction.support import mine, table, write_song


@pytest.fixture
def three_files(workspace, music, detector, monkeypatch):
    """Each table has a file for each song."""
    monkeypatch.setattr(tables, "_PART_SAMPLES", 44_100)
    mine(workspace, music, detector)


def written(workspace):
    catalog = workspace / "catalog"
    return {
        (str(path.relative_to(catalog)), path.stat().st_mtime_ns)
        for path in catalog.rglob("*.parquet")
    }


def test_a_new_track_leaves_the_others_rows_alone(
    three_files, workspace, music, detector, monkeypatch
):
    before, derived, mined = written(workspace), set(), Mining.mined
    monkeypatch.setattr(Mining, "mined", lambda p, a: derived.add(a.track_id) or mined(p, a))
    write_song(music / "d.flac", 7)
    mine(workspace, music, detector)
    assert len(derived) == 1
    assert {name for name, _ in before - written(workspace)} == {"tracks/part-00000.parquet"}


def test_updates_by_parts_end_as_a_fresh_run_does(
    three_files, workspace, music, detector, tmp_path
):
    changes = [
        lambda: (music / "a.flac").rename(music / "z.flac"),
        lambda: shutil.copy(music / "b.flac", music / "copy.flac"),
        (music / "b.flac").unlink,
        lambda: write_song(music / "c.flac", 8),
        (workspace / "catalog/runs/part-00001.parquet").unlink,
        (workspace / "catalog/activity/part-00000.parquet").unlink,
    ]
    for change in changes:
        change()
        mine(workspace, music, detector)
    (fresh := tmp_path / "fresh").mkdir()
    mine(fresh, music, detector)
    for name in ("runs", "excerpts"):
        assert table(workspace, name).equals(table(fresh, name))


def test_a_read_that_an_update_overtakes_is_made_again(
    three_files, workspace, music, detector, monkeypatch
):
    scan, updates = Tables._scan, [lambda: mine(workspace, music, detector)]

    def overtaken(*arguments):
        rows = scan(*arguments)
        while updates:
            updates.pop()()
        return rows

    write_song(music / "d.flac", 7)
    monkeypatch.setattr(Tables, "_scan", overtaken)
    assert Catalog(workspace).runs().track_id.nunique() == 4
