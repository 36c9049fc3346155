import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import typer
from tacet_demucs.flows.commands.score import inspect, score, summarize
from typer.testing import CliRunner

from datasets_catalog.audio.decoding import read_audio
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import digest_file, write_record
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.metrics.scores import read_scores
from separator.metrics.summary import track_medians
from tests.stem_files import write_stem_file

RATE = 8000
app = typer.Typer()
for command in (score, summarize, inspect):
    app.command()(command)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def run_score(root, metrics="sdr", references=None, options=()):
    folders = ["--references", references or root / "ref", "--estimates", root / "est"]
    return run("score", *folders, "--out", root / "out", "--metrics", metrics, *options)


def write(folder, stems, rate=RATE):
    folder.mkdir(parents=True, exist_ok=True)
    for name, audio in stems.items():
        soundfile.write(folder / f"{name}.wav", audio.T, rate, "FLOAT")


def scaled(stems, gain=0.9):
    """An error of a tenth is an SDR of 20 dB."""
    return {name: gain * audio for name, audio in stems.items()}


@pytest.fixture
def stems():
    audio = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 2, 2 * RATE))
    return dict(zip(("bass", "other", "vocals"), audio, strict=True))


def test_score_then_summarize(tmp_path, stems):
    write(tmp_path / "ref/test/Été", {**stems, "mixture": sum(stems.values())})
    write(tmp_path / "ref/train/Unused", stems)
    write(tmp_path / "est/e\u0301te\u0301", {k.upper(): v for k, v in scaled(stems).items()})
    result = run_score(tmp_path, "all")
    assert result.exit_code == 0 and "Whole-song SDR (MDX)" in result.stdout
    assert (tmp_path / "out/test/Été.json").is_file()
    for metric in ("sdr", "isr", "mdx_sdr"):
        rows = json.loads(run("summarize", tmp_path / "out", "--json", "--metric", metric).stdout)
        expected = dict.fromkeys([*stems, "all_mean", "all_median"], 20)
        assert rows["out"] == pytest.approx(expected, abs=1e-3)


def test_each_problem_costs_only_its_own_track(tmp_path, stems, caplog):
    for name in ("absent", "incomplete", "rate", "damaged", "short", "silent"):
        write(tmp_path / "ref" / name, stems)
    write(tmp_path / "est/incomplete", {"bass": stems["bass"]})
    write(tmp_path / "est/rate", stems, rate=16_000)
    write(tmp_path / "est/damaged", stems)
    (tmp_path / "est/damaged/bass.wav").write_text("?")
    write(tmp_path / "est/short", {k: v[:, :RATE] for k, v in scaled(stems).items()})
    write(tmp_path / "est/silent", {**scaled(stems), "bass": 0 * stems["bass"]})
    write(tmp_path / "est/stranger", stems)
    assert run_score(tmp_path).exit_code == 1
    found = {path.stem: read_scores(path) for path in (tmp_path / "out/test").iterdir()}
    assert set(found) == {"short", "silent"}
    np.testing.assert_allclose(found["short"].frames["bass"]["SDR"], [20, np.nan], atol=1e-3)
    np.testing.assert_allclose(list(found["silent"].median().values()), [np.nan, 20, 20], atol=1e-3)
    for words in ("absent has no", "lack other, vocals", "16000 Hz", "too short", "stranger"):
        assert words in caplog.text


@pytest.mark.parametrize("rest", ["no_vocals", "accompaniment"])
def test_two_stems_are_scored_against_sums(tmp_path, stems, rest):
    write(tmp_path / "ref/a", stems)
    pair = {"vocals": stems["vocals"], rest: stems["bass"] + stems["other"]}
    write(tmp_path / "est/a", scaled(pair))
    run_score(tmp_path)
    medians = read_scores(tmp_path / "out/test/a.json").median()
    assert medians == pytest.approx({"vocals": 20, rest: 20}, abs=1e-3)


def test_two_systems_at_once_are_refused(tmp_path, stems):
    for folder in ("ref/a", "est/one/a", "est/two/a"):
        write(tmp_path / folder, stems)
    with pytest.raises(DataError, match="one system at a time"):
        run_score(tmp_path)


