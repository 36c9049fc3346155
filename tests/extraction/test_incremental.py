"""A run does what is new, and nothing else."""

import os
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
import soundfile
import soxr
from tacet_demucs.flows.config.project import Project, configure
from tacet_demucs.flows.stages.job import extraction_stage, run_extraction

from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.errors import DataError, FormatError
from datasets_catalog.base.workspace import HELD_OUT_FILE
from datasets_catalog.catalog import stores
from datasets_catalog.ingest import tables
from datasets_catalog.ingest.job import run_job
from datasets_catalog.ingest.thresholds import Thresholds
from datasets_catalog.workers.pool import LocalRunner
from silence_detector.detector import Detector
from silence_detector.miner import DetectorMiner, detector_id
from tests.extraction.support import (
    SharedWorker,
    assert_same_catalog,
    by_name,
    files_of,
    mine,
    plan_of,
    prune,
    song,
    table,
    with_miner,
    write_song,
)


@pytest.fixture
def run(workspace, music, detector):
    """Runs again on a workspace that has mined `music`."""
    assert mine(workspace, music, detector).added == 3
    return lambda **options: mine(workspace, music, detector, **options)


def test_only_new_and_changed_files_are_analysed(run, workspace, music, detector, tmp_path):
    assert run().analysed == 0
    write_song(music / "b.flac", 10)
    write_song(music / "d.flac", 11)
    os.utime(music / "c.flac", (1, 1))
    changes = run()
    assert (changes.analysed, changes.unchanged) == (2, 1)
    (fresh := tmp_path / "fresh").mkdir()
    mine(fresh, music, detector)
    assert table(workspace, "excerpts").equals(table(fresh, "excerpts"))
    assert len(list(workspace.glob("audio/*/*"))) == 10
    prune(workspace)
    assert len(list(workspace.glob("audio/*/*"))) == len(table(fresh, "runs")) == 8


def test_moved_copied_and_deleted_files(run, workspace, music):
    before, ids = table(workspace, "excerpts"), by_name(workspace, "track_id")
    (music / "a.flac").rename(music / "moved.flac")
    shutil.copy(music / "b.flac", music / "0 copy.flac")
    gone = (music / "c.flac").rename(music.parent / "c.flac")
    changes = run()
    assert (changes.analysed, changes.moved, changes.missing, changes.added) == (0, 1, 1, 0)
    assert by_name(workspace) == {
        "moved.flac": "ok",
        "b.flac": "ok",
        "0 copy.flac": "duplicate",
        "c.flac": "missing",
    }
    after = table(workspace, "excerpts")
    assert list(after.excerpt_id) == list(before.excerpt_id[before.track_id != ids["c.flac"]])
    assert set(after.path[after.track_id == ids["a.flac"]]) == {str(music / "moved.flac")}

    gone.rename(music / "c.flac")
    (music / "b.flac").unlink()
    assert run().analysed == 0
    assert by_name(workspace)["0 copy.flac"] == by_name(workspace)["c.flac"] == "ok"
    after = table(workspace, "excerpts")
    assert list(after.excerpt_id) == list(before.excerpt_id)
    assert all((workspace / path).exists() for path in after.audio_path)


def test_an_empty_or_unmounted_folder_deletes_nothing(run, workspace, music):
    shutil.rmtree(music)
    with pytest.raises(DataError, match="mount it"):
        run()
    music.mkdir()
    with pytest.raises(DataError, match="mount it"):
        run()
    assert set(by_name(workspace).values()) == {"ok"}


class Meddler(SharedWorker):
    """Does something just before the files are analysed."""

    def __init__(self, meddle):
        self._meddle = meddle

    def map(self, task, plan, items):
        self._meddle()
        return super().map(task, plan, items)


def test_a_folder_unmounted_midway_fails_no_file(workspace, music, detector, tmp_path):
    with pytest.raises(DataError, match="empty or absent"):
        mine(workspace, music, detector, Meddler(lambda: music.rename(tmp_path / "away")))
    (tmp_path / "away").rename(music)
    assert mine(workspace, music, detector).statuses == {"ok": 3}


def test_a_file_that_changes_midway_is_taken_up_next_with_its_copy(workspace, music, detector):
    shutil.copy(music / "a.flac", music / "copy.flac")
    mine(workspace, music, detector, Meddler(lambda: write_song(music / "a.flac", 12)))
    assert "changed while" in by_name(workspace, "error")["a.flac"]
    assert mine(workspace, music, detector).statuses == {"ok": 4}


@pytest.mark.parametrize(
    "settings", [{"thresholds": {"drums": 1.0, "vocals": 0.0}}, {"excerpt_s": 6.25, "stride_s": 1}]
)
def test_new_criteria_need_no_miner(run, workspace, music, detector, tmp_path, settings):
    before = table(workspace, "excerpts")
    plan = plan_of(workspace, detector, **settings)
    plan = with_miner(plan, DetectorMiner(tmp_path / "no model"))
    assert run_job(plan, files_of(workspace, music), SharedWorker()).analysed == 0
    (fresh := tmp_path / "fresh").mkdir()
    mine(fresh, music, detector, **settings)
    assert_same_catalog(workspace, fresh)
    after = table(workspace, "excerpts")
    assert not set(after.excerpt_id) & set(before.excerpt_id)
    run()
    assert list(table(workspace, "excerpts").excerpt_id) == list(before.excerpt_id)


