"""The release of commit b499b04: its results and its workspaces hold.

The archive is a workspace that it wrote from `write_music`, stopped at step 3 of the 6 of `remix`.
`expected.json` is what it computed in an unbroken run, and what it offered to programs.
"""

import shutil

import numpy as np
import pandas as pd
import pytest

import tacet_demucs
from datasets_catalog import Catalog, verify_catalog
from tests.command_line import tacet
from tests.released.archives import VERSION_2

ARCHIVE, EXPECTED = VERSION_2.files, VERSION_2.expected


@pytest.fixture
def old(tmp_path):
    return VERSION_2.unpack(tmp_path / "ws")


def test_a_workspace_resumes_and_trains_nothing_that_was_done(old):
    assert len(Catalog(old).excerpts()) == 8 and not verify_catalog(old)
    results = tacet_demucs.run_flow(old)
    assert not results["train-detector"]["ran"] and not results["calibrate"]["ran"]
    assert results["extract"]["analysed"] == 0
    assert not results["train"]["baseline"]["ran"]
    VERSION_2.assert_stored_losses(old, "separators/remix")
    for system, scores in EXPECTED["scores"].items():
        assert results["evaluate"][system] == pytest.approx(scores, abs=0.02)
    assert (old / "tacet.toml").read_text() == (ARCHIVE / "tacet.toml").read_text()


def test_an_unfinished_run_goes_on_from_its_checkpoint(old):
    result = tacet("train", old)
    assert "resuming after step 3 of 6" in result.stderr, result.stderr
    assert result.returncode == 0


def test_a_seed_gives_the_stored_losses(old):
    for folder in ("separators", "stages", "detector"):
        shutil.rmtree(old / folder)
    tacet_demucs.train_detector_flow(old)
    tacet_demucs.train_flow(old)
    for folder in EXPECTED["losses"]:
        VERSION_2.assert_stored_losses(old, folder)


def test_extraction_gives_the_stored_tables(old, tmp_path):
    stored = shutil.move(old / "catalog", tmp_path / "catalog")
    shutil.rmtree(old / "audio")
    assert tacet_demucs.extract_flow(old)["analysed"] == 2

    def table(catalog, name):
        rows = pd.read_parquet(catalog / name).drop(columns=["path", "mtime_ns"], errors="ignore")
        keys = [key for key in ("track_id", "run_id", "start_s") if key in rows]
        return rows.sort_values(keys, ignore_index=True)

    for name in ("tracks", "activity", "runs", "excerpts"):
        before, now = table(stored, name), table(old / "catalog", name)
        # The sawtooths have an offset and a slow beat, which levels no longer count.
        levels = [np.hstack(rows.pop("level_db")) for rows in (now, before) if "level_db" in rows]
        assert not levels or np.abs(np.subtract(*levels)).max() < 0.3
        pd.testing.assert_frame_equal(now[before.columns], before, atol=1e-2, rtol=1e-3)


def test_a_deployments_entrypoint_starts(old):
    from prefect.flows import load_flow_from_entrypoint

    result = load_flow_from_entrypoint(EXPECTED["entrypoint"])(workspace=str(old), retrain=False)
    assert result["statuses"] == {"ok": 2}
