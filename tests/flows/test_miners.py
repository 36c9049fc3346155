"""A separator as the miner, and what may be said of purity."""

import json
import logging
import shutil

import numpy as np
import pandas as pd
import pytest
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.report.page import render_page
from tacet_demucs.flows.report.purity import Purity

import tacet_demucs
from datasets_catalog import Catalog
from datasets_catalog.base.errors import DataError
from datasets_catalog.ingest.thresholds import Thresholds
from separator.teaching.miner import level_of, steadied, sureness
from tests import bands
from tests.statuses import statuses_of

pytestmark = pytest.mark.usefixtures("shared_worker")


def tacet(*arguments):
    assert not app(list(map(str, arguments)), standalone_mode=False)


def with_miner(model):
    return {"miner.model": model, "miner.trust_class": model, "compute.workers": 1}


@pytest.fixture
def collection(tmp_path):
    rests = [("bass", 1, 8), ("vocals", 6, 13)]
    bands.write_track(tmp_path / "music" / "a.flac", 1, rests=rests)
    return tmp_path / "music"


@pytest.fixture
def workspace(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


def spans(workspace):
    runs = Catalog(workspace).runs()
    return {
        r.source: (round(r.start_s), round(r.start_s + r.duration_s)) for r in runs.itertuples()
    }


def test_a_level_and_its_threshold():
    assert sureness(-30) == 0.5 and sureness(-60) > sureness(-31) > 0.5 > sureness(-29)
    assert level_of(float(sureness(-42))) == pytest.approx(-42)


def test_a_faint_blip_is_passed_over_and_a_loud_one_is_not():
    levels = np.full((2, 100), -50.0)
    levels[:, 45:55] = [[-20], [-10]]
    assert (steadied(levels).max(axis=1) <= -30).tolist() == [True, False]


def test_a_model_alone_mines_the_sources_that_it_has(collection, tmp_path, capsys):
    ws, model = tmp_path / "ws", ("--miner", bands.FOUR, "--trust-class", bands.FOUR)
    tacet("extract", ws, "--preset=cpu", "--unlabeled", collection, *model)
    assert "Purity is not measured" in capsys.readouterr().out
    assert spans(ws) == {"bass": (1, 8), "vocals": (6, 13)}
    assert set(pd.read_parquet(ws / "catalog/excerpts")["miner"]) == {"separator"}
    assert "100.0%" not in render_page(Project.open(ws))

    tacet_demucs.configure(ws, overrides={"miner.level_db": -80, "extraction.excerpt_s": 6.0})
    again = tacet_demucs.extract_flow(ws)
    assert again["ran"] and again["analysed"] == 0

    tacet_demucs.configure(ws, overrides=with_miner(bands.TWO) | {"miner.level_db": -30})
    assert tacet_demucs.extract_flow(ws)["analysed"] == 1
    assert spans(ws) == {"vocals": (6, 13)}


def test_labelled_songs_calibrate_the_level_and_are_named(collection, tmp_path):
    for seed in (2, 3):
        bands.write_song(tmp_path / "stems" / f"Song {seed}", seed, 13, [("vocals", 0, 12)])
    overrides = with_miner(bands.FOUR) | {"miner.level_db": -25}
    ws = tmp_path / "ws"
    tacet_demucs.configure(
        ws, preset="cpu", stems=tmp_path / "stems", unlabeled=collection, overrides=overrides
    )
    tacet_demucs.extract_flow(ws)
    found = Thresholds.load(ws / "miner").sources
    assert level_of(found["vocals"].threshold) == pytest.approx(-25)
    assert level_of(found["bass"].threshold) == pytest.approx(-25)  # from the muted songs
    rows = {line.split()[1]: line for line in str(Purity.of(Project.open(ws))).splitlines()[4:]}
    assert "1.000" in rows["vocals"] and "too few songs" in rows["vocals"]
    assert "not measured" in rows["bass"]
    assert "Song 2; Song 3" in Purity.of(Project.open(ws)).basis
    stems = shutil.move(tmp_path / "stems", tmp_path / "away")  # as on a machine that only extracts
    assert not tacet_demucs.extract_flow(ws)["ran"]

    tacet("calibrate", ws, "--stems", stems, "--set=calibration.min_songs=3")
    assert all(found.threshold is None for found in Thresholds.load(ws / "miner").sources.values())


def test_a_miner_that_the_labelled_songs_refute_mines_nothing(collection, tmp_path):
    for seed in (2, 3):  # here the singer is where the model looks for the others
        song = bands.stems(seed, 13)
        bands.write(tmp_path / f"stems/Song {seed}/vocals.wav", song["other"])
        bands.write(tmp_path / f"stems/Song {seed}/drums.wav", song["drums"])
    ws = tmp_path / "ws"
    folders = {"stems": tmp_path / "stems", "unlabeled": collection}
    tacet_demucs.configure(ws, preset="cpu", overrides=with_miner(bands.TWO), **folders)
    tacet_demucs.extract_flow(ws)
    assert Thresholds.load(ws / "miner").sources["vocals"].threshold is None and not spans(ws)


def test_the_demos_detector_on_other_music_warns_and_claims_no_purity(
    finished, collection, tmp_path, caplog
):
    ws = tmp_path / "ws"
    tacet_demucs.configure(
        ws, preset="cpu", unlabeled=collection, overrides={"data.detector": finished}
    )
    with caplog.at_level(logging.WARNING):
        tacet_demucs.extract_flow(ws)
    assert "trained on the demo's synthetic music" in caplog.text
    purity = Purity.of(Project.open(ws))
    assert "nothing about real music. Purity is not measured" in purity.basis
    assert all("not measured" in row for row in purity.table().rows)
    assert Purity.of(Project.open(finished)).applies

    for seed in (2, 3):
        bands.write_song(tmp_path / "stems" / f"Song {seed}", seed, 6)
    before = (finished / "detector/thresholds.json").read_bytes()
    tacet_demucs.configure(ws, stems=tmp_path / "stems")
    tacet_demucs.extract_flow(ws)
    assert Purity.of(Project.open(ws)).thresholds.songs == ["Song 2", "Song 3"]
    assert (finished / "detector/thresholds.json").read_bytes() == before


def test_thresholds_of_another_detector_are_refused(workspace):
    path = workspace / "detector/thresholds.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"detector_id": "other"}))
    with pytest.raises(DataError, match="another model"):
        tacet_demucs.extract_flow(workspace)


def test_mining_with_the_run_that_learns_from_it_comes_to_rest(workspace):
    before = pd.read_parquet(workspace / "separators/remix/excerpts.parquet")
    shutil.copytree(workspace / "separators/remix", workspace / "separators/earlier")
    options = ("--miner", workspace / "separators/remix", "--set=extraction.thresholds.bass=0")
    tacet("run", workspace, *options)
    assert {each.state for each in statuses_of(workspace)} == {"done"}
    model = (workspace / "separators/remix/model.safetensors").read_bytes()
    assert model != (workspace / "separators/earlier/model.safetensors").read_bytes()
    tacet("run", workspace, *options)
    assert (workspace / "separators/remix/model.safetensors").read_bytes() == model
    assert all((workspace / path).exists() for path in before["audio_path"])


def test_baseline_as_the_miner_is_trained_first_and_once(workspace):
    shutil.rmtree(workspace / "separators/baseline")
    tacet_demucs.configure(workspace, overrides={"miner.kind": "separator"})
    assert tacet_demucs.extract_flow(workspace)["analysed"] == 3
    tacet_demucs.configure(workspace, overrides={"separator.seed": 1})  # it is now stale
    assert not tacet_demucs.extract_flow(workspace)["ran"]
    order = [each.stage for each in statuses_of(workspace)]
    assert order[:4] == ["train/baseline", "calibrate", "extract", "train/remix"]
    tacet_demucs.train_detector_flow(workspace)
    assert Project.open(workspace).settings.miner.kind == "detector"


def test_swapped_and_leaking_stems_are_found(tmp_path, capsys):
    for name, seed in (("clean", 1), ("swapped", 2), ("leaking", 3)):
        song = bands.stems(seed, 2)
        if name == "swapped":
            song["bass"], song["vocals"] = song["vocals"], song["bass"]
        if name == "leaking":
            song["drums"] = song["drums"] + 0.8 * song["vocals"]
        for source, audio in song.items():
            bands.write(tmp_path / name / f"{source}.wav", audio)

    def found(model):
        tacet("stems", tmp_path, "--check", model, "--trust-class", model, "--json")
        return {row["path"]: row["heard_as"].lower() for row in json.loads(capsys.readouterr().out)}

    expected = {"leaking/drums.wav": "vocals", "swapped/bass.wav": "vocals"}
    assert found(bands.FOUR) == expected | {"swapped/vocals.wav": "bass"}
    assert found(bands.TWO) == expected | {"swapped/vocals.wav": "instrumental"}


def test_extract_warns_of_a_detectors_stale_thresholds(finished, tmp_path, caplog):
    ws = shutil.copytree(finished, tmp_path / "ws")
    tacet_demucs.extract_flow(ws)
    assert "thresholds are stale" not in caplog.text
    tacet_demucs.configure(ws, overrides={"calibration.precision": 0.99})
    tacet_demucs.extract_flow(ws)
    assert "thresholds are stale, as calibration.precision changed" in caplog.text
