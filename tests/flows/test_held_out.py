"""No way of training takes a test song, and no score counts a song that a model has heard."""

import json
import logging
import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
from tacet_demucs.flows.cli import app

import tacet_demucs
from datasets_catalog.base.errors import TacetError
from datasets_catalog.workers.pool import LocalRunner
from tacet_demucs import Catalog, ExcerptDataset, RemixDataset
from tacet_training import launch
from tacet_training.model_files import read_description
from tests import bands
from tests.extraction.support import SharedWorker
from tests.statuses import statuses_of

SEEDS = {"train/a": 10, "train/b": 11, "valid/v": 12, "test/t": 13, "test/u": 14}
LEAKED, REST = 1, [("vocals", 1, 7.5)]
FOLLOWS = "it follows extract", "it follows label"
QUICK = ["--preset=demo", *(f"--set=separator.{k}=1" for k in ("steps", "validations"))]


def run(*arguments):
    assert not app(list(map(str, arguments)), standalone_mode=False)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """`ws` has mined and labelled two tracks with no labelled songs, and `snapshot` holds them."""
    root = tmp_path_factory.mktemp("held-out")
    for name, seed in SEEDS.items():
        bands.write_song(root / "musdb" / name, seed, 5)
    bands.write_track(root / "music/leaked.mp3", LEAKED, 12, REST)
    bands.write_track(root / "music/clean.flac", 2, 12, REST)
    models = [f"--{option}={bands.FOUR}" for option in ("miner", "teacher", "trust-class")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalRunner, "map", SharedWorker.map)
        run("extract", root / "ws", *QUICK, "--unlabeled", root / "music", *models)
        run("label", root / "ws")
    run("export", root / "ws", "--out", root / "snapshot", "--layout=snapshot")
    for table in ("excerpts", "segments"):
        getattr(Catalog(root / "ws"), table)().to_parquet(root / f"{table}.parquet")
        assert names(root / f"{table}.parquet") == {"leaked.mp3", "clean.flac"}
    shutil.rmtree(root / "music")
    return root


@pytest.fixture(autouse=True)
def here(prepared, tmp_path, monkeypatch):
    """Each test works in its own copy, which has labelled songs and has lost the music."""
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user-cache"))
    tacet_demucs.configure("ws", musdb="musdb")


def names(path):
    return {name.rpartition("/")[2] for name in pd.read_parquet(path)["path"]}


def write_copy(folder, seed, seconds=5, rests=()):
    """Quieter, trimmed and in another format."""
    for source, audio in bands.stems(seed, seconds, rests).items():
        bands.write(folder / f"{source}.flac", audio[3000:] / 3)


def hold_out_the_track(tmp_path):
    write_copy(tmp_path / "musdb/test/leaked", LEAKED, 12, REST)


def scored(tmp_path, workspace="ws"):
    """The songs that have scores, which are the same for every system."""
    folders = (tmp_path / workspace / "scores").glob("*/test")
    [songs] = {tuple(sorted(path.stem for path in folder.glob("*.json"))) for folder in folders}
    return list(songs)


def forget_records(tmp_path):
    """Leave the models and snapshots as the releases that kept no record of their sounds did."""
    for path in list(tmp_path.rglob("*.sounds")):
        path.unlink()


@pytest.mark.parametrize(
    ("name", "options", "table"),
    [
        ("remix", [], "excerpts"),
        ("remix", ["--excerpts=excerpts.parquet"], "excerpts"),
        ("student", [], "segments"),
        ("student", ["--segments=segments.parquet"], "segments"),
    ],
)
def test_a_song_that_was_mined_before_it_was_held_out(
    tmp_path, caplog, monkeypatch, name, options, table
):
    # Not through the root logger, whose handlers Prefect replaces when a process first uses it.
    monkeypatch.setattr(logging.getLogger("datasets_catalog"), "handlers", [caplog.handler])
    hold_out_the_track(tmp_path)
    run("train", "ws", f"--name={name}", *options)
    assert names(f"ws/separators/{name}/{table}.parquet") == {"clean.flac"}
    assert "leaked.mp3 is left out of training: by its sound it is the test" in caplog.text
    assert {each.stage: each.reason for each in statuses_of("ws")}[f"train/{name}"] in (
        "",
        *FOLLOWS,
    )
    assert not tacet_demucs.train_flow("ws", name)[name]["ran"]


