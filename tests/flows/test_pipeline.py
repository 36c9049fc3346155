import json
import logging
import re
import shutil

import pandas as pd
import pytest
import torch
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.experiments.comparison import comparisons

import tacet_demucs
from datasets_catalog.base.errors import MissingStageError, UsageError
from datasets_catalog.demo import write_demo_music
from datasets_catalog.ingest.thresholds import Thresholds
from separator.loading.reference import load_separator
from tacet_training.curves import read_curves
from tacet_training.loop import TrainingStoppedError
from tacet_training.model_files import read_description
from tests import command_line
from tests.statuses import statuses_of

pytestmark = pytest.mark.usefixtures("shared_worker")

_NO_WORK = {".locks", "jobs", "digests.json"}  # the last lists files by their paths


@pytest.fixture
def workspace(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


@pytest.fixture
def timed(monkeypatch):
    """The miners that a dry run would time."""
    miners = []
    speed = "tacet_demucs.flows.doctor.speed"
    monkeypatch.setattr(f"{speed}.curves_of", lambda miner, tracks: miners.append(miner))
    monkeypatch.setattr(f"{speed}._seconds", lambda analyse: analyse(None) and 1)
    return miners


def stamps(folder):
    files = (p for p in folder.rglob("*") if p.is_file() and not _NO_WORK & {*p.parts})
    return {path: path.stat().st_mtime_ns for path in files}


def states(workspace):
    return {each.stage: each for each in statuses_of(workspace)}


def provenance(workspace, run):
    return read_description(workspace / "separators" / run, "separator")["provenance"]


def tiny_overrides():
    return dict(option.removeprefix("--set=").split("=") for option in command_line.TINY[1:])


def test_a_run_leaves_the_documented_workspace(finished):
    log = finished.with_suffix(".log").read_text()
    assert "Traceback" not in log
    assert all(word in log for word in ("floor", "baseline", "remix", "ceiling"))
    for name in ("detector/thresholds.json", "report/index.html", "tacet.toml"):
        assert (finished / name).is_file()
    excerpts = pd.read_parquet(finished / "catalog" / "excerpts")
    counts = excerpts["source"].astype(str).value_counts().to_dict()
    assert counts and provenance(finished, "remix")["snapshot"]["excerpts"] == counts
    assert len(list(finished.glob("scores/remix/test/*.json"))) == 3


def test_only_remix_takes_the_remix_step_and_both_start_alike(finished):
    assert provenance(finished, "baseline")["training"]["updates"] == {"supervised": 12}
    assert any(k.startswith("remix/") for k in provenance(finished, "remix")["training"]["updates"])
    baseline, remix = (read_curves(finished / "separators" / run) for run in ("baseline", "remix"))
    assert baseline["loss/supervised"][0] == remix["loss/supervised"][0]
    assert baseline["loss/supervised"][-1] != remix["loss/supervised"][-1]


def test_a_moved_workspace_does_no_work(workspace, tacet, caplog):
    before = stamps(workspace)
    with caplog.at_level(logging.INFO):
        tacet("run", workspace)
    assert "report: up to date" in caplog.text and "running" not in caplog.text
    assert stamps(workspace) == before


def test_status_names_what_changed_and_what_follows(workspace, tacet):
    assert {each.state for each in states(workspace).values()} == {"done"}
    tacet_demucs.configure(workspace, overrides={"compute.checkpoint_every_s": 2})
    assert {each.state for each in states(workspace).values()} == {"done"}
    tacet_demucs.configure(workspace, overrides={"calibration.precision": 0.9})
    found = {each["stage"]: each for each in json.loads(tacet("status", workspace, "--json"))}
    assert found["calibrate"]["reason"] == "calibration.precision changed"
    assert [name for name, each in found.items() if each["state"] == "done"] == [
        "train-detector",
        "train/baseline",
    ]


def test_a_dry_run_counts_the_papers_parameters_and_writes_nothing(music, tmp_path, tacet, timed):
    inputs = ("--musdb", music / "musdb", "--unlabeled", music / "unlabeled")
    plan = tacet("run", tmp_path / "ws", "--preset", "paper", "--dry-run", *inputs)
    assert "152,610,488" in plan and "55,296,914" in plan
    assert plan.count("would run") == 7 and "Disk needed" in plan
    assert len(timed) == 1 and not (tmp_path / "ws").exists()


def test_a_dry_run_times_the_model_that_will_run(workspace, tacet, timed):
    wider = ("--dry-run", "--set=detector.width=8", "--set=miner.kind=detector")
    plan = tacet("run", workspace, *wider)
    assert "3 of 3 files are due" in plan and "by a timed sample" in plan
    (miner,) = timed
    assert miner.detector.settings.width == 8


def test_a_dry_run_gives_the_size_of_a_checkpoint(workspace, tacet):
    (kept,) = workspace.glob("separators/remix/checkpoints/*.pt")
    plan = tacet("train", workspace, "--dry-run", "--name=remix", "--set=separator.seed=5")
    size, unit = re.search(r"Each: train/remix ([\d.]+) (.)B", plan).groups()
    assert float(size) * {"k": 1e3, "M": 1e6}[unit] == pytest.approx(kept.stat().st_size, rel=0.25)


@pytest.mark.parametrize(
    ("flow", "earlier"),
    [
        (tacet_demucs.calibrate_flow, "tacet train-detector"),
        (tacet_demucs.extract_flow, "tacet train-detector"),
        (tacet_demucs.train_flow, "tacet extract"),
        (tacet_demucs.evaluate_flow, "tacet train"),
    ],
)
def test_a_stage_names_the_earlier_command(music, tmp_path, flow, earlier):
    tacet_demucs.configure(
        tmp_path, preset="demo", musdb=music / "musdb", unlabeled=[music / "unlabeled"]
    )
    with pytest.raises(MissingStageError, match=earlier):
        flow(tmp_path)


def test_mistakes_get_one_sentence_and_a_status(music, tmp_path):
    for arguments, status, words in [
        (("--set", "separator.epoch=3"), 2, "Did you mean separator.epochs?"),
        (("--musdb", tmp_path / "nowhere"), 1, "does not exist"),
        (("--musdb", music / "unlabeled"), 1, "SONG.stem.mp4"),
        ((), 1, "is not a workspace"),
    ]:
        result = command_line.tacet("run", tmp_path / "ws", "--preset", "demo", *arguments)
        assert (result.returncode, result.stdout) == (status, "")
        assert words in result.stderr and len(result.stderr.splitlines()) == 1
        assert not (tmp_path / "ws").exists()


def test_with_no_threshold_nothing_is_mined_and_remix_is_not_trained(workspace, caplog):
    shutil.rmtree(workspace / "separators" / "remix")
    tacet_demucs.configure(
        workspace, overrides={"calibration.rule": "safe", "calibration.min_songs": 9}
    )
    with caplog.at_level(logging.WARNING):
        results = tacet_demucs.run_flow(workspace)
    assert "No excerpts without vocals" in caplog.text and "remix is not trained" in caplog.text
    assert list(results["train"]) == ["baseline"]
    assert pd.read_parquet(workspace / "catalog" / "excerpts").empty


def test_without_a_stem_set_calibration_uses_the_validation_songs(workspace):
    tacet_demucs.configure(workspace, overrides={"data.stems": ""})
    tacet_demucs.calibrate_flow(workspace)
    thresholds = Thresholds.load(workspace / "detector")
    trained = read_description(workspace / "detector", "detector")["provenance"]["songs"]
    assert "validation songs" in thresholds.calibrated_on
    assert thresholds.songs and not set(thresholds.songs) & set(trained)


def test_weak_labels_calibrate_only_the_sources_that_they_mention(workspace, music, tmp_path):
    excerpts = pd.read_parquet(workspace / "catalog" / "excerpts")
    row = excerpts.iloc[0]
    labels = tmp_path / "labels.csv"
    line = f'"{row.path}",{row.source},{row.start_s},{row.start_s + 5},no'
    labels.write_text(f"path,source,start,end,present\n{line}\n")
    tacet_demucs.configure(workspace, overrides={"data.stems": "", "data.weak_labels": labels})
    tacet_demucs.calibrate_flow(workspace)
    found = Thresholds.load(workspace / "detector").sources
    assert found[row.source].silent_s >= 4
    assert found[row.source].precision.value >= 0.8


def test_a_named_run_fine_tunes_on_filtered_excerpts_beside_the_others(workspace, tmp_path, tacet):
    excerpts = pd.read_parquet(workspace / "catalog" / "excerpts")
    source = excerpts["source"].iloc[0]
    excerpts[excerpts["source"] == source].head(3).to_parquet(tmp_path / "chosen.parquet")
    tacet(
        *("train", workspace, "--name", "tuned", "--init", workspace / "separators" / "baseline"),
        *("--excerpts", tmp_path / "chosen.parquet"),
        *("--set", "separator.learning_rate=1e-7", "--set", "separator.add_stem_set=true"),
    )
    record = provenance(workspace, "tuned")
    assert record["snapshot"]["excerpts"] == {source: 3}
    assert len(record["songs"]) == len(provenance(workspace, "baseline")["songs"]) + 2
    tuned, start = (load_separator(workspace / "separators" / n) for n in ("tuned", "baseline"))
    torch.testing.assert_close(tuned.state_dict(), start.state_dict(), atol=1e-4, rtol=0)
    assert states(workspace)["train/remix"].state == "done"
    assert list(tacet_demucs.evaluate_flow(workspace)) == [
        "floor",
        "baseline",
        "remix",
        "tuned",
        "ceiling",
    ]
    controls = {run: each.control for run, each in comparisons(Project.open(workspace)).items()}
    assert controls == {"remix": "baseline", "tuned": None}  # baseline did not start as it did


def test_a_run_may_not_overwrite_the_model_that_it_starts_from(workspace):
    with pytest.raises(UsageError, match="--name"):
        tacet_demucs.configure(
            workspace, overrides={"separator.init": workspace / "separators" / "remix"}
        )
    file, table = workspace / "tacet.toml", "[separator]\n"  # an edit by hand is not checked first
    file.write_text(file.read_text().replace(table, f'{table}init = "separators/remix"\n'))
    with pytest.raises(UsageError, match="--name"):
        tacet_demucs.train_flow(workspace)


def test_an_unfinished_run_keeps_its_snapshot_when_the_catalog_changes(workspace, monkeypatch):
    def stop(*arguments):
        raise TrainingStoppedError

    tacet_demucs.configure(workspace, name="slow")
    with monkeypatch.context() as patch, pytest.raises(TrainingStoppedError):
        patch.setattr("separator.train.trainer.fit", stop)
        tacet_demucs.train_flow(workspace, "slow")
    before = provenance(workspace, "remix")["snapshot"]
    tacet_demucs.configure(workspace, overrides={"extraction.excerpt_s": 39})
    tacet_demucs.extract_flow(workspace)
    assert len(pd.read_parquet(workspace / "catalog" / "excerpts")) < sum(
        before["excerpts"].values()
    )
    tacet_demucs.train_flow(workspace, "slow")
    assert provenance(workspace, "slow")["snapshot"] == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "sources", [("vocals", "accompaniment"), ("drums", "bass", "other", "vocals", "guitar")]
)
def test_the_whole_pipeline_with_other_sources(music, tmp_path, sources):
    if "guitar" in sources:
        music = tmp_path / "music"
        sizes = {"n_train": 4, "n_test": 1, "n_stem_songs": 2, "n_unlabeled": 2, "labelled_s": 8}
        write_demo_music(music, sources=sources, **sizes)
    workspace = tmp_path / "ws"
    folders = {
        "musdb": music / "musdb",
        "stems": music / "stems",
        "unlabeled": [music / "unlabeled"],
    }
    overrides = tiny_overrides() | {"data.sources": sources}
    tacet_demucs.configure(workspace, preset="demo", overrides=overrides, **folders)
    results = tacet_demucs.run_flow(workspace)
    assert load_separator(workspace / "separators" / "remix").sources == sources
    assert set(results["evaluate"]["remix"]) == {*sources, "all_mean", "all_median"}
    assert set(results["extract"]["mined"]) <= set(sources) - {"other", "accompaniment"}
    assert Project.open(workspace).settings.data.sources == sources
