import json
import os
import shutil

import numpy as np
import pytest
import soundfile
import torch
import typer
from tacet_demucs.flows.commands.score import score
from tacet_demucs.flows.commands.separate import separate
from typer.testing import CliRunner

from datasets_catalog.base.errors import UsageError
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.inference.separator import Separator
from separator.loading.model_file import save_separator
from separator.metrics.scores import read_scores
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from tests.stem_files import write_stem_file

app = typer.Typer()
app.command()(separate)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    torch.manual_seed(0)
    settings = ModelSettings(demucs={"channels": 2, "depth": 2, "lstm_layers": 0})
    folder = tmp_path_factory.mktemp("separators") / "remix"
    save_separator(folder / "model.safetensors", build_model(settings, DEFAULT_SOURCES), {})
    return folder


@pytest.fixture
def run(model, tmp_path):
    def invoke(*arguments):
        command = [*arguments, "--model", model, "-o", tmp_path / "out"]
        return CliRunner().invoke(app, list(map(str, command)), catch_exceptions=False)

    return invoke


def song(path, n_samples=3000, channels=2, rate=44_100, peak=0.2, seed=0):
    audio = np.random.default_rng(seed).uniform(-peak, peak, (n_samples, channels))
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(os.fsencode(path), audio, rate, "FLOAT", format="WAV")
    return audio


@pytest.mark.parametrize(
    ("channels", "rate", "n_samples", "options", "suffix", "subtype"),
    [
        (2, 44_100, 3000, [], "wav", "PCM_16"),
        (1, 48_000, 3, ["--flac", "--int24"], "flac", "PCM_24"),
        (6, 96_000, 5001, ["--float32", "--shifts", 2], "wav", "FLOAT"),
        (2, 48_000, 9000, ["--mp3"], "mp3", "MPEG_LAYER_III"),
    ],
)
def test_layout_rate_and_length(run, tmp_path, channels, rate, n_samples, options, suffix, subtype):
    song(tmp_path / "夜の歌.v2.WAV", n_samples, channels, rate)
    result = run(tmp_path / "夜の歌.v2.WAV", *options)
    folder = tmp_path / "out" / "remix" / "夜の歌.v2"
    assert (result.exit_code, result.stdout) == (0, f"{folder}\n")
    for source in DEFAULT_SOURCES:
        info = soundfile.info(folder / f"{source}.{suffix}")
        assert (info.samplerate, info.frames, info.subtype) == (rate, n_samples, subtype)
        assert info.channels == min(2, channels)


def test_one_gain_avoids_clipping(run, model, tmp_path):
    mixture = song(tmp_path / "loud.wav", peak=6)
    run(tmp_path / "loud.wav", "--two-stems", "vocals", "--sum-to-mixture")
    separator = Separator(model, two_stems="vocals", sum_to_mixture=True)
    expected, _ = separator.separate_file(tmp_path / "loud.wav")
    gain = 0.99 / max(np.abs(stem).max() for stem in expected.values())
    found = {name: soundfile.read(tmp_path / f"out/remix/loud/{name}.wav")[0] for name in expected}
    assert gain < 0.5
    for name, stem in expected.items():
        np.testing.assert_allclose(found[name], gain * stem.T, atol=2**-15)
    np.testing.assert_allclose(found["vocals"] + found["no_vocals"], gain * mixture, atol=2**-14)


def test_score_undoes_the_gain_that_avoided_clipping(run, model, tmp_path):
    song(tmp_path / "loud.wav", peak=6)
    run(tmp_path / "loud.wav", "--int24", "--sum-to-mixture")
    stems, rate = Separator(model, sum_to_mixture=True).separate_file(tmp_path / "loud.wav")
    (tmp_path / "true/loud").mkdir(parents=True)
    for name, stem in stems.items():  # an error of a tenth is an SDR of 20 dB
        soundfile.write(tmp_path / f"true/loud/{name}.wav", stem.T / 0.9, rate, "FLOAT")
    score(tmp_path / "true", tmp_path / "out", tmp_path / "scores", "sdr")
    medians = read_scores(tmp_path / "scores/test/loud.json").median()
    assert medians == pytest.approx(dict.fromkeys(stems, 20), abs=0.01)


def test_a_stem_file_s_mixture_is_found_by_its_name(run, tmp_path):
    vocals, rest = np.random.default_rng(0).uniform(-0.1, 0.1, (2, 2, 5000))
    streams = {"vocals": vocals, "other": rest, "mixture": vocals + rest}
    write_stem_file(tmp_path / "a.stem.mp4", streams, 44_100, "handler_name")
    run(tmp_path / "a.stem.mp4", "--sum-to-mixture", "--float32")
    stems = [soundfile.read(path)[0].T for path in tmp_path.glob("out/*/a/*.wav")]
    np.testing.assert_allclose(sum(stems), streams["mixture"], atol=1e-4)