def test_a_collection_that_was_labelled_before_there_were_test_songs(tmp_path):
    hold_out_the_track(tmp_path)
    tacet_demucs.configure("ws", unset="data.musdb")
    run("train", "ws", "--musdb=musdb")
    assert names("ws/separators/student/segments.parquet") == {"clean.flac"}


@pytest.mark.parametrize("has_fingerprints", [True, False])
def test_a_snapshot_is_recognised_without_its_music(tmp_path, has_fingerprints):
    hold_out_the_track(tmp_path)
    if not has_fingerprints:
        forget_records(tmp_path)
    run("train", "new", *QUICK, "--musdb=musdb", "--data=snapshot")
    assert names("new/separators/remix/excerpts.parquet") == {"clean.flac"}
    assert names("new/separators/student/segments.parquet") == {"clean.flac"}
    assert {each.state for each in statuses_of("new") if each.stage.startswith("train/")} == {
        "done"
    }


@pytest.mark.parametrize(
    ("options", "tables"),
    [
        (["--excerpts=excerpts.parquet"], ["manifest.parquet"]),
        (["--layout=stems", "--sources=vocals,other"], ["manifest.parquet"]),
        (["--layout=snapshot"], ["catalog/excerpts", "catalog/segments"]),
    ],
)
def test_an_export_leaves_out_a_further_test_song(tmp_path, options, tables):
    stems = bands.stems(LEAKED, 12, REST)
    bands.write(tmp_path / "clips/sung/vocals.flac", stems.pop("vocals"))
    bands.write(tmp_path / "clips/sung/accompaniment.flac", sum(stems.values()))
    tacet_demucs.configure("ws", overrides={"data.test_songs": str(tmp_path / "clips")})
    run("export", "ws", "--out=out", *options)
    assert all(names(f"out/{table}") == {"clean.flac"} for table in tables)


def test_the_data_sets_for_other_trainers(tmp_path):
    catalog = Catalog("ws")
    clean = catalog.excerpts().query("path.str.endswith('clean.flac')")
    segments = catalog.segments(track_id=clean["track_id"])
    expected = RemixDataset(catalog, "musdb", 1, excerpts=clean, segments=segments, length=10)
    hold_out_the_track(tmp_path)
    write_copy(tmp_path / "musdb/train/renamed", SEEDS["test/t"])
    assert len(ExcerptDataset(catalog)) == len(clean)
    for data in ("ws", "snapshot"):
        for found, wanted in zip(RemixDataset(data, "musdb", 1, length=10), expected, strict=True):
            np.testing.assert_array_equal(found["targets"], wanted["targets"])


@pytest.mark.parametrize("has_records", [True, False])
def test_scores_leave_out_what_any_run_has_heard(tmp_path, tacet, has_records):
    tacet("train", "ws")
    if not has_records:
        forget_records(tmp_path)
    hold_out_the_track(tmp_path)
    write_copy(tmp_path / "musdb/test/learnt", SEEDS["train/a"])
    (tmp_path / "musdb/valid/v").rename(tmp_path / "musdb/test/moved")
    printed = tacet("evaluate", "ws")
    assert scored(tmp_path) == ["t", "u"]
    assert "leaked is left out of the scores: remix, student heard it" in printed
    assert "moved is left out of the scores: baseline, remix, student heard it" in printed
    assert json.loads(tacet("compare", "ws", "--json"))["remix"]["by_song"].keys() == {"t", "u"}


def test_a_model_without_a_record_is_scored_though_its_tracks_are_gone(tmp_path):
    run("train", "ws", "--name=remix")
    forget_records(tmp_path)
    for folder in ("analysis", "audio", "cache"):
        shutil.rmtree(tmp_path / "ws" / folder)
    run("evaluate", "ws")
    assert scored(tmp_path) == ["t", "u"]


def test_two_models_are_compared_on_the_songs_that_neither_has_heard(tmp_path, tacet):
    run("train", "ws", "--name=baseline")
    shutil.copytree("ws/separators/baseline", "in-use")
    write_copy(tmp_path / "musdb/test/learnt", SEEDS["train/a"])
    run("train", "ws", "--name=baseline")
    found = tacet_demucs.compare_flow("ws", runs=["baseline", "in-use/model.safetensors"])
    assert found["baseline"]["sources"]["bass"]["left_out"] == ["learnt"]
    assert found["baseline"]["verdict"] != "not enough evidence"
    printed = tacet("compare", "ws", "rounds/1/baseline", "in-use")
    assert "shows no difference from in-use: +0.00 dB" in printed
    assert "over 2 test songs." in printed
    with pytest.raises(TacetError, match="ws/rounds/3/baseline"):
        tacet("compare", "ws", "baseline", "rounds/3/baseline")


