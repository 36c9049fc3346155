"""The catalog in a notebook: why little was mined, a track's plot, and players."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import soundfile
from tacet_demucs.flows.config.project import Project, configure
from tacet_demucs.flows.stages import job

from datasets_catalog.base.errors import UsageError
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.workers.pool import LocalRunner
from tests.extraction.gpu import Scripted, mining_plan
from tests.extraction.support import SharedWorker, write_song

# By the track's length: the curve of drums from 8 s on, and for how long. Its threshold is 0.9.
RESTS = {15: (0.95, 6), 16: (0.95, 6), 17: (0.7, 6), 18: (0.95, 3), 19: (0.3, 9), 20: (0.95, 0.5)}


@pytest.fixture
def catalog(workspace, tmp_path, monkeypatch):
    for seconds in (2, *RESTS):
        write_song(tmp_path / f"music/{seconds}.wav", seconds, seconds)
    soundfile.write(tmp_path / "music/silence.wav", np.zeros(15 * 8000), 8000)
    (tmp_path / "music/empty.wav").touch()
    plan = mining_plan(
        workspace, Scripted(tmp_path / "calls", rests=RESTS), thresholds={"drums": 0.9}
    )
    monkeypatch.setattr(job, "job_plan", lambda *_, **__: plan)
    monkeypatch.setattr(LocalRunner, "map", SharedWorker.map)
    configure(workspace, preset="cpu", unlabeled=tmp_path / "music")
    job.extraction_stage(Project.open(workspace)).ensure()
    return Catalog(workspace)


def test_coverage_gives_each_track_and_source_its_seconds_or_its_reason(catalog, tmp_path):
    catalog.reject(catalog.excerpts(path=tmp_path / "music/16.wav").iloc[0])
    rows = catalog.coverage()
    rows.index = rows["path"].str.extract(r"(\w+)\.wav")[0]
    drums = rows[rows["source"] == "drums"]
    assert len(rows) == 4 * len(drums)
    assert drums["reason"].fillna("").to_dict() == {
        "15": "",
        "16": "rejected",
        "17": "near_threshold",
        "18": "rests_too_short",
        "19": "plays_throughout",
        "20": "plays_throughout",
        "2": "too_short",
        "silence": "no_sound",
        "empty": "failed",
    }
    assert drums["mined_s"].sum() == drums["mined_s"]["15"] == pytest.approx(6, abs=0.15)
    assert drums["p_best"]["17"] == pytest.approx(0.7)
    assert rows[rows["source"] == "vocals"]["reason"]["15"] == "not_mined"
    assert len(catalog.coverage(duration_s=slice(19, None))) == 8
    assert catalog.coverage(track_id=[]).empty


def test_a_notebook_plays_and_plots_by_ids_and_verdicts_have_their_time(catalog, tmp_path):
    rows, path = catalog.excerpts(), tmp_path / "music/15.wav"
    np.testing.assert_array_equal(catalog.audio(rows["excerpt_id"][1]), catalog.audio(rows.iloc[1]))
    assert catalog.player(rows["run_id"][0]).audio.shape[1] > 5.8 * 44_100
    marked = rows[:2].assign(path="<b>")
    for several in (rows["excerpt_id"][:2], list(rows["excerpt_id"][:2]), marked):
        page = catalog.player(several)._repr_html_()
        assert page.count("<audio") == 2 and rows["excerpt_id"][1] in page and "<b>" not in page
    for call in (catalog.audio, catalog.plot):
        with pytest.raises(UsageError, match="nothing"):
            call("nothing")

    verdicts = catalog.root / "catalog/verdicts"
    assert pd.read_parquet(verdicts).empty
    catalog.reject(row := catalog.runs(path=path).iloc[0], "track")
    pq.write_table(pq.read_table(verdicts).drop(["time"]), verdicts / "part-00000.parquet")
    catalog.reject(row)
    undated, dated = pd.read_parquet(verdicts)["time"]
    assert pd.isna(undated) and abs(datetime.now(UTC) - dated) < timedelta(minutes=10)

    for track in (path, row, row["track_id"]):
        drums, *others = catalog.plot(track).axes
        assert len(others) == 3 and drums.lines[1].get_ydata()[0] == 0.9
        assert [each.get_label() for each in drums.patches] == ["run", "rejected", "rejected"]
        assert drums.patches[0].get_x() == pytest.approx(8, abs=0.1)
