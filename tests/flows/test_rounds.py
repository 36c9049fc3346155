"""Controls, seeds, rounds and self-teaching."""

import json
import math
import shutil

import pandas as pd
import pytest
import torch
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.experiments.runs import planned_run
from tacet_demucs.flows.stages import separator as training

import tacet_demucs
from datasets_catalog.base.errors import TacetError, UsageError
from separator import load_separator
from tacet_training.model_files import read_description
from tests import bands

pytestmark = pytest.mark.usefixtures("shared_worker")


@pytest.fixture
def workspace(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


def models(workspace):
    return {p.parent.name: p.stat().st_mtime_ns for p in workspace.glob("separators/*/model.*")}


def test_one_seed_is_not_enough_and_more_are_trained_once(workspace, tacet):
    before = models(workspace)
    assert f"`tacet compare {workspace} --seeds 3`" in tacet("compare", workspace)
    assert models(workspace) == before
    [(run, found)] = json.loads(tacet("compare", workspace, "--seeds=2", "--json")).items()
    assert (run, found["seeds"], found["control"]) == ("remix", 2, "baseline")
    assert found["low_db"] < found["gain_db"] < found["high_db"]
    assert found["verdict"] == "no difference" and len(found["sources"]) == 4
    assert (after := models(workspace)).keys() - before.keys() == {"baseline@1", "remix@1"}
    assert tacet_demucs.compare_flow(workspace, 2)["remix"] == found and models(workspace) == after

    scores = pd.read_parquet(workspace / "catalog/scores")
    sdr = scores.set_index(["run", "round", "seed", "song", "source"])["sdr_db"].unstack("run")
    assert len(sdr) == 2 * 3 * 4
    assert (sdr["remix"] - sdr["baseline"]).mean() == pytest.approx(found["gain_db"])
    one = tacet_demucs.compare_flow(workspace, 0, ["remix@1", "baseline"])["remix@1"]
    by_seed = sdr.groupby("seed").mean()
    assert one["gain_db"] == pytest.approx(by_seed["remix"][1] - by_seed["baseline"][0])

    tacet_demucs.configure(workspace, overrides={"separator.steps": 5})
    tacet_demucs.train_flow(
        workspace, "baseline"
    )  # no longer what remix would be without the collection
    assert "remix: not enough evidence" in tacet("evaluate", workspace)
    before = models(workspace)
    assert "remix: not enough evidence" in tacet("compare", workspace)
    assert models(workspace) == before
    assert tacet_demucs.compare_flow(workspace)["remix"]["seeds"] == 1


def test_any_two_runs_are_compared_song_by_song(workspace, tacet):
    tacet("train", workspace, "--name=short", "--set=separator.steps=3")
    assert [each["round"] for each in json.loads(tacet("history", workspace, "--json"))] == [1]
    before = models(workspace)
    found = json.loads(tacet("compare", workspace, "short", "remix", "--json"))["short"]
    assert (found["control"], found["differences"]) == ("remix", {"separator.steps": [3, 12]})
    assert models(workspace) == before
    sdr = pd.read_parquet(workspace / "catalog/scores").set_index(["song", "source", "run"])
    gains = (lambda t: t["short"] - t["remix"])(sdr["sdr_db"].unstack("run")).unstack("source")
    pd.testing.assert_frame_equal(
        pd.DataFrame(found["by_song"]).T, gains, check_like=True, check_names=False
    )
    printed = tacet("compare", workspace, "short", "remix")
    assert "separator.steps" in printed and all(song in printed for song in gains.index)
    assert "short differs from baseline in" in tacet("history", workspace)
    record = json.loads((workspace / "separators/short/run.json").read_text())
    assert (record["data"], record["control"]) == ("excerpts", "control~short")
    assert record["settings"]["steps"] == 3
    with pytest.raises(TacetError, match="Did you mean short"):
        tacet("compare", workspace, "shrot", "remix")


@pytest.mark.parametrize("runs", ["remix remix", "remix@1 baseline", "remix", "remix typo"])
def test_a_refused_comparison_trains_and_stores_nothing(workspace, music, tacet, runs):
    before = models(workspace), (workspace / "tacet.toml").read_text()
    with pytest.raises(UsageError):
        tacet("compare", workspace, *runs.split(), "--seeds=2", f"--test-songs={music}/musdb/test")
    assert (models(workspace), (workspace / "tacet.toml").read_text()) == before


def test_a_dry_run_downloads_no_model(workspace, tacet, monkeypatch):
    monkeypatch.setattr("tacet_demucs.flows.doctor.dry_run.open_model", pytest.fail)
    planned = tacet("train", workspace, "--name=tuned", "--init=htdemucs", "--dry-run")
    assert "Run tuned: htdemucs, " in planned


def test_with_no_collection_train_gives_a_baseline(music, tacet, tmp_path):
    options = [tmp_path, "--preset=demo", "--musdb", music / "musdb", "--set=separator.steps=2"]
    planned = tacet("train", *options, "--dry-run")
    assert "Run baseline: band_masker, " in planned and "Miner: detector" in planned
    tacet("train", *options)
    assert list(models(tmp_path)) == ["baseline"]


def test_a_control_is_a_run_of_its_own_only_if_no_other_is_that_already(tmp_path):
    def control(run, **overrides):
        tacet_demucs.configure(tmp_path, preset="demo", **overrides)
        return planned_run(Project.open(tmp_path), run).control

    (tmp_path / "catalog/excerpts").mkdir(parents=True)
    assert control("remix") == control("student", overrides={"with_teacher": {}}) == "baseline"
    assert control("student", overrides={"with_teacher.steps": 7}) == "control"
    assert control("a", name="a", overrides={"separator.remix.rate_factor": 0.2}) == "baseline"
    assert control("b", name="b", overrides={"separator.steps": 7}) == "control~b"
    plain = {"separator.steps": 7, "separator.remix.probability": 0}
    assert control("b", name="plain", overrides=plain) == "plain"
    assert preset_settings("paper").with_teacher == {}


def test_a_second_collection_begins_a_round_and_loses_nothing(workspace, tacet, tmp_path):
    first = (workspace / "separators/remix/model.safetensors").read_bytes()
    before = pd.read_parquet(workspace / "catalog/scores")
    shutil.rmtree(workspace / "rounds")  # as a released workspace has it
    bands.write_track(tmp_path / "more/a.flac", 1, 7)
    tacet("run", workspace, "--unlabeled", tmp_path / "more", "--set=extraction.thresholds.bass=0")
    one, two = json.loads(tacet("history", workspace, "--json"))
    assert (one["collections"], two["collections"]) == (["unlabeled"], ["more", "unlabeled"])
    assert (list(one["runs"]), list(two["runs"])) == (["baseline", "remix"], ["remix"])
    assert (
        two["miner"].startswith("detector ")
        and two["runs"]["remix"]["gain"]["control"] == "baseline"
    )
    assert (workspace / "rounds/1/remix/model.safetensors").read_bytes() == first
    assert (workspace / "separators/remix/model.safetensors").read_bytes() != first
    assert load_separator(workspace / "rounds/2/remix")

    assert (one["added"], two["added"]) == (["unlabeled"], ["more"])
    found = json.loads(tacet("compare", workspace, "remix", "rounds/1/remix", "--json"))["remix"]
    by_round = pd.read_parquet(workspace / "catalog/scores").query("run == 'remix'")
    by_round = by_round.groupby("round")["sdr_db"].mean()
    assert found["gain_db"] == pytest.approx(by_round[2] - by_round[1])
    assert found["low_db"] < found["gain_db"] < found["high_db"]
    assert found["differences"]["collections"] == ["more, unlabeled", "unlabeled"]
    assert (found["seeds"], found["songs"], found["verdict"]) == (1, 3, "no difference")
    assert "rounds/1/remix" in tacet("compare", workspace, "rounds/1/remix", "rounds/2/remix")

    assert "pruned" in tacet("history", workspace, "--prune=1")
    assert [path.parts[-3] for path in workspace.glob("rounds/*/*/model.*")] == ["2"]
    assert load_separator(workspace / "separators/baseline")
    scores = pd.read_parquet(workspace / "catalog/scores")
    pd.testing.assert_frame_equal(scores[scores["round"] == 1], before)
    assert set(scores.loc[scores["round"] == 2, "run"]) == {"baseline", "remix"}


@pytest.mark.slow
def test_a_teacher_of_two_sources_teaches_a_student_of_four(workspace, tacet):
    settings = ("--set=with_teacher.steps=5", "--set=teacher.student_hours=0.001")
    printed = tacet("run", workspace, "--teacher", bands.TWO, "--trust-class", bands.TWO, *settings)
    assert "student - control" in printed and "remix - baseline" in printed
    student, control = (
        read_description(workspace / "separators" / n, "separator") for n in ("student", "control")
    )
    assert student["sources"] == control["sources"] == ["drums", "bass", "other", "vocals"]
    assert (
        student["provenance"]["training"]["step"] == control["provenance"]["training"]["step"] == 5
    )
    assert json.loads(tacet("history", workspace, "--json"))[-1]["teacher"].startswith("Voice ")


@pytest.mark.slow
def test_a_student_and_its_control_go_on_from_the_baseline(workspace, tacet):
    teacher = ("--teacher", bands.TWO, "--trust-class", bands.TWO)
    share = ("--set=teacher.fine_tune_share=0.5", "--set=with_teacher.learning_rate=1e-9")
    shutil.rmtree(workspace / "separators/baseline")
    tacet("label", workspace, *teacher, *share)
    assert "train/baseline " in tacet("train", workspace, "--name=student", "--dry-run")
    tacet("train", workspace, "--name=student")
    tacet("train", workspace, "--name=control")
    shutil.rmtree(workspace / "separators/remix")
    found = json.loads(tacet("compare", workspace, "--seeds=2", "--json"))["student"]
    assert (found["control"], found["seeds"]) == ("control", 2)

    folder = workspace / "separators"
    start, steps = load_separator(folder / "baseline"), Project.open(workspace).settings.separator
    for name in ("student", "control", "student@1", "control@1"):
        training = read_description(folder / name, "separator")["provenance"]["training"]
        assert training["step"] == math.ceil(steps.steps / 2)
        torch.testing.assert_close(load_separator(folder / name).state_dict(), start.state_dict())


@pytest.mark.parametrize(
    ("changes", "init", "steps"),
    [
        ({}, "separators/baseline", 60),
        ({"with_teacher.steps": 7}, "separators/baseline", 7),
        ({"with_teacher.band_masker.layers": 2}, "", 100),
        ({"with_teacher.init": "htdemucs"}, "htdemucs", 100),
        ({"data.musdb": ""}, "", 100),
    ],
)
def test_a_student_starts_anew_if_there_is_no_baseline_of_its_kind(workspace, changes, init, steps):
    musdb = Project.open(workspace).path(Project.open(workspace).settings.data.musdb)
    overrides = {"separator.steps": 100, "teacher.fine_tune_share": 0.6, **changes}
    tacet_demucs.configure(workspace / "new", preset="cpu", musdb=musdb, overrides=overrides)
    student = planned_run(project := Project.open(workspace / "new"), "student")
    for run in (student, planned_run(project, student.control)):
        assert (run.start, run.settings.steps) == (init, steps)


@pytest.mark.slow
def test_self_teaching_goes_on_while_the_student_validates_better(workspace, monkeypatch):
    project = Project.open(workspace)
    start = project.workspace.record("train/baseline")["result"]["validation"]["score"]
    gains, teachers, train = [1, 0.5], {}, training.run_training

    def run_training(project, name):
        result, [teacher] = (
            train(project, name),
            set(pd.read_parquet(workspace / "catalog/segments")["teacher_id"]),
        )
        teachers.setdefault(teacher, gains[len(teachers) % 2])
        return {**result, "validation": {"score": start + teachers[teacher]}}

    monkeypatch.setattr(training, "run_training", run_training)
    bands.write_track(workspace / "few/a.flac", 1, 6)
    overrides = {
        "teacher.model": "self",
        "data.unlabeled.unlabeled": "",
        "separator.remix.probability": 0,
    }
    tacet_demucs.configure(workspace, unlabeled=workspace / "few", overrides=overrides)
    tacet_demucs.label_flow(workspace)
    tacet_demucs.train_flow(workspace)
    assert len(teachers) == 2  # baseline, then the first student; the second is no better
    before = models(workspace)
    assert not tacet_demucs.label_flow(workspace)["ran"]
    tacet_demucs.train_flow(workspace)
    assert models(workspace) == before and len(list(workspace.glob("rounds/*/student"))) == 2


@pytest.mark.parametrize(
    ("command", "option"),
    [
        ("extract", "--detector={other}"),
        ("extract", "--miner={other}"),
        ("extract", "--miner=htdemux"),
        ("extract", "--miner=tests.bands:Bands"),
        ("label", "--teacher={other}/notes.txt"),
        ("train", "--init={other}"),
        ("train", "--init=no-such-model"),
        ("train", "--excerpts={other}/notes.txt"),
        ("calibrate", "--stems={other}"),
        ("calibrate", "--weak-labels={other}/notes.txt"),
        ("train", "--set=separator.model=no_such_module:Net"),
        ("train", "--init={ws}/separators/remix"),
        ("train", "--set=compute.device=cuda:99 --set=separator.steps=5"),
    ],
)
def test_a_command_that_fails_leaves_the_workspace_as_it_was(workspace, tmp_path, command, option):
    def contents():
        return {
            path: path.read_bytes()
            for path in workspace.rglob("*")
            if path.suffix in (".toml", ".json") and "cache" not in path.parts
        }

    (tmp_path / "other").mkdir()
    (tmp_path / "other/notes.txt").write_text("nothing\n")
    before = contents()
    options = option.format(other=tmp_path / "other", ws=workspace).split()
    with pytest.raises(TacetError):
        app([command, str(workspace), *options], standalone_mode=False)
    assert contents() == before


def test_more_test_songs_may_have_fewer_sources(workspace, tacet, tmp_path):
    stems = bands.stems(5, 3)
    bands.write(tmp_path / "clips/Sung/vocals.flac", vocals := stems.pop("vocals"))
    bands.write(tmp_path / "clips/Sung/accompaniment.flac", sum(stems.values()))
    bands.write(tmp_path / "clips/Alone/vocals.flac", vocals)
    found = json.loads(tacet("compare", workspace, "--test-songs", tmp_path / "clips", "--json"))
    gains = found["remix"]["by_song"]
    assert [source for source, gain_db in gains["Sung"].items() if gain_db is not None] == [
        "vocals"
    ]
    assert len(gains) == 4