def test_training_again_forgets_a_song_that_has_been_held_out_since(tmp_path):
    run("train", "ws", "--name=baseline")
    write_copy(tmp_path / "musdb/test/learnt", SEEDS["train/a"])
    run("train", "ws", "--name=baseline")
    made = read_description(tmp_path / "ws/separators/baseline", "separator")["provenance"]
    assert made["songs"] == ["b"]
    run("evaluate", "ws")
    assert scored(tmp_path) == ["learnt", "t", "u"]

    record = json.loads((path := tmp_path / "ws/stages/train/baseline.json").read_text())
    del record["inputs"]["the songs left out"]  # as a released workspace has it
    path.write_text(json.dumps(record))
    assert not tacet_demucs.train_flow("ws", "baseline")["baseline"]["ran"]


def test_a_stopped_run_does_not_resume_from_weights_that_heard_a_test_song(tmp_path, monkeypatch):
    fingerprints, train = [], launch.on_all_devices

    def stop_at_the_end(job, compute):
        result = train(job, compute)
        fingerprints.extend(p.name for p in tmp_path.glob("ws/separators/remix/**/*.pt"))
        if len(fingerprints) == 1:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(launch, "on_all_devices", stop_at_the_end)
    with pytest.raises(KeyboardInterrupt):
        tacet_demucs.train_flow("ws", "remix")
    hold_out_the_track(tmp_path)
    tacet_demucs.train_flow("ws", "remix")
    assert names("ws/separators/remix/excerpts.parquet") == {"clean.flac"}
    assert len(set(fingerprints)) == 2


@pytest.mark.usefixtures("shared_worker")
@pytest.mark.parametrize("role", ["init", "teacher", "teacher of a snapshot"])
def test_a_model_has_heard_what_its_start_or_its_teacher_has(tmp_path, role):
    run("train", "ws", "--name=baseline")
    shutil.copytree("ws/rounds/1/baseline", "borrowed")
    for name, seed in {"train/x": 20, "valid/y": 21, "test/z": 22, "test/old": 10}.items():
        write_copy(tmp_path / "other" / name, seed)
    options, workspace = ["--init=borrowed"], "new"
    if role != "init":
        bands.write_track(tmp_path / "more/a.flac", 3, 5)
        run("label", "new", *QUICK, "--unlabeled=more", "--teacher=borrowed")
        shutil.rmtree("borrowed")
        options = []
    if role == "teacher of a snapshot":
        run("export", "new", "--out=taught", "--layout=snapshot")
        options, workspace = ["--data=taught"], "far"
    options.append("--set=separator.remix.probability=0")
    run("train", workspace, *QUICK, "--musdb=other", *options)
    shutil.rmtree("borrowed", ignore_errors=True)
    run("evaluate", workspace)
    assert scored(tmp_path, workspace) == ["z"]


def test_nothing_is_exported_while_the_test_songs_cannot_be_known(tmp_path):
    hold_out_the_track(tmp_path)
    (tmp_path / "musdb").rename(tmp_path / "unmounted")
    with pytest.raises(TacetError, match="musdb is not a folder"):
        run("export", "ws", "--out=out")


def test_there_is_no_score_and_no_training_on_one_set_of_songs(tmp_path):
    run("train", "ws", "--name=baseline")
    shutil.rmtree("musdb/test")
    shutil.copytree("musdb/train", "musdb/test")
    with pytest.raises(TacetError, match="Every test song has been heard"):
        run("evaluate", "ws")
    assert scored(tmp_path) == []
    with pytest.raises(TacetError, match="Too few songs are left"):
        run("train", "ws", "--name=baseline")


def test_a_mended_mixture_is_scored_again():
    mixture = sum(bands.stems(SEEDS["test/t"], 5).values())
    soundfile.write("musdb/test/t/mixture.wav", np.roll(mixture, 20_000, axis=0), bands.RATE)
    run("train", "ws", "--name=baseline")
    before = tacet_demucs.evaluate_flow("ws")["ceiling"]["all_mean"]
    soundfile.write("musdb/test/t/mixture.wav", mixture, bands.RATE)
    reasons = {each.stage: each.reason for each in statuses_of("ws")}
    assert reasons["evaluate"] == "the test mixtures changed"
    assert tacet_demucs.evaluate_flow("ws")["ceiling"]["all_mean"] > before + 3