def test_songs_of_one_name_keep_their_own_folders_across_runs(run, tmp_path):
    for index, album in enumerate("abc"):
        song(tmp_path / album / "01.wav", n_samples=100 + index)
    run(tmp_path / "a", tmp_path / "b", tmp_path / "a" / "01.wav")
    run(tmp_path / "c", tmp_path / "b")
    shutil.move(tmp_path / "a", tmp_path / "moved")
    run(tmp_path / "moved")
    stems = tmp_path.glob("out/remix/*/bass.wav")
    lengths = {path.parent.name: soundfile.info(path).frames for path in stems}
    assert lengths == {"01": 100, "01 (2)": 101, "01 (3)": 102}


def test_stems_inside_the_input_folder_are_not_separated_again(run, tmp_path):
    song(tmp_path / "a.wav")
    assert run(tmp_path).stdout == run(tmp_path).stdout == f"{tmp_path}/out/remix/a\n"


def test_bad_files_do_not_stop_the_rest(run, tmp_path, caplog):
    song(tmp_path / "in" / os.fsdecode(b"caf\xe9.wav"))
    (tmp_path / "in" / "bad.mp3").write_text("not audio")
    (tmp_path / "empty").mkdir()
    result = run(tmp_path / "absent.wav", tmp_path / "empty", tmp_path / "in")
    assert result.exit_code == 1
    assert [path.name for path in (tmp_path / "out" / "remix").iterdir()] == ["caf_"]
    assert all(name in caplog.text for name in ("absent.wav", "bad.mp3", "no audio files"))


@pytest.mark.parametrize(
    "options", [["--flac", "--mp3"], ["--int24", "--float32"], ["--flac", "--float32"], ["-d", "x"]]
)
def test_wrong_usage(run, tmp_path, options):
    with pytest.raises(UsageError):
        run(tmp_path, *options)


def test_stems_that_no_record_lists_are_left_alone(run, tmp_path):
    song(tmp_path / "a.wav")
    run(tmp_path / "a.wav", "--flac")
    path = tmp_path / "out/remix/a/.tacet.json"
    record = json.loads(path.read_text())
    del record["files"]
    path.write_text(json.dumps(record))
    run(tmp_path / "a.wav")
    assert {file.parent.name for file in tmp_path.glob("out/remix/*/*.flac")} == {"a"}
    assert {file.parent.name for file in tmp_path.glob("out/remix/*/*.wav")} == {"a (2)"}


def test_separating_again_leaves_no_stale_stem(run, tmp_path):
    song(tmp_path / "a.wav")
    folder = tmp_path / "out/remix/a"
    run(tmp_path / "a.wav", "--flac")
    (folder / "my edit.wav").touch()
    for solo in ("drums", "vocals"):
        run(tmp_path / "a.wav", "--two-stems", solo)
        expected = {f"{solo}.wav", f"no_{solo}.wav", "my edit.wav", ".tacet.json"}
        assert set(os.listdir(folder)) == expected  # noqa: PTH208
    assert list(folder.parent.iterdir()) == [folder]


def test_a_failed_run_keeps_the_earlier_stems(run, tmp_path, monkeypatch):
    def write_one(path, *arguments):
        if path.stem != "drums":
            raise OSError(28, "No space left on device")
        path.touch()

    song(tmp_path / "a.wav")
    run(tmp_path / "a.wav")
    before = {path: path.read_bytes() for path in tmp_path.glob("out/remix/*/*")}
    monkeypatch.setattr("separator.inference.stem_files.write_audio", write_one)
    assert run(tmp_path / "a.wav").exit_code == 1
    assert {path: path.read_bytes() for path in tmp_path.glob("out/remix/*/*")} == before


def test_a_data_set_s_tracks_are_named_after_their_folders(run, tmp_path):
    paths = ["one/mixture.wav", "one/bass.wav", "two/Mixture.wav", "x/mix.wav", "y/mix.wav"]
    for seed, path in enumerate([*paths, "three.stem.m4a"]):
        song(tmp_path / "set" / path, seed=seed)
    assert run(tmp_path / "set").exit_code == 0
    names = {path.name for path in (tmp_path / "out/remix").iterdir()}
    assert names == {"one", "two", "three", "x", "y"}


def test_a_truncated_file_and_a_looping_link_get_warnings(run, tmp_path, caplog):
    song(tmp_path / "in/cut.wav")
    os.truncate(tmp_path / "in/cut.wav", 9000)
    (tmp_path / "in/loop.mp3").symlink_to("loop.mp3")
    result = run(tmp_path / "in")
    assert (result.exit_code, result.stdout) == (0, f"{tmp_path}/out/remix/cut\n")
    assert "cut.wav seems truncated" in caplog.text and "loop.mp3 is skipped" in caplog.text
    assert run(tmp_path / "in/loop.mp3").exit_code == 1