def test_deleted_audio_is_cut_again(run, workspace):
    path = next(workspace.glob("audio/*/*"))
    content = path.read_bytes()
    path.unlink()
    assert run().analysed == 0
    assert path.read_bytes() == content


def test_a_new_detector_replaces_every_row(run, workspace, music, detector, tmp_path):
    other = shutil.copytree(detector, tmp_path / "detector")
    old = Detector.load(detector)
    Detector(old.settings, old.sources).save(other / "model.safetensors", {})
    configure(workspace, preset="cpu", unlabeled=music, overrides={"data.detector": other})
    with pytest.raises(DataError, match="another model"):
        extraction_stage(Project.open(workspace))
    new_id = detector_id(other / "model.safetensors")
    Thresholds.load(other).model_copy(update={"detector_id": new_id}).save(other)
    assert mine(workspace, music, other).analysed == 3
    for name in ("activity", "runs", "excerpts"):
        assert set(table(workspace, name).detector_id) == {new_id}


def test_curves_of_another_method_are_computed_again(workspace, music, detector, monkeypatch):
    configure(workspace, preset="cpu", unlabeled=music, overrides={"data.detector": detector})
    monkeypatch.setattr(LocalRunner, "map", SharedWorker.map)
    run_extraction(Project.open(workspace))
    assert not extraction_stage(Project.open(workspace)).why_run()
    monkeypatch.setattr(stores, "METHOD", 2)
    assert "the way that curves are computed" in extraction_stage(Project.open(workspace)).why_run()


def test_an_earlier_releases_curves_do_not_outlive_the_next_extract(
    workspace, music, detector, unbroken, monkeypatch
):
    """Releases before the stores kept curves in `activity` alone, and heard a DC offset."""
    configure(workspace, preset="cpu", unlabeled=music, overrides={"data.detector": detector})
    monkeypatch.setattr(LocalRunner, "map", SharedWorker.map)
    run_extraction(Project.open(workspace))
    shutil.rmtree(workspace / "analysis")
    rows = pq.read_table(path := workspace / "catalog/activity/part-00000.parquet")
    wrong = rows.set_column(rows.schema.get_field_index("p_vocals"), "p_vocals", rows["peak"])
    pq.write_table(wrong.replace_schema_metadata({"tacet.format_version": "2"}), path)
    assert run_extraction(Project.open(workspace))["analysed"] == 3
    assert table(workspace, "activity").equals(table(unbroken, "activity"))
    assert not run_extraction(Project.open(workspace))["ran"]


def test_files_follow_the_music_and_not_the_runs(run, workspace, music, monkeypatch):
    monkeypatch.setattr(tables, "_PART_SAMPLES", 16 * 14 * 44_100)  # full at eight songs
    for seed in range(20, 26):
        write_song(music / f"{seed}.flac", seed)
        run()
    assert table(workspace, "activity").track_id.is_unique
    assert len(table(workspace, "activity")) == 9
    names = ("tracks", "activity", "runs", "excerpts/source=drums")
    assert [len(list((workspace / "catalog" / t).iterdir())) for t in names] == [1, 2, 2, 2]


def test_a_reencoded_test_song_is_not_mined(workspace, music, detector):
    held_out = song(30, 20)
    index = SongIndex.build([("Test Song", soxr.resample(held_out.mean(1), 44_100, 16_000))])
    index.save(workspace / "detector" / HELD_OUT_FILE)
    leak = soxr.resample(held_out[30_000:] * np.float32(0.5), 44_100, 48_000)
    soundfile.write(music / "renamed.mp3", leak, 48_000)
    assert mine(workspace, music, detector).statuses == {"ok": 3, "test_overlap": 1}
    assert "Test Song" in by_name(workspace, "error")["renamed.mp3"]
    assert not table(workspace, "excerpts").path.str.endswith(".mp3").any()


@pytest.mark.parametrize("name", ["tracks", "activity", "runs", "excerpts/source=drums"])
def test_a_newer_format_is_refused(unbroken, album, detector, tmp_path, name):
    workspace = shutil.copytree(unbroken, tmp_path / "ws")
    configure(workspace, preset="cpu", unlabeled=album, overrides={"data.detector": detector})
    path = workspace / "catalog" / name / "part-00000.parquet"
    rows = pq.ParquetFile(path).read()
    pq.write_table(rows.replace_schema_metadata({"tacet.format_version": "3"}), path)
    with pytest.raises(FormatError, match="upgrade tacet"):
        extraction_stage(Project.open(workspace))
