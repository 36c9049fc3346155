"""The rows say what the audio is."""

import re

import numpy as np
import pytest
import soundfile
import soxr

from datasets_catalog.catalog.activity import Activity
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tracks import Track
from datasets_catalog.ingest.excerpts import MinedTrack, MiningCriteria
from silence_detector.detector import Detector
from tests.extraction.support import ROOT, mine, table, write_song


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lossy.mp3", {}),
        ("48 kHz.flac", {"rate": 48_000}),
        ("over full scale.wav", {"level": 1.7, "subtype": "FLOAT"}),
        ("all three.mp3", {"rate": 48_000, "level": 1.02}),
    ],
)
def test_an_excerpt_is_the_original_at_its_time(workspace, tmp_path, detector, name, options):
    path = write_song(tmp_path / "music" / name, 5, **options)
    changes = mine(workspace, path.parent, detector)
    original = soxr.resample(*soundfile.read(path, dtype="float32"), 44_100).T  # not FFmpeg's
    catalog = Catalog(workspace)
    rows = catalog.excerpts()
    assert rows.start_s.min() == 0 and rows.start_s.max() > 8
    assert (rows.audio_gain < 1).any() == ("level" in options)
    for _, row in rows.iterrows():
        start = round(row.start_s * 44_100)
        expected = original[:, start : start + 5 * 44_100]
        assert np.abs(catalog.audio(row) - expected).max() < 2**-14  # two steps of 16 bits
        assert row.level_db == pytest.approx(10 * np.log10(np.mean(expected**2)), abs=0.2)
    expected = {"tracks": 1, "runs": 2, "excerpts": len(rows)}
    expected["hours"] = catalog.runs().duration_s.sum() / 3600
    assert changes.mined["drums"] == pytest.approx(expected)


def test_activity_is_the_detector_on_the_whole_track(unbroken, album, detector):
    track = table(unbroken, "tracks").iloc[0]
    mono = soxr.resample(soundfile.read(track.path, dtype="float32")[0].mean(1), 44_100, 16_000)
    stored = table(unbroken, "activity").set_index("track_id").loc[track.track_id]
    expected = Detector.load(detector).probabilities([mono])[0]
    np.testing.assert_allclose([stored.p_drums, stored.p_bass], expected[:2], atol=1e-5)


def test_rows_of_a_case_worked_out_on_paper():
    """A window every 0.064 s. Bass rests from 10 to 50 and from 70 on, drums from 40 to 60."""
    bass, drums = np.zeros((2, 100), np.float32)
    bass[10:51], bass[20], bass[70:], drums[40:61] = 0.9, 0.6, 0.8, 1
    levels, peak = np.full(100, -20, np.float32), np.ones(100, np.float32)
    levels[70:], peak[55] = -30, 2
    activity = Activity(
        "t", "d", "", None, 282_240, 0.064, levels, peak, {"bass": bass, "drums": drums}
    )
    mined = MinedTrack(
        activity, MiningCriteria({"bass": 0.5, "drums": 0.5}, 1.28, 0.64), "detector"
    )
    assert [(s.start, s.stop, s.gain) for s in mined.stretches] == [
        (28_224, 169_344, 0.5),
        (197_568, 279_418, 1),
    ]
    track = Track("t", "c", "p", 0, 0)
    runs, excerpts = (rows.to_pydict() for rows in mined.rows("bass", track))
    assert runs["start_s"] == pytest.approx([0.64, 4.48])
    assert runs["duration_s"] == pytest.approx([2.56, 1.856], abs=1e-4)
    assert runs["p_mean"] == pytest.approx([0.9 - 0.3 / 41, 0.8])
    assert excerpts["start_s"] == pytest.approx([0.64, 1.28, 1.92, 4.48])
    assert excerpts["p_min"] == pytest.approx([0.6, 0.6, 0.9, 0.8])
    assert excerpts["p_mean"] == pytest.approx([0.9 - 0.3 / 21] * 2 + [0.9, 0.8])
    assert excerpts["level_db"] == pytest.approx([-20, -20, -20, -30])
    assert excerpts["audio_start"] == [0, 28_224, 56_448, 0]
    assert excerpts["audio_gain"] == [0.5, 0.5, 0.5, 1]
    assert excerpts["run_id"] == [runs["run_id"][0]] * 3 + [runs["run_id"][1]]
    assert mined.rows("drums", track)[1]["audio_start"].to_pylist() == [30 * 28_224 // 10]


def test_the_manuals_sql_gives_what_pandas_does(unbroken, tmp_path, monkeypatch):
    duckdb = pytest.importorskip("duckdb")
    (tmp_path / "ws").symlink_to(unbroken)
    monkeypatch.chdir(tmp_path)
    queries = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/elsewhere.md").read_text(), re.DOTALL)
    minutes, surest = (duckdb.sql(query).fetchall() for query in queries)
    total = table(unbroken, "runs").duration_s.sum() / 60
    assert minutes == [("drums", "music", 3, pytest.approx(total))]
    p_min = table(unbroken, "excerpts").set_index("excerpt_id").p_min
    assert [p_min[row[0]] for row in surest] == p_min.nlargest(10).tolist()
