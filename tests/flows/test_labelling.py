"""From a folder of mp3s and a model alone: `extract`, `label`, `export` and a student."""

import shutil
import sys
import types

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.report.page import render_page

import tacet_demucs
from datasets_catalog import Catalog
from datasets_catalog.audio.decoding import read_standard
from datasets_catalog.base.errors import DataError
from separator import load_separator
from separator.teaching.teacher import confidence
from tests import bands
from tests.command_line import TINY
from tests.statuses import statuses_of
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.usefixtures("shared_worker")
SOURCES = ["drums", "bass", "other", "vocals"]


def tacet(*arguments):
    assert not app(list(map(str, arguments)), standalone_mode=False)


def teacher(model):
    return "--teacher", model, "--trust-class", model


@pytest.fixture
def mp3s(tmp_path):
    bands.write_track(tmp_path / "music/a.mp3", 1, 25, [("vocals", 2, 9)])
    bands.write_track(tmp_path / "music/b.mp3", 2, 12.5)
    return tmp_path / "music"


@pytest.fixture
def labelled(mp3s, tmp_path):
    tacet("label", tmp_path / "ws", *TINY, "--unlabeled", mp3s, *teacher(bands.TWO))
    return tmp_path / "ws"


@pytest.fixture
def demucs_wav(monkeypatch):
    """The package's data set code, with soundfile in place of the torchaudio that it reads with."""

    def load(path, frame_offset=0, num_frames=-1):
        audio, rate = soundfile.read(path, num_frames, frame_offset, dtype="float32")
        return torch.from_numpy(audio.T), rate

    def info(path):
        found = soundfile.info(path)
        return types.SimpleNamespace(num_frames=found.frames, sample_rate=found.samplerate)

    monkeypatch.setitem(sys.modules, "torchaudio", types.SimpleNamespace(load=load, info=info))
    for name in ("musdb", "demucs.distrib"):  # they need ffmpeg and dora, and read no WAV folder
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    return pytest.importorskip("demucs.wav")


def test_from_mp3s_and_a_model_to_a_data_set_that_demucs_reads(mp3s, tmp_path, demucs_wav):
    ws, out, model = tmp_path / "ws", tmp_path / "out", bands.FOUR
    tacet(
        "extract", ws, "--preset=cpu", "--unlabeled", mp3s, "--miner", model, "--trust-class", model
    )
    assert list(Catalog(ws).runs()["source"]) == ["vocals"]
    tacet("label", ws, *teacher(model))
    segments = pd.read_parquet(ws / "catalog/segments").sort_values(["path", "start_s"])
    assert segments["start_s"].round(1).tolist() == [0, 12.5, 0]
    assert set(segments["track_id"]) == set(Catalog(ws).tracks()["track_id"])
    assert {f"level_db_{source}" for source in SOURCES} < set(segments)

    row = segments.iloc[1]
    stems, original = Catalog(ws).stems(row), read_standard(mp3s / "a.mp3")
    start = round(row["start_s"] * 44_100)
    np.testing.assert_allclose(sum(stems.values()), original[:, start:], atol=1e-6)
    for source, truth in bands.stems(1, 25).items():
        error = stems[source][:, : len(truth) - start] - truth.T[:, start:]
        assert 10 * np.log10(np.sum(truth[start:] ** 2) / np.sum(error**2)) > 12, source

    tacet("export", ws, "--out", out, "--layout", "stems")
    n_songs = 0
    for subset in (out / "train", out / "valid"):
        metadata = demucs_wav.build_metadata(subset, SOURCES)
        songs = demucs_wav.Wavset(subset, metadata, SOURCES, segment=11, normalize=False)
        mixture = soundfile.read(subset / next(iter(metadata)) / "mixture.wav", 11 * 44_100)[0]
        assert songs[0].shape == (4, 2, 11 * 44_100)
        np.testing.assert_array_equal(songs[0].sum(dim=0).numpy(), mixture.T)
        n_songs += len(metadata)
    assert n_songs == 3


def test_only_what_is_new_is_labelled_and_one_bad_file_stops_nothing(labelled, mp3s):
    assert not tacet_demucs.label_flow(labelled)["ran"]
    stems = {path: path.stat().st_mtime_ns for path in labelled.glob("pseudo-stems/**/*.ogg")}
    (mp3s / "a.mp3").rename(mp3s / "moved.mp3")
    shutil.copy(mp3s / "b.mp3", mp3s / "copy.mp3")
    (mp3s / "bad.mp3").write_bytes(b"no music" * 100)
    bands.write_track(mp3s / "new.flac", 3, 2)
    assert tacet_demucs.label_flow(labelled)["statuses"] == {"ok": 3, "duplicate": 1, "failed": 1}
    assert {path: path.stat().st_mtime_ns for path in stems} == stems and len(stems) == 2
    names = {path.rpartition("/")[2] for path in Catalog(labelled).segments()["path"]}
    assert names == {"moved.mp3", "b.mp3", "new.flac"}
    (mp3s / "moved.mp3").unlink()
    tacet_demucs.label_flow(labelled)
    assert len(list(labelled.glob("pseudo-stems/**/*.ogg"))) == 3
    tacet("prune", labelled, "--missing")
    assert len(list(labelled.glob("pseudo-stems/**/*.ogg"))) == 2


