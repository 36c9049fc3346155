"""The workspaces of every release open whole, and nothing in them is trained again."""

import json
import logging
import os
import shutil
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.config.project import Project

import tacet_demucs
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.stores import MeasureStore, Store
from silence_detector.trainer import train_detector
from tacet_demucs import Catalog, Detector, Separator, configure, verify_catalog
from tacet_training.checkpoints import Checkpoints
from tests.released.archives import ARCHIVES, CHIRP, VERSION_1, VERSION_2, VERSION_3, VERSION_4
from tests.statuses import statuses_of

STEREO = np.stack([CHIRP, CHIRP / 2])
UNFINISHED = {VERSION_2: "remix", VERSION_3: "stopped", VERSION_4: "stopped"}


def contents(workspace, *patterns):
    paths = (path for each in patterns or ["**/*"] for path in workspace.glob(each))
    return {p.relative_to(workspace): p.read_bytes() for p in paths if p.is_file()}


def due(workspace):
    """The stages that would run for a reason of their own."""
    found = statuses_of(workspace)
    return {s.stage for s in found if s.state != "done" and not s.reason.startswith("it follows")}


@contextmanager
def read_only(archive):
    """Unpack where nothing can be written. Root ignores permissions, so it gives up its rights."""
    with tempfile.TemporaryDirectory() as folder:
        workspace, user = archive.unpack(Path(folder)), os.geteuid()
        for path in (workspace, *workspace.rglob("*")):
            path.chmod(0o555)
        os.seteuid(user or 65_534)
        try:
            with pytest.raises(PermissionError):
                (workspace / "probe").touch()
            yield workspace
        finally:
            os.seteuid(user)


@pytest.mark.parametrize("archive", UNFINISHED, ids=str)
def test_reading_needs_no_write_access(archive, tmp_path):
    def read(workspace):
        stems = Separator(workspace / "separators/baseline").separate(STEREO, 44_100)
        return (
            list(Catalog(workspace).excerpts()["excerpt_id"]),
            stems["bass"].tolist(),
            due(workspace),
        )

    configure(migrated := archive.unpack(tmp_path))
    expected = read(migrated)
    with read_only(archive) as workspace:
        assert read(workspace) == expected
    assert expected[0]
    assert expected[2] <= {"extract", "label", "report", "evaluate", f"train/{UNFINISHED[archive]}"}


@pytest.mark.parametrize("archive", ARCHIVES, ids=str)
def test_a_workspace_is_migrated_once_and_keeps_its_settings_and_models(archive, tmp_path):
    before, models = (
        Project.open(archive.unpack(tmp_path)).settings,
        contents(tmp_path, "**/*.safetensors"),
    )
    assert configure(tmp_path) == before == Project.open(tmp_path).settings
    assert tomllib.loads((tmp_path / "tacet.toml").read_text())["format_version"] == 5
    assert (tmp_path / "tacet.old.toml").read_text() == (archive.files / "tacet.toml").read_text()
    assert contents(tmp_path, "**/*.safetensors") == models
    migrated = (tmp_path / "tacet.toml").stat().st_mtime_ns
    configure(tmp_path)
    assert (tmp_path / "tacet.toml").stat().st_mtime_ns == migrated


@pytest.mark.parametrize("archive", UNFINISHED, ids=str)
def test_a_migration_that_is_killed_at_any_step_is_finished_by_the_next(
    archive, tmp_path, monkeypatch
):
    """Every change takes effect through a rename, so the process dies before each in turn."""

    class Killed(BaseException):
        pass

    def dying(rename):
        def call(path, target):
            renames.append(path)
            if len(renames) > limit:
                raise Killed
            return rename(path, target)

        return call

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, dying(getattr(Path, name)))
    renames, limit, whole = [], np.inf, tmp_path / "whole"
    archive.files.root.extractall(whole)
    settings, expected = configure(whole), contents(whole)
    assert len(renames) > 3
    for step in range(len(renames)):
        archive.files.root.extractall(workspace := tmp_path / str(step))
        renames, limit = [], step
        with pytest.raises(Killed):
            configure(workspace)
        limit = np.inf
        assert Project.open(workspace).settings == settings == configure(workspace)
        assert contents(workspace) == expected


