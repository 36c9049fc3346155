"""A listener's verdict belongs to the recording, whichever file holds it."""

import shutil

import pandas as pd
import pytest
import soundfile

from datasets_catalog.catalog.reader import Catalog
from tests.extraction.support import mine, prune, song, write_song


@pytest.fixture
def judged(workspace, tmp_path, detector):
    """A WAV file with two runs, of which the one from 8 s to 20 s is rejected, and another song."""
    path = write_song(tmp_path / "music/song.wav", 3, seconds=20)
    write_song(path.with_name("other.wav"), 4, seconds=20)
    mine(workspace, path.parent, detector)
    catalog = Catalog(workspace)
    catalog.reject(catalog.excerpts(path=path, start_s=slice(9, None)).iloc[0], "run")
    return path


def n_runs(workspace):
    """By file name. Plain pandas must agree with `Catalog`."""
    for name, key in (("runs", "run_id"), ("excerpts", "excerpt_id")):
        rows = pd.read_parquet(workspace / "catalog" / name)
        assert set(rows[key][~rows["rejected"]]) == set(getattr(Catalog(workspace), name)()[key])
    rows = Catalog(workspace).excerpts()
    assert set(rows["run_id"]) == set(Catalog(workspace).runs()["run_id"])
    return rows.groupby(rows["path"].str.rpartition("/")[2])["run_id"].nunique().to_dict()


def test_it_holds_when_the_file_is_converted_even_after_a_prune(judged, workspace, detector):
    audio, rate = soundfile.read(judged)
    judged.unlink()
    mine(workspace, judged.parent, detector)
    prune(workspace, missing=True)
    soundfile.write(judged.with_suffix(".flac"), audio, rate)
    mine(workspace, judged.parent, detector)
    assert n_runs(workspace) == {"song.flac": 1, "other.wav": 2}


@pytest.mark.parametrize("suffix", [".flac", ".mp3"])
def test_it_holds_for_a_file_that_was_converted_before_it_had_a_fingerprint(
    judged, workspace, detector, suffix
):
    """The first three releases took no fingerprints."""
    shutil.rmtree(workspace / "analysis")
    judged.unlink()
    mine(workspace, judged.parent, detector)
    prune(workspace, missing=True)
    soundfile.write(judged.with_suffix(suffix), song(3, 20)[44_100:], 44_100)
    mine(workspace, judged.parent, detector)
    assert n_runs(workspace) == {f"song{suffix}": 1, "other.wav": 2}
    [start_s] = Catalog(workspace).verdicts()["start_s"]
    [run_start_s] = Catalog(workspace).runs(rejected=True).query("rejected")["start_s"]
    assert start_s == pytest.approx(run_start_s, abs=0.15)


def test_it_holds_for_an_mp3_that_starts_later_and_is_withdrawn_from_either(
    judged, workspace, detector
):
    soundfile.write(judged.with_suffix(".mp3"), song(3, 20)[44_100:], 44_100)
    mine(workspace, judged.parent, detector)
    assert n_runs(workspace) == {"song.wav": 1, "song.mp3": 1, "other.wav": 2}
    catalog = Catalog(workspace)
    first, second = catalog.verdicts()["start_s"]
    assert second - first == pytest.approx(-1, abs=0.1)
    row = catalog.excerpts(rejected=True, path=judged.with_suffix(".mp3")).iloc[-1]
    assert catalog.restore(row) == 1
    assert n_runs(workspace) == {"song.wav": 2, "song.mp3": 2, "other.wav": 2}
    catalog.reject(row, "track")
    assert n_runs(workspace) == {"other.wav": 2}