def test_references_in_musdb_s_container(tmp_path, corpus):
    [clip] = (corpus / "musdb-clip" / "train").iterdir()
    stems = {name: read_audio(clip, 1 + index)[0] for index, name in enumerate(DEFAULT_SOURCES)}
    write(tmp_path / "est" / clip.stem, scaled(stems), 44_100)
    assert run_score(tmp_path, references=corpus / "musdb-clip").exit_code == 0
    medians = read_scores(tmp_path / "out/train/Music Delta - 80s Rock.json").median()
    assert medians == pytest.approx(dict.fromkeys(DEFAULT_SOURCES, 20), abs=1e-3)


def test_summarize_passes_over_a_damaged_file(tmp_path, stems, caplog):
    write(tmp_path / "ref/a", stems)
    write(tmp_path / "est/a", scaled(stems))
    run_score(tmp_path)
    shutil.copytree(tmp_path / "out", tmp_path / "copy/out")
    (tmp_path / "out/test/b.json").write_text('{"targets": [')
    result = run("summarize", tmp_path / "out/test", tmp_path / "copy/out")
    assert result.exit_code == 1 and "b.json is damaged" in caplog.text
    assert result.stdout.count("20.00") == 10


def test_the_published_rows(corpus):
    rows = json.loads(run("summarize", corpus / "sisec2018.tar.xz", "--json").stdout)
    columns = ("all_mean", *DEFAULT_SOURCES)
    assert {name: [round(row[key], 2) for key in columns] for name, row in rows.items()} == {
        "STL2": [3.23, 4.22, 3.21, 2.25, 3.25],
        "IRM2": [8.22, 8.45, 7.12, 7.85, 9.43],
    }


@pytest.mark.slow
def test_inspect_finds_the_mixture_beside_the_stems_or_at_its_origin(tmp_path, stems):
    write(tmp_path / "est/beside", {**scaled(stems), "mixture": sum(stems.values())})
    write(tmp_path / "est/none", {"bass": 0 * stems["bass"]})
    write(tmp_path / "est/origin", scaled(stems, 0.45))
    track = tmp_path / "est/beside/mixture.wav"
    origin = {"track": str(track), "digest": digest_file(track), "gain": 0.5}
    write_record(tmp_path / "est/origin/.tacet.json", origin, 1)
    rows = json.loads(run("inspect", tmp_path / "est", "--json").stdout)["stems"]
    errors = {row["track"]: row["sum_error_db"] for row in rows}
    assert errors == pytest.approx({"beside": -20, "none": None, "origin": -20}, abs=1e-3)
    assert "not scores of quality" in run("inspect", tmp_path / "est/none").stdout


