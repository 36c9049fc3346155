"""`label` reads collections as extraction does."""

import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
from tacet_demucs.flows.config.project import Project, configure

from datasets_catalog.catalog.stored_stems import StoredStems
from datasets_catalog.workers.devices import DeviceError
from tests.extraction.gpu import SmallGpu
from tests.extraction.support import by_name, label_with, refusing, song, write_song


def segments(workspace):
    return pd.read_parquet(workspace / "catalog" / "segments")


def test_a_zip_and_a_list_give_the_tracks_of_their_folder(workspace, music, unbroken, tmp_path):
    (music / "list.txt").write_text("a.flac\nb.flac\nc.flac\n")
    for place in (shutil.make_archive(tmp_path / "all", "zip", music), music / "list.txt"):
        assert label_with(workspace, place)["statuses"] == {"ok": 3}
        assert set(segments(workspace).track_id) == set(by_name(unbroken, "track_id").values())
    assert (workspace / "calls").read_text() == "111"


def test_exclude_holds_for_every_stage(workspace, music):
    configure(workspace, preset="cpu", unlabeled=music, overrides={"data.exclude": ["[ab].*"]})
    assert list(Project.open(workspace).files) == [str(music / "c.flac")]


def test_an_unreadable_folder_keeps_its_pseudo_stems(workspace, music):
    write_song(music / "locked" / "d.flac", 5)
    label_with(workspace, music)
    before = segments(workspace)
    for _ in range(2):
        with refusing(music / "locked"):
            assert label_with(workspace, music)["passed_over"] == {"unreadable": 1}
        assert segments(workspace).equals(before)
    assert label_with(workspace, music)["statuses"] == {"ok": 4}
    assert (workspace / "calls").read_text() == "1111"


def test_a_gpus_failure_stops_it_and_fails_no_file(workspace, music):
    with pytest.raises(DeviceError, match="out of memory"):
        label_with(workspace, music, fits=False)
    assert label_with(workspace, music)["statuses"] == {"ok": 3}


def test_the_teacher_hears_an_inverted_channel_upright(workspace, tmp_path):
    audio = song(0)[:, :1] * [1, -1]
    soundfile.write(tmp_path / "inverted.wav", audio, 44_100)
    label_with(workspace, tmp_path / "inverted.wav")
    folder = workspace / segments(workspace).stems_path[0]
    stems = StoredStems(folder, SmallGpu.sources).read(0, len(audio))
    np.testing.assert_allclose(stems["drums"], audio.T / 2, atol=1e-4)
