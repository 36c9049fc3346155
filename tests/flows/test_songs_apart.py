"""No stage learns from a held-out song under another name, and no figure drops a song unsaid."""

import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.experiments.runs import planned_run
from tacet_demucs.flows.report.page import render_page
from tacet_demucs.flows.report.results import Scores, comparison_text
from tacet_demucs.flows.stages.calibration import calibration_stage
from tacet_demucs.flows.stages.detector import detector_stage
from tacet_demucs.flows.stages.evaluation import evaluation_stages
from tacet_demucs.flows.stages.separator import run_training

import tacet_demucs
from datasets_catalog.ingest.thresholds import Thresholds
from separator.metrics.comparison import Comparison
from tacet_training.model_files import read_description

ONE_STEP = {
    f"{model}.{key}": 1 for model in ("detector", "separator") for key in ("steps", "validations")
}


def copy_quieter(song, folder):
    folder.mkdir(parents=True)
    for path in song.glob("*.wav"):
        audio, rate = soundfile.read(path)
        soundfile.write(folder / f"{path.stem}.flac", audio[1000:] / 2, rate)


@pytest.fixture(scope="module")
def project(music, tmp_path_factory):
    """Of the songs, those named after a split repeat one of that split."""
    root = tmp_path_factory.mktemp("apart")
    a, b, c, _ = sorted(music.glob("musdb/train/*/"))
    test = sorted(music.glob("musdb/test/*/"))
    own = {"musdb/train/A": a, "musdb/valid/B": b, "stems/C": c}
    for name, song in (own | {f"musdb/test/T{i}": song for i, song in enumerate(test)}).items():
        shutil.copytree(song, root / name)
    copies = {"musdb/train/test": test[0], "stems/train": a, "stems/valid": b}
    for name, song in (copies | {"stems/test 1": test[1], "weak": test[0]}).items():
        copy_quieter(song, root / name)
    (root / "weak/labels.csv").write_text(
        "path,source,start,end,present\nmixture.flac,bass,0,7,1\n"
    )
    (root / "musdb/test/T2/bass.wav").write_bytes(b"")
    inputs = {name: root / name for name in ("musdb", "stems")}
    overrides = ONE_STEP | {"data.weak_labels": str(root / "weak/labels.csv")}
    tacet_demucs.configure(root / "ws", preset="demo", overrides=overrides, **inputs)
    return Project.open(root / "ws")


def test_the_detector_and_its_calibration(project, caplog):
    detector_stage(project).ensure()
    assert read_description(project.workspace.detector, "detector")["provenance"]["songs"] == ["A"]
    assert "test is left out of training: by its sound it is the test or validation song T0" in (
        caplog.text
    )
    calibration_stage(project)[0].ensure()
    assert Thresholds.load(project.workspace.detector).songs == ["C"]
    for name, other in ("train", "training song A"), ("mixture.flac", "test or validation song T0"):
        assert f"{name} is left out of calibration: by its sound it is the {other}" in caplog.text


def test_the_margin_adds_the_validation_song_once_and_outlives_the_labelled_set(project, tmp_path):
    margin = {"calibration.rule": "safe", "calibration.min_threshold": "auto"}
    data = project.settings.data
    musdb, ws = shutil.copytree(project.path(data.musdb), tmp_path / "musdb"), tmp_path / "ws"
    inputs = {"musdb": musdb, "stems": project.path(data.stems)}
    tacet_demucs.configure(ws, preset="demo", overrides=ONE_STEP | margin, **inputs)
    detector_stage(Project.open(ws)).ensure()
    calibration_stage(Project.open(ws))[0].ensure()
    found = Thresholds.load(ws / "detector")
    assert found.songs == ["C", "B"]
    assert found.calibrated_on == "the stem set and the validation songs"
    shutil.rmtree(musdb)
    assert calibration_stage(Project.open(ws))[0].why_run() is None


def test_the_separator_with_the_stem_set(project):
    separator = project.settings.separator.model_copy(update={"add_stem_set": True})
    settings = project.settings.model_copy(update={"separator": separator})
    with_stems = Project(project.workspace, settings)
    run_training(with_stems, planned_run(with_stems, "baseline"))
    made = read_description(project.workspace.separators / "baseline", "separator")["provenance"]
    assert (made["songs"], made["validation_songs"]) == (["A", "C", "train"], ["B"])

    evaluation_stages(project)[0].ensure()
    gap = 'For drums, bass, other, vocals: 2 of 3 songs; no score for "T2".'
    assert gap in str(Scores.of(project.workspace))
    assert gap.replace('"', "&#34;") in render_page(project)


def test_a_gain_names_the_songs_that_it_leaves_out(tmp_path):
    control = pd.DataFrame(0.0, ["a", "b", "c"], ["bass", "vocals"])
    unscored = (control + 1).assign(vocals=[1, np.nan, 1])
    whole = Comparison.of("run", "control", {0: control + 1}, {0: control}, {})
    assert "no score" not in comparison_text(whole, tmp_path)
    found = Comparison.of(
        "run", "control", {0: control + 1, 1: unscored}, {0: control, 1: control}, {}
    )
    assert 'For vocals: 2 of 3 songs; no score for "b".' in comparison_text(found, tmp_path)
    sources = found.to_json()["sources"]
    assert [(each["songs"], each["left_out"]) for each in sources.values()] == [(3, []), (2, ["b"])]
