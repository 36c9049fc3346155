"""`extract`, `label`, `prune` and their dry runs, as a data engineer meets them."""

import json
import logging

import pandas as pd
import pytest
from tacet_demucs.flows.config.project import Project

from datasets_catalog import Catalog
from datasets_catalog.base.errors import TacetError
from separator.loading.model_file import save_separator
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from tacet_training.optimization import Learner
from tests import bands
from tests.statuses import statuses_of

pytestmark = pytest.mark.usefixtures("shared_worker")


@pytest.fixture
def ws(tmp_path, tacet):
    bands.write_track(tmp_path / "music/a.flac", 1, 60, [("vocals", 2, 9), ("bass", 30, 40)])
    models = [
        f"--set={role}.{key}={bands.COUNTED}"
        for role in ("miner", "teacher")
        for key in ("model", "trust_class")
    ]
    music = f"--set=data.unlabeled.music={tmp_path / 'music'}"
    tacet("settings", tmp_path / "ws", "--preset=cpu", "--set=compute.workers=1", music, *models)
    bands.HEARD.unlink(missing_ok=True)
    yield tmp_path / "ws"
    bands.HEARD.unlink(missing_ok=True)


def heard_s():
    return sum(map(float, bands.HEARD.read_text().split()))


@pytest.mark.parametrize("commands", [("extract", "label"), ("label", "extract")])
def test_a_teacher_that_mines_hears_a_track_once(ws, tacet, commands):
    rows = [json.loads(tacet(command, ws, "--json")) for command in (*commands, "label")]
    assert 60 < heard_s() <= 1.7 * 60
    assert sorted(Catalog(ws).runs()["source"]) == ["bass", "vocals"]
    assert len(Catalog(ws).segments()) == 5
    jobs = pd.read_parquet(ws / "catalog/jobs")
    assert jobs["command"].tolist() == [*commands, "label"] and jobs["ok"].tolist() == [1, 1, 1]
    assert jobs["hours"].tolist() == pytest.approx([1 / 60, 0, 0]) == [row["hours"] for row in rows]
    assert jobs["bytes"][0] > 0 and [row["ran"] for row in rows] == [True, True, False]


def test_adding_a_miner_runs_only_that_one_and_both_must_agree(ws, tacet):
    tacet("extract", ws)
    before = heard_s()
    # With no weights, a masker shares each band equally, and so hears every source everywhere.
    model = build_model(ModelSettings(model="band_masker"), list(bands.BANDS_HZ))
    for weight in model.parameters():
        weight.detach().zero_()
    save_separator(second := ws.parent / "second/model.safetensors", model, {})
    tacet(
        "extract", ws, "--miner", bands.COUNTED, "--miner", second, "--trust-class", bands.COUNTED
    )
    assert heard_s() == before and Catalog(ws).runs().empty
    tacet("extract", ws, "--miner", bands.COUNTED, "--trust-class", bands.COUNTED)
    assert heard_s() == before and len(Catalog(ws).runs()) == 2


def test_a_dry_run_plans_and_warns_and_prune_says_how_much(ws, tacet, monkeypatch):
    plan = tacet("label", ws, "--dry-run")
    assert "1 of 1 files are due" in plan and "by a timed sample" in plan and "Warning" not in plan
    with monkeypatch.context() as patch:
        patch.setattr("tacet_demucs.flows.doctor.estimates.free_bytes", lambda path: 1000)
        assert "is too small" in tacet("label", ws, "--dry-run")
    tacet("label", ws)
    assert tacet("prune", ws) == "There is nothing to prune.\n"
    (ws.parent / "music/a.flac").unlink()
    bands.write_track(ws.parent / "music/b.flac", 2, 3)
    assert "1 file(s) are gone" in tacet("label", ws, "--dry-run")
    tacet("label", ws)
    assert "nothing to prune.\nMissing tracks keep" in tacet("prune", ws)
    assert "Would free" in tacet("prune", ws, "--missing", "--dry-run")
    assert json.loads(tacet("prune", ws, "--missing", "--json"))["pseudo-stems"]["items"] == 1
    assert len(list(ws.glob("pseudo-stems/*/*/*/"))) == 1


def test_a_label_that_fails_midway_remembers_its_new_collection(ws, tacet, monkeypatch):
    def fail(*arguments):
        raise TacetError("The disk has gone.")

    bands.write_track(ws.parent / "more/b.flac", 2, 3)
    with monkeypatch.context() as patch, pytest.raises(TacetError, match="has gone"):
        patch.setattr("datasets_catalog.ingest.tables.write_segments", fail)
        tacet("label", ws, "--unlabeled", ws.parent / "more")
    assert set(Project.open(ws).settings.data.unlabeled) == {"music", "more"}
    assert tacet("prune", ws) == "There is nothing to prune.\n"
    assert "This run: 0 labelled" in tacet("label", ws)


@pytest.mark.slow
def test_a_stopped_student_resumes_on_the_tracks_that_it_began_with(ws, tacet, monkeypatch, caplog):
    def learn_until_the_power_fails(self, update, step):
        if step == 2:
            raise KeyboardInterrupt
        return learn(self, update, step)

    bands.write_track(ws.parent / "music/b.flac", 2, 13)
    small = ("steps=4", "batch_size=2", "validations=1", "band_masker.channels=[4,8,16]")
    tacet(
        "label", ws, "--set=compute.checkpoint_every_s=0", *(f"--set=separator.{s}" for s in small)
    )
    learn = Learner.learn
    with monkeypatch.context() as patch, pytest.raises(AssertionError, match="130"):
        patch.setattr(Learner, "learn", learn_until_the_power_fails)
        tacet("train", ws, "--name", "student")
    bands.write_track(ws.parent / "music/c.flac", 3, 13)
    tacet("label", ws)
    with caplog.at_level(logging.INFO):
        tacet("train", ws, "--name", "student")
    assert "resuming after step 2 of 4" in caplog.text
    [student] = [each for each in statuses_of(ws) if each.stage == "train/student"]
    assert "the pseudo-stems changed" in student.reason