@pytest.mark.slow
@pytest.mark.parametrize("archive", UNFINISHED, ids=str)
def test_only_the_unfinished_run_trains_and_it_resumes(archive, tmp_path, caplog, monkeypatch):
    old, name = archive.unpack(tmp_path), UNFINISHED[archive]
    costly = "detector/model.*", "separators/*/model.*", "pseudo-stems/**/*.ogg"
    before, excerpts = (
        {p: p.stat().st_mtime_ns for each in costly for p in old.glob(each)},
        Catalog(old).excerpts(),
    )
    assert not verify_catalog(old)
    # Not through the root logger, whose handlers Prefect replaces when a process first uses it.
    monkeypatch.setattr(logging.getLogger("tacet_training.loop"), "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, "tacet_training.loop"):
        tacet_demucs.train_flow(old, name)
    assert "resuming after step 3 of 6" in caplog.text
    archive.assert_stored_losses(old, f"separators/{name}")

    results = tacet_demucs.run_flow(old)
    assert not results["calibrate"]["ran"] and not any(r["ran"] for r in results["train"].values())
    # The curves of releases before the fourth are computed again, as they counted a DC offset.
    assert results["extract"]["analysed"] == (0 if archive is VERSION_4 else 2)
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert sorted(Catalog(old).excerpts()["excerpt_id"]) == sorted(excerpts["excerpt_id"])
    assert not due(old) and not verify_catalog(old)
    for system, scores in archive.expected.get("scores", {}).items():
        assert results["evaluate"][system] == pytest.approx(scores, abs=0.02)
    for run, released in archive.expected.get("gains", {}).items():
        now = tacet_demucs.compare_flow(old, seeds=0)[run]
        assert {key: now[key] for key in released} == released


@pytest.mark.parametrize(
    ("archive", "names"),
    [
        (VERSION_2, ["baseline", "remix"]),
        (VERSION_3, ["baseline", "remix", "student", "control", "waves"]),
        (VERSION_4, ["baseline", "remix", "student", "scnet"]),
    ],
    ids=["version-2", "version-3", "version-4"],
)
def test_a_seed_gives_the_stored_losses(archive, names, tmp_path):
    old = archive.unpack(tmp_path)
    for folder in ("separators", "stages/train"):
        shutil.rmtree(old / folder)
    for name in names:
        tacet_demucs.train_flow(old, name)
        archive.assert_stored_losses(old, f"separators/{name}")
        # Later runs start from the released baseline, whose average of 6 steps was not debiased.
        archive.files.root.extract("separators/baseline/model.safetensors", old)


def test_a_seed_gives_the_detectors_stored_losses(tmp_path):
    shutil.rmtree(VERSION_2.unpack(tmp_path) / "detector")
    tacet_demucs.train_detector_flow(tmp_path)
    VERSION_2.assert_stored_losses(tmp_path, "detector")


@pytest.mark.parametrize("archive", [VERSION_1, VERSION_4], ids=["compact", "masking"])
def test_a_detector_gives_what_it_gave(archive, tmp_path):
    archive.files.root.extract("detector/model.safetensors", tmp_path)
    [found] = Detector.load(tmp_path / "detector").probabilities([CHIRP])
    np.testing.assert_allclose(found, archive.expected["chirp"], atol=1e-5)


@pytest.mark.parametrize("model", VERSION_4.expected["separated"])
def test_a_model_file_with_removed_settings_gives_what_it_gave(model, tmp_path):
    path = VERSION_4.files.root.extract(f"models/{model}.safetensors", tmp_path)
    found = Separator(path).separate(STEREO, 44_100)["vocals"][0, ::400]
    np.testing.assert_allclose(found, VERSION_4.expected["separated"][model], atol=1e-5)


@pytest.mark.slow
def test_a_masking_detector_mines_and_a_verdict_holds(tmp_path):
    old = VERSION_4.unpack(tmp_path)
    for folder in ("analysis", "audio", "catalog/activity", "catalog/runs", "catalog/excerpts"):
        shutil.rmtree(old / folder)
    assert tacet_demucs.extract_flow(old)["analysed"] == 2
    assert sorted(Catalog(old).excerpts()["excerpt_id"]) == VERSION_4.expected["excerpts"]
    assert VERSION_4.expected["rejected"] in set(Catalog(old).excerpts(rejected=True)["excerpt_id"])


@pytest.mark.slow
def test_extraction_gives_the_stored_tables(tmp_path):
    old = VERSION_2.unpack(tmp_path / "ws")
    stored = shutil.move(old / "catalog", tmp_path / "catalog")
    shutil.rmtree(old / "audio")
    assert tacet_demucs.extract_flow(old)["analysed"] == 2

    def table(catalog, name):
        rows = pd.read_parquet(catalog / name).drop(columns=["path", "mtime_ns"], errors="ignore")
        keys = [key for key in ("track_id", "run_id", "start_s") if key in rows]
        return rows.sort_values(keys, ignore_index=True)

    for name in ("tracks", "activity", "runs", "excerpts"):
        before, now = table(stored, name), table(old / "catalog", name)
        # The sawtooths have an offset and a slow beat, which that release counted in its levels.
        levels = [np.hstack(rows.pop("level_db")) for rows in (now, before) if "level_db" in rows]
        assert not levels or np.abs(np.subtract(*levels)).max() < 0.3
        pd.testing.assert_frame_equal(now[before.columns], before, atol=1e-2, rtol=1e-3)


def test_another_preset_keeps_the_users_changes_to_the_first_release(tmp_path):
    own = {"width": 2, "steps": 4, "batch_size": 2, "validations": 1}
    detector = configure(VERSION_1.unpack(tmp_path), preset="gpu").detector
    assert detector == preset_settings("gpu").detector.model_copy(update=own)


def test_the_first_releases_checkpoint_resumes_with_its_optimiser(tmp_path):
    old = VERSION_1.unpack(tmp_path)
    settings = configure(old, musdb=old / "music/musdb")
    project, checkpoints = Project.open(old), Checkpoints(old / "detector/checkpoints", "run")
    songs, before = (
        project.cache.load(project.splits.train),
        checkpoints.load()["outcome"]["train_s"],
    )
    summary = train_detector(
        songs, [], settings.detector, settings.compute, old / "detector", "run"
    )
    assert summary["step"] == 4 and summary["train_s"] > before
    assert checkpoints.load()["learner"]["optimizer/main"]["state"][0]["step"] == 4


def test_a_removed_setting_makes_nothing_stale_and_is_named_if_it_mattered(tmp_path, caplog):
    before = due(old := VERSION_2.unpack(tmp_path))
    settings = (old / "tacet.toml").read_text()
    changed = settings.replace('teacher = "none"', 'teacher = "average"')
    assert changed != settings
    (old / "tacet.toml").write_text(changed)
    record = json.loads((path := old / "stages/train/remix.json").read_text())
    record["inputs"]["separator.remix.teacher"] = "average"
    path.write_text(json.dumps(record))
    configure(old)
    assert due(old) == before
    assert "cannot act on separator.remix.teacher = 'average':" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("mark", ["preset_revision", "old model", "no fingerprint", "times"])
def test_curves_that_the_fourth_release_took_over_are_computed_again(tmp_path, mark):
    measures = MeasureStore.of(Workspace(old := VERSION_4.unpack(tmp_path)))
    track_id, measured = min(measures.entries())
    for folder in old.glob("analysis/curves/*"):
        curves = Store(folder).arrays(track_id)
        Store(folder).save(track_id, {source: 0 * curve for source, curve in curves.items()})
    if mark == "preset_revision":
        text = (old / "tacet.toml").read_text().replace("revision = 4", "revision = 3")
        (old / "tacet.toml").write_text(f'{text}\n[miner]\nkind = "both"\n')
    elif mark == "old model":
        (old / "separators/old").mkdir()
        model = (VERSION_2.files / "separators/baseline/model.safetensors").read_bytes()
        (old / "separators/old/model.safetensors").write_bytes(model)
    elif mark == "times":
        for path in old.glob(f"analysis/curves/*/*/{track_id}.*"):
            os.utime(path, (1, 1))
        os.utime(measured, (2, 2))
    else:
        arrays = measures.arrays(track_id)
        measures.save(track_id, {k: v for k, v in arrays.items() if k != "fingerprint"})
    n_stale = 2 if mark in ("preset_revision", "old model") else 1
    assert tacet_demucs.extract_flow(old)["analysed"] == n_stale
    activity = pd.read_parquet(old / "catalog/activity").set_index("track_id")
    assert max(activity.loc[track_id, "p_bass"]) > 1e-3
