"""The release of commit 23082c3: a workspace with a teacher, named runs and their controls.

The archive is what it wrote from `write_music`, with a tiny band masker that also mines. The run
`waves` is a Demucs, and `stopped` was stopped at step 3 of 6. `expected.json` has the losses of
unbroken runs.
"""

import logging
import shutil

import pandas as pd
import pytest

import tacet_demucs
from datasets_catalog import verify_catalog
from tests.released.archives import VERSION_3
from tests.statuses import statuses_of


@pytest.fixture
def old(tmp_path):
    """Unpacked where it was not written, so extraction and labelling see moved files."""
    return VERSION_3.unpack(tmp_path / "ws")


def costly_files(workspace):
    patterns = ("separators/*/model.*", "pseudo-stems/**/*.ogg", "audio/*/*", "scores/*/test/*")
    return {path: path.stat().st_mtime_ns for each in patterns for path in workspace.glob(each)}


def test_nothing_is_stale_and_nothing_is_done_again(old):
    before, segments = costly_files(old), pd.read_parquet(old / "catalog/segments")
    trained = [each for each in statuses_of(old) if each.stage.startswith(("train", "calibrate"))]
    assert {each.stage for each in trained if not each.reason.startswith("it follows")} == {
        "train/baseline",
        "calibrate",
        "train/control",
        "train/stopped",
    }
    results = tacet_demucs.run_flow(old)
    assert results["extract"]["analysed"] == 0
    assert not results["calibrate"]["ran"] and not verify_catalog(old)
    assert {each.stage for each in statuses_of(old) if each.state != "done"} == {"train/stopped"}
    assert costly_files(old) == before
    kept = ["segment_id", "start_s", "confidence", "stems_path"]
    pd.testing.assert_frame_equal(pd.read_parquet(old / "catalog/segments")[kept], segments[kept])
    assert (old / "tacet.toml").read_text() == (VERSION_3.files / "tacet.toml").read_text()
    for run, released in VERSION_3.expected["gains"].items():
        now = tacet_demucs.compare_flow(old)[run]
        assert {key: now[key] for key in released} == released


def test_an_unfinished_run_goes_on_from_its_checkpoint(old, caplog, monkeypatch):
    # Not through the root logger, whose handlers Prefect replaces when a process first uses it.
    monkeypatch.setattr(logging.getLogger("tacet_training.loop"), "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, "tacet_training.loop"):
        tacet_demucs.train_flow(old, "stopped")
    assert "resuming after step 3 of 6" in caplog.text
    VERSION_3.assert_stored_losses(old, "separators/stopped")


def test_a_seed_gives_the_stored_losses(old):
    for folder in ("separators", "stages/train"):
        shutil.rmtree(old / folder)
    for name in ("baseline", "remix", "student", "control", "waves"):
        tacet_demucs.train_flow(old, name)
        VERSION_3.assert_stored_losses(old, f"separators/{name}")
