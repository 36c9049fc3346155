"""Every job gets its row in `catalog/jobs`, and its result says which files failed."""

import shutil
from datetime import UTC, datetime

import pandas as pd
import pytest
from tacet_demucs.flows.config.project import Project, configure
from tacet_demucs.flows.stages.job import FailedFilesError, run_extraction

from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.jobs import mined_hours_since, recorded_job
from datasets_catalog.workers.pool import LocalRunner
from tests.extraction.support import SharedWorker, by_name, table, write_song


@pytest.fixture
def extract(workspace, music, detector, monkeypatch):
    monkeypatch.setattr(LocalRunner, "map", SharedWorker.map)
    configure(workspace, preset="cpu", unlabeled=music, overrides={"data.detector": detector})
    return lambda **options: run_extraction(Project.open(workspace), **options)


def errors(workspace):
    return pd.read_parquet(workspace / "catalog/jobs")["error"].fillna("").tolist()


@pytest.mark.parametrize(
    ("error", "words"), [(KeyboardInterrupt(), "It was cancelled."), (KeyError(1), "KeyError: 1")]
)
def test_a_first_job_that_is_cancelled_or_breaks_gets_its_row(
    extract, workspace, monkeypatch, error, words
):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(LocalRunner, "map", fail)
    with pytest.raises(type(error)):
        extract()
    assert errors(workspace) == [words]


def test_a_job_that_was_killed_gets_its_row_from_the_next(workspace, tmp_path):
    with recorded_job(Workspace(workspace), "label"):
        wreck = shutil.copytree(workspace, tmp_path / "wreck")
    for _ in range(2):
        with recorded_job(Workspace(wreck), "extract"):
            pass
    assert errors(wreck) == ["It was killed, or its machine went down.", "", ""]


def test_max_failed_is_a_share_of_the_files_that_the_job_tried(extract, workspace, music):
    (music / "empty.mp3").touch()
    [failure] = extract(max_failed=0.25)["failures"]
    assert failure["path"] == str(music / "empty.mp3") and "empty" in failure["error"]
    assert extract(max_failed=0)["failures"] == []
    (music / "page.mp3").write_text("<html>Not found</html>")
    write_song(music / "d.flac", 7)
    with pytest.raises(FailedFilesError, match="1 of 2 file") as raised:
        extract(max_failed=0.4)
    assert [each["path"] for each in raised.value.result["failures"]] == [str(music / "page.mp3")]
    assert by_name(workspace)["d.flac"] == "ok" and "1 of 2" in errors(workspace)[-1]


def test_mined_hours_count_only_new_music(extract, workspace, music):
    extract()
    first, between = table(workspace, "runs")["duration_s"].sum() / 3600, datetime.now(UTC)
    (music / "a.flac").rename(music / "moved.flac")
    write_song(music / "d.flac", 7)
    extract()
    total = table(workspace, "runs")["duration_s"].sum() / 3600
    assert mined_hours_since(Workspace(workspace), None) == pytest.approx(total)
    assert mined_hours_since(Workspace(workspace), between) == pytest.approx(total - first)