def test_the_commands_import_nothing_heavy():
    code = (
        "import sys, tacet_demucs.flows.commands.score, tacet_demucs.flows.commands.separate\n"
        "print([name for name in ('numpy', 'torch', 'pandas', 'av') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_each_figure_says_which_songs_it_rests_on(tmp_path, stems, caplog):
    for name, gain in (("band", 1), ("trio", 0)):
        write(tmp_path / "ref" / name, {**stems, "vocals": gain * stems["vocals"]})
        write(tmp_path / "est" / name, scaled(stems))
    sentence = 'For bass, other: 2 of 2 songs. For vocals: 1 of 2 songs; no score for "trio".'
    run_score(tmp_path)
    row = json.loads(run("summarize", tmp_path / "out", "--json", "--coverage").stdout)["out"]
    assert caplog.messages.count(sentence) == 2
    assert (row["n_tracks"]["vocals"], row["left_out"]["vocals"]) == (1, ["trio"])


def test_a_premix_is_no_source_and_a_truncated_stem_is_not_scored(tmp_path, stems, caplog):
    premixes = {"band": 0.5 * (stems["bass"] + stems["other"]), "instrumental": stems["bass"]}
    for name in ("a", "cut"):
        write(tmp_path / "ref" / name, stems | premixes)
        write(tmp_path / "est" / name, scaled(stems))
    os.truncate(tmp_path / "est/cut/bass.wav", 50_000)
    assert run_score(tmp_path).exit_code == 1 and "bass.wav: it is truncated" in caplog.text
    [path] = (tmp_path / "out/test").iterdir()
    assert read_scores(path).median() == pytest.approx(dict.fromkeys(stems, 20), abs=1e-3)


def test_scoring_needs_no_torch():
    code = "import sys, separator.metrics.folder_scoring; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


PARTS = ("kit", "percussion", "bass", "synth", "guitar", "piano", "lead", "backing")
BAND = "kit percussion bass synth guitar piano"
FOUR = {
    "drums": "kit percussion",
    "bass": "bass",
    "other": "synth guitar piano",
    "vocals": "lead backing",
}
LAYOUTS = {
    "four": FOUR,
    "six": FOUR | {"other": "synth", "guitar": "guitar", "piano": "piano"},
    "parts": FOUR
    | {"drums": "kit", "Percussion": "percussion"}
    | {"vocals": "lead", "BVs": "backing"},
    "titled": {f"a_({name.title()})": parts for name, parts in FOUR.items()},
    "extra": FOUR | {"instrumental": BAND, "lead_vocals": "lead", "backing_vocals": "backing"},
    "three": {"drums": FOUR["drums"], "other": "bass synth guitar piano", "vocals": FOUR["vocals"]},
    "two": {"other": BAND, "vocals": FOUR["vocals"]},
    "karaoke": {"accompaniment": BAND, "lead_vocal": "lead", "backing_vocal": "backing"},
    "residual": {"residual": BAND, "vocals": FOUR["vocals"]},
    "solo": {"other": FOUR["other"], "no_other": "kit percussion bass lead backing"},
}


def laid_out(layout):
    """Eight independent parts, summed into the files of a layout."""
    audio = np.random.default_rng(0).uniform(-0.1, 0.1, (len(PARTS), 2, 2 * RATE))
    return {
        name: sum(audio[PARTS.index(part)] for part in parts.split())
        for name, parts in LAYOUTS[layout].items()
    }


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize(
    ("one", "other", "sources"),
    [
        *(
            (name, "four", "drums bass other vocals")
            for name in ("six", "parts", "titled", "extra")
        ),
        ("six", "parts", "drums bass other vocals"),
        ("six", "six", "drums bass other vocals guitar piano"),
        ("six", "three", "drums other vocals"),
        ("four", "two", "other vocals"),
        ("six", "karaoke", "vocals accompaniment"),
        ("four", "residual", "vocals residual"),
        ("four", "solo", "other no_other"),
    ],
)
def test_the_finer_side_is_summed_into_the_coarser(tmp_path, one, other, sources, swapped):
    write(tmp_path / "ref/a", laid_out(other if swapped else one))
    write(tmp_path / "est/a", scaled(laid_out(one if swapped else other)))
    assert run_score(tmp_path).exit_code == 0
    medians = read_scores(tmp_path / "out/test/a.json").median()
    assert medians == pytest.approx(dict.fromkeys(sources.split(), 20), abs=1e-3)


@pytest.mark.parametrize("lost", ["bass", "other", "vocals"])
def test_a_lost_file_is_not_taken_for_a_coarser_system(tmp_path, caplog, lost):
    write(tmp_path / "ref/a", laid_out("four"))
    write(tmp_path / "est/a", scaled(laid_out("six")))
    (tmp_path / f"est/a/{lost}.wav").unlink()
    assert run_score(tmp_path).exit_code == 1 and f"lack {lost}" in caplog.text


@pytest.mark.parametrize("lag", [0, 700])
def test_two_of_four_stems_are_not_taken_for_two_stems(tmp_path, caplog, lag):
    four = laid_out("four")
    some = {name: four[name] for name in ("vocals", "other")}
    for track, true, found in (("a", four, some), ("b", some, four)):
        write(tmp_path / "ref" / track, true)
        late = {name: np.pad(stem, ((0, 0), (lag, 0))) for name, stem in scaled(found).items()}
        write(tmp_path / "est" / track, late)
    assert run_score(tmp_path).exit_code == 1
    assert "a is not scored. Its estimates lack bass, drums" in caplog.text
    assert "drums.wav is not scored" in caplog.text
    medians = read_scores(tmp_path / "out/test/b.json").median()
    assert medians == pytest.approx(dict.fromkeys(some, 20), abs=1e-3)


def test_a_poor_system_of_two_stems_is_scored(tmp_path):
    write(tmp_path / "ref/a", four := laid_out("four"))
    write(tmp_path / "est/a", dict.fromkeys(("vocals", "other"), sum(four.values()) / 4))
    assert run_score(tmp_path).exit_code == 0
    # Six parts at a quarter of their level, and a quarter of two more.
    sdr = 10 * np.log10(6 / (6 * 0.75**2 + 2 * 0.25**2))
    assert read_scores(tmp_path / "out/test/a.json").median()["other"] == pytest.approx(
        sdr, abs=0.1
    )


def test_references_in_a_stem_file_of_another_order(tmp_path):
    stems = laid_out("four")
    streams = {"mixture": sum(stems.values()), **dict(reversed(stems.items()))}
    write_stem_file(tmp_path / "ref/a.stem.mp4", streams, RATE, "handler_name")
    write(tmp_path / "est/a", scaled(stems))
    run_score(tmp_path)
    medians = read_scores(tmp_path / "out/test/a.json").median()
    assert medians == pytest.approx(dict.fromkeys(stems, 20), abs=0.01)


@pytest.mark.parametrize("lag", [1105, -300, 0])
def test_late_estimates_are_aligned_and_the_lag_is_recorded(tmp_path, stems, caplog, lag):
    stems = dict(zip(stems, np.random.default_rng(1).uniform(-1, 1, (3, 2, 4 * RATE)), strict=True))
    write(tmp_path / "ref/a", stems)
    padding = ((0, 0), (max(lag, 0), 0))
    moved = {k: np.pad(v, padding)[:, max(-lag, 0) :] for k, v in scaled(stems).items()}
    write(tmp_path / "est/a", moved)

    def scored(*options):
        run_score(tmp_path, options=options)
        return read_scores(tmp_path / "out/test/a.json")

    aligned = scored()
    assert aligned.median() == pytest.approx(dict.fromkeys(stems, 20), abs=0.1)
    assert aligned.lag_samples == dict.fromkeys(stems if lag else (), lag)
    assert (f"are {abs(lag)} samples {'late' if lag > 0 else 'early'}" in caplog.text) == bool(lag)
    plain = scored("--no-align")
    assert (max(plain.median().values()) < 10) == bool(lag) and not plain.lag_samples


def test_a_second_system_is_not_mixed_with_the_first(tmp_path, stems):
    for name in "abc":
        write(tmp_path / "ref" / name, stems)
        write(tmp_path / "est" / name, scaled(stems))
    run_score(tmp_path)
    first = (tmp_path / "out/test/b.json").read_bytes()
    (tmp_path / "out/test/notes.json").write_text("{}")
    write(tmp_path / "est/a", scaled(stems, 0.5))
    (tmp_path / "est/b/bass.wav").write_text("?")
    shutil.rmtree(tmp_path / "est/c")
    run_score(tmp_path)
    row = json.loads(run("summarize", tmp_path / "out", "--json", "--coverage").stdout)["out"]
    assert (row["all_mean"], row["n_tracks"]["bass"]) == (pytest.approx(6.02, abs=0.01), 1)
    assert (tmp_path / "out/test/b.json.old").read_bytes() == first
    assert (tmp_path / "out/test/notes.json").exists()


def test_a_script_may_score_each_system_one_track_at_a_time(tmp_path, stems):
    for system, gain, sdr in (("first", 0.9, 20), ("second", 0.5, 6.02)):
        for n_done, name in enumerate("abc", start=1):
            references, estimates = tmp_path / "ref" / name, tmp_path / system / name
            write(references, stems)
            write(estimates, scaled(stems, gain))
            score(references, estimates, tmp_path / "out", "sdr")
            medians = track_medians(tmp_path / "out")["bass"].tolist()
            assert medians == pytest.approx([sdr] * n_done, abs=0.01)
    assert not list(tmp_path.glob("out/test/*.old"))
