"""What a listing takes, what it passes over, and what it does not take for deleted."""

import errno
import os
import shutil
import unicodedata

import pytest
from tacet_demucs.flows.config.project import configure
from tacet_demucs.flows.pipeline import extract_flow
from tacet_demucs.flows.report.jobs import extraction_text

from datasets_catalog.base.errors import DataError
from datasets_catalog.ingest.job import run_job
from datasets_catalog.unlabeled.collection import FolderCollection
from datasets_catalog.unlabeled.scan import scan
from tests.extraction.support import (
    SharedWorker,
    by_name,
    ffmpeg,
    mine,
    needs_ffmpeg,
    plan_of,
    refusing,
    table,
    write_song,
)

NAMES = [
    "Album [2020]/a.mp3",
    unicodedata.normalize("NFD", "Björk/b.mp3"),
    "Podcasts/c.mp3",
    "Rock/Live/d.WAV",
    "Rock/Podcasts/e.mp3",
    "f.flac",
]


def touch(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def listed(folder, exclude=()):
    return scan({"music": FolderCollection(str(folder), folder.parent / "ws")}, exclude)


def test_only_known_system_files_are_passed_over_and_each_is_counted(tmp_path):
    music = ["...And Then.mp3", ".38 Special/a.mp3", ".hack.flac", "concert.MKV", "clip.mov"]
    system = ["._a.mp3", ".DS_Store", ".Trash-1000/a.mp3", "__MACOSX/a.mp3", "x/@eaDir/a.mp3"]
    touch(tmp_path, [*music, *system, "cover.jpg", "x/notes"])
    found = listed(tmp_path)
    assert set(found) == {str(tmp_path / name) for name in music}
    assert found.passed_over == {"system": 5, "not audio": 2}


@pytest.mark.parametrize(
    ("glob", "left_out"),
    [
        ("Podcasts", "ce"),
        ("podcasts/", "ce"),
        ("*/Podcasts", "ce"),
        ("**/Podcasts/**", "ce"),
        ("./Podcasts", "c"),
        ("Rock\\Live", "d"),
        ("Rock/**/*.mp3", "e"),
        ("*.wav", "d"),
        ("Album [2020]", "a"),
        ("Björk", "b"),
        ("{root}/Rock", "de"),
        ("cast", ""),
    ],
)
def test_exclude(tmp_path, caplog, glob, left_out):
    touch(tmp_path, NAMES)
    found = listed(tmp_path, [glob.format(root=tmp_path)])
    assert {path.rpartition("/")[2][0] for path in found} == set("abcdef") - set(left_out)
    assert ("matches nothing" in caplog.text) == (not left_out)


def test_excluding_everything_is_an_error(tmp_path):
    touch(tmp_path, NAMES)
    with pytest.raises(DataError, match="exclude less"):
        listed(tmp_path, ["*"])


@needs_ffmpeg
def test_dot_names_and_videos_are_mined_and_the_rest_is_told(workspace, tmp_path, detector):
    song = write_song(tmp_path / "music" / ".38 Special" / "...And Then.flac", 0)
    music, picture = song.parents[1], ["-f", "lavfi", "-i", "color=s=16x16:r=1:d=6"]
    ffmpeg(*picture, "-i", song, "-t", 6, "-c:v", "mpeg4", "-c:a", "flac", music / "concert.mkv")
    ffmpeg(*picture, "-c:v", "mpeg4", music / "mute.avi")
    touch(music, ["._concert.mkv", "cover.jpg", "Podcasts/talk.mp3"])
    overrides = {"data.detector": detector, "data.exclude": ["Podcasts"], "compute.workers": 1}
    configure(workspace, preset="cpu", unlabeled=music, overrides=overrides)
    told = extraction_text(extract_flow(workspace))
    assert by_name(workspace) == {song.name: "ok", "concert.mkv": "ok", "mute.avi": "failed"}
    assert table(workspace, "excerpts").path.nunique() == 2
    assert "Passed over: 1 excluded, 1 not audio, 1 system." in told


def test_an_unreadable_folder_is_not_taken_for_deleted(workspace, music, detector, caplog):
    write_song(music / "locked" / "deep" / "d.flac", 5)
    mine(workspace, music, detector)
    before = table(workspace, "excerpts")
    write_song(music / "new.flac", 6)
    with refusing(music / "locked"):
        changes = mine(workspace, music, detector)
    assert f"Cannot list {music / 'locked'} (permission denied)" in caplog.text
    assert (changes.added, changes.missing, changes.passed_over) == (1, 0, {"unreadable": 1})
    assert set(before.excerpt_id) < set(table(workspace, "excerpts").excerpt_id)
    assert all((workspace / path).exists() for path in before.audio_path)
    assert mine(workspace, music, detector).unchanged == 5
    shutil.rmtree(music / "locked")
    assert mine(workspace, music, detector).missing == 1


def test_a_link_to_an_unmounted_disk_is_not_taken_for_deleted(workspace, music, detector, tmp_path):
    write_song(tmp_path / "disk" / "d.flac", 5)
    (music / "more").symlink_to(tmp_path / "disk")
    mine(workspace, music, detector)
    (tmp_path / "disk").rename(tmp_path / "away")
    assert mine(workspace, music, detector).statuses == {"ok": 4}


def test_an_unreadable_root_changes_nothing(music):
    with refusing(music), pytest.raises(DataError, match=os.strerror(errno.EACCES).lower()):
        listed(music)


def test_an_excluded_track_leaves_and_returns_without_analysis(workspace, music, detector):
    mine(workspace, music, detector)
    run_job(plan_of(workspace, detector), listed(music, ["a.*"]), SharedWorker())
    assert not table(workspace, "excerpts").path.str.endswith("a.flac").any()
    changes = mine(workspace, music, detector)
    assert (changes.analysed, changes.statuses) == (0, {"ok": 3})
