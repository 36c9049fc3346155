import re
import shutil

import numpy as np
import pandas as pd
import pytest
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.report.listening import choose_excerpts, separation_section
from tacet_demucs.flows.report.mined import mined_section
from tacet_demucs.flows.report.page import answer_section, render_page
from tacet_demucs.flows.report.stage import report_stage

from datasets_catalog.audio.clips import band_levels_db
from datasets_catalog.base.files import write_record
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tables import RUNS, TRACKS
from separator.loading.reference import load_separator
from tacet_training.model_files import load_weights, save_weights
from tests.catalogs import RATE, excerpt_id, write_catalog, write_excerpts, write_frame


def project_at(root, settings="", preset="paper"):
    root.mkdir(exist_ok=True)
    (root / "tacet.toml").write_text(f"format_version = 5\npreset = '{preset}'\n{settings}")
    return Project.open(root)


def text_of(project):
    return " ".join(
        re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", render_page(project), flags=re.S).split()
    )


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "ws")


def test_one_seed_gives_no_headline_of_a_gain(finished):
    text = text_of(Project.open(finished))
    assert "There is not enough evidence to tell" in text and "helped" not in text
    assert "tacet compare finished --seeds 3" in text and "Round by round" in text


def test_an_empty_workspace(tmp_path):
    text = text_of(project_at(tmp_path, preset="demo"))
    assert text.count("Nothing yet") == 6
    assert "synthetic music" in text
    assert "synthetic" not in text_of(project_at(tmp_path))


def test_extraction_alone_with_lost_audio_and_no_labelled_set(finished, tmp_path):
    shutil.rmtree(write_catalog(tmp_path) / "audio/bb")
    settings = f"[data]\nmusdb = 'unmounted'\ndetector = '{finished}'"
    text = text_of(project_at(tmp_path, settings))
    assert "The detector is another workspace’s" in text
    assert "7 overlapping excerpts from 3 runs in 2 tracks" in text
    assert "Its audio is missing or damaged" in text
    assert "unmounted is not a folder" in text


def test_the_report_says_why_tracks_gave_nothing(root):
    catalog = Catalog(root)
    catalog.reject(catalog.excerpts(source="bass").iloc[0], scope="track")
    coverage, found = catalog.coverage(), mined_section(Project.open(root))["reasons"]
    assert found.loc["rejected", "bass"] == 1 and found.loc["not_mined", "other"] == 3
    assert found.loc["mined"].sum() == (coverage["mined_s"] > 0).sum()
    assert "Why a track gave nothing" in (text := text_of(Project.open(root)))
    assert "A listener rejected it" in text


def test_a_catalog_in_which_nothing_rests(tmp_path):
    write_catalog(tmp_path)
    for path in [*tmp_path.glob("catalog/runs/*"), *tmp_path.glob("catalog/excerpts/*/*")]:
        rows = pd.read_parquet(path)[:0]
        write_frame(path.parent, rows, RUNS if "source" in rows else RUNS.remove(0))
    assert "No source rests" in text_of(project_at(tmp_path))


def test_a_damaged_file_costs_only_its_section(tmp_path):
    (write_catalog(tmp_path) / "detector").mkdir()
    (tmp_path / "detector/thresholds.json").write_text("{")
    write_record(tmp_path / "separators/remix/curves.json", {"curves": {"loss/x": [[7, 1]]}}, 1)
    text = text_of(project_at(tmp_path))
    assert "thresholds.json is damaged" in text and "Without bass" in text
    assert "The training of remix has not finished: its curves reach step 7" in text


def test_the_nearest_excerpts_are_the_least_sure_that_are_not_rejected(tmp_path):
    catalog = Catalog(write_catalog(tmp_path))
    catalog.reject(catalog.excerpts(excerpt_id=excerpt_id("aa", "bass", 1)).iloc[0])
    chosen = choose_excerpts(catalog)["bass"]
    assert chosen["nearest"]["start_s"].tolist() == [0, 3, 7]
    assert chosen["random"]["run_id"].nunique() == 3


def test_200_000_tracks_make_a_small_page_with_whole_totals(tmp_path):
    small, index = Catalog(write_catalog(tmp_path)), pd.Series(range(200_000))
    ids = index.astype(str)
    tracks = pd.DataFrame({"track_id": ids, "collection": "c", "path": "/music/" + ids})
    tracks = tracks.assign(genre="g" + ids, duration_s=180.0, status="ok")
    tracks.loc[180_000:, ["status", "error"]] = ["failed", "it is empty"]
    [row] = small.excerpts(excerpt_id=excerpt_id("aa", "bass", 1)).to_dict("records")
    rows = pd.DataFrame(row, index[:180_000]).assign(track_id=ids, run_id=ids, excerpt_id=ids)
    shutil.rmtree(tmp_path / "catalog/excerpts")
    write_frame(tmp_path / "catalog/tracks", tracks, TRACKS)
    write_frame(tmp_path / "catalog/runs", rows, RUNS)
    write_excerpts(tmp_path, rows)
    page = render_page(project_at(tmp_path))
    assert len(page) < 400_000
    for words in ("<strong>100.0</strong> distinct hours", "179,988 more", "40 of the 180,000"):
        assert words in page
    assert "20,000 files could not be read" in page and "The first 100" in page


def test_a_users_class_runs_only_if_the_settings_name_it(root, monkeypatch):
    (root / "own_report_model.py").write_text(
        "import torch\nclass Net(torch.nn.Module):\n"
        "    def forward(self, x): return x[:, None].repeat(1, 4, 1, 1) / 4\n"
    )
    monkeypatch.syspath_prepend(root)
    path, name = root / "separators/remix/model.safetensors", "own_report_model:Net"
    _, description = load_weights(path, "separator")
    save_weights(path, "separator", {}, {**description, "settings": {"model": name}})
    assert load_separator(path, name).settings.is_custom
    shutil.rmtree(root / "separators/baseline")
    monkeypatch.setattr("tacet_demucs.flows.report.listening._TEST_SONGS", 1)
    assert name in separation_section(Project.open(root))["problems"]["remix"]
    *_, caution = answer_section(Project.open(root))["cautions"]
    assert "remix has been trained again" in caution
    settings = root / "tacet.toml"
    settings.write_text(
        re.sub(r"(?m)^\[separator\]", f'\\g<0>\nmodel = "{name}"', settings.read_text())
    )
    assert separation_section(Project.open(root))["systems"] == ["True source", "remix"]


def test_the_inputs_follow_what_is_shown_and_nothing_else(root):
    def changed_by(action):
        before = report_stage(Project.open(root)).inputs
        action()
        after = report_stage(Project.open(root)).inputs
        return [key for key in after if after[key] != before[key]]

    assert report_stage(Project.open(root)).why_run() is None  # though it is a copy
    catalog, curves = Catalog(root), root / "separators/new/curves.json"
    assert changed_by(lambda: shutil.rmtree(root / "cache")) == []
    assert changed_by(lambda: catalog.reject(catalog.excerpts().iloc[0])) == ["the verdicts"]
    assert changed_by(lambda: write_record(curves, {"curves": {}}, 1)) == ["the training curves"]
    assert changed_by(lambda: shutil.rmtree(root / "scores/remix")) == ["the scores"]
    assert changed_by((root / "stages/extract.json").unlink) == ["the other stages"]


def test_a_sine_shows_at_its_pitch_and_level():
    levels = band_levels_db(0.1 * np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE))[:, 100]
    assert levels.argmax() == int(96 * np.log(1000 / 30) / np.log(16_000 / 30))
    assert levels.max() == pytest.approx(-20, abs=2)