def test_a_killed_labelling_is_completed_by_the_next(labelled):
    before = Catalog(labelled).segments()
    done, unfinished = sorted(labelled.glob("pseudo-stems/*/*/*/segments.json"))
    stamp = (done.parent / "vocals.ogg").stat().st_mtime_ns
    for path in (unfinished, *labelled.glob("pseudo-stems/*/*.parquet")):
        path.unlink()
    shutil.rmtree(labelled / "catalog/segments")
    tacet_demucs.label_flow(labelled)
    pd.testing.assert_frame_equal(Catalog(labelled).segments(), before)
    assert (done.parent / "vocals.ogg").stat().st_mtime_ns == stamp


def test_the_disk_limit_holds(labelled, caplog):
    def used():
        return sum(p.stat().st_size for p in labelled.glob("pseudo-stems/*/*/*/*.[mo]*"))

    limit = used() - 1000
    tacet_demucs.configure(labelled, overrides={"teacher.max_disk_gb": limit / 1e9})
    assert tacet_demucs.label_flow(labelled)["statuses"] == {"ok": 1, "no_room": 1}
    tacet("prune", labelled)
    assert 0 < used() <= limit and "raise teacher.max_disk_gb" in caplog.text
    tacet_demucs.configure(labelled, overrides={"teacher.max_disk_gb": 1e-6})
    with pytest.raises(DataError, match="2 no_room"):
        tacet_demucs.label_flow(labelled)
    assert len(Catalog(labelled).segments())


def test_a_test_song_is_left_out_and_valid_has_real_stems(mp3s, tmp_path):
    for seed, name in enumerate(["train/a", "train/b", "test/c"], start=10):
        bands.write_song(tmp_path / "musdb" / name, seed, 8)
    bands.write_track(mp3s / "the test song.flac", 12, 8)
    ws, inputs = tmp_path / "ws", ("--musdb", tmp_path / "musdb", "--unlabeled", mp3s)
    tacet("label", ws, *TINY, *inputs, *teacher(bands.TWO))
    assert tacet_demucs.label_flow(ws)["statuses"] == {"ok": 2, "test_overlap": 1}
    tacet("export", ws, "--out", tmp_path / "out", "--layout=stems", "--sample=1")
    [song] = (tmp_path / "out/valid").iterdir()
    real = bands.stems({"a": 10, "b": 11}[song.name], 8)
    written = soundfile.read(song / "Instrumental.wav")[0]
    assert len(written) == 11 * 44_100 and len(list(tmp_path.glob("out/train/*"))) == 1
    np.testing.assert_allclose(
        written[: 8 * 44_100], sum(real.values()) - real["vocals"], atol=1e-3
    )


def test_with_no_labelled_songs_a_student_has_its_teachers_sources(labelled, capsys):
    tacet("run", labelled)
    assert "student: agreement with the teacher" in capsys.readouterr().out
    assert set(load_separator(labelled / "separators/student").sources) == {
        "accompaniment",
        "vocals",
    }
    assert {each.state for each in statuses_of(labelled)} == {"done"}
    page = render_page(Project.open(labelled))
    assert "Agreement with the teacher" in page and "times real time" in page
    assert "Listen to the pseudo-stems" in page and "This cannot be shown" not in page


def test_the_manuals_example_runs(labelled, monkeypatch):
    monkeypatch.chdir(labelled.parent)
    [code] = [text for language, text in blocks(ROOT / "docs/labelling.md") if language == "python"]
    exec(code, names := {})
    assert set(names["stems"]) == {"vocals", "accompaniment"}


@pytest.mark.parametrize(("miner", "keeps_stems"), [(bands.TWO, True), (bands.FOUR, False)])
def test_the_plan_of_extract_counts_the_stems_that_it_keeps(mp3s, capsys, miner, keeps_stems):
    workspace = mp3s.parent / "ws"
    models = {"teacher": bands.TWO, "miner": miner}
    overrides = {f"{k}.{key}": v for k, v in models.items() for key in ("model", "trust_class")}
    tacet_demucs.configure(workspace, preset="demo", unlabeled=[mp3s], overrides=overrides)
    tacet("extract", workspace, "--dry-run")
    work, _, rest = capsys.readouterr().out.partition("Disk needed")
    disk = rest.splitlines()[0]
    assert "by a timed sample" in work
    assert "mined audio" in disk and ("pseudo-stems" in disk) == keeps_stems


def test_confidence_falls_as_two_views_part():
    rng = np.random.default_rng(0)
    stems, noise = rng.standard_normal((2, 3, 2, 5000), np.float32)
    stems[2] = 0  # a silent source has no say
    views = (stems + level * noise * (stems != 0) for level in (0.03, 0.25, 1))
    found = [confidence(stems, view, stems) for view in views]
    assert found[0] > 0.95 and found[1] == pytest.approx(0.5, abs=0.03) and found[2] < 0.2


def test_a_source_that_is_faint_in_the_part_heard_twice_still_counts():
    stems, noise = np.random.default_rng(0).standard_normal((2, 2, 2, 4000), np.float32)
    stems[1, :, :1000] *= 0.01
    first = stems[..., :1000]
    second = first + 0.03 * noise[..., :1000]
    assert confidence(first, second, stems) < 0.6 < 0.95 < confidence(first, second, first)
