import sys

import numpy as np
import pytest
import scipy.signal

from datasets_catalog.audio.decoding import read_audio
from datasets_catalog.base.errors import FormatError, UsageError
from separator.evaluation import ideal_ratio_mask
from separator.metrics.bsseval import framewise_metrics, framewise_sdr, whole_song_sdr
from separator.metrics.scores import FRAME_METRICS, read_scores, write_scores
from separator.metrics.scoring import import_museval, score_track

RATE = 8000


@pytest.fixture
def museval():
    try:
        return import_museval()
    except UsageError as error:
        pytest.skip(str(error))


def song(n_sources=2, channels=2, n_samples=3 * RATE + 100):
    """Coloured references; estimates with filtering, interference and artefacts."""
    rng = np.random.default_rng(0)
    shape = (n_sources, channels, n_samples)
    references = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=shape))
    estimates = scipy.signal.lfilter([0.7, 0.2], [1], references + 0.2 * references[::-1, ::-1])
    return np.float32(references), np.float32(estimates + 0.3 * rng.normal(size=shape))


def assert_agrees(museval, references, estimates, rate, tolerance_db):
    pair = (signals.transpose(0, 2, 1) for signals in (references, estimates))
    expected = museval.evaluate(*pair, win=rate, hop=rate)
    found = framewise_metrics(references, estimates, rate)
    np.testing.assert_allclose(list(found.values()), expected, atol=tolerance_db)
    return found


@pytest.mark.parametrize("shape", [(2, 2, 8 * RATE + 100), (3, 1, RATE - 1)])
def test_every_frame_agrees_with_museval(museval, shape):
    assert_agrees(museval, *song(*shape), RATE, 1e-4)


def test_silent_frames_are_nan_as_in_museval(museval):
    references, estimates = song()
    references[0, :, :RATE] = 0
    estimates[1, 0, RATE : 2 * RATE] = -estimates[1, 1, RATE : 2 * RATE]
    found = assert_agrees(museval, references, estimates, RATE, 1e-4)
    assert np.isnan(found["SIR"]).tolist() == [[True, True, False]] * 2


def real_song(corpus, name, streams):
    path = corpus / "musdb" / "train" / f"{name}.stem.mp4"
    references = np.stack([read_audio(path, i)[0][:, 5 * 44_100 : 13 * 44_100] for i in streams])
    return references, ideal_ratio_mask(references.sum(axis=0), references)


def test_a_real_song_with_nearly_mono_vocals_agrees_with_museval(museval, corpus):
    pair = real_song(corpus, "Black Bloc - If You Want Success", [2, 4])
    assert_agrees(museval, *pair, 44_100, 0.05)


def test_scores_do_not_rest_on_rounding_where_museval_s_do(corpus):
    references, estimates = real_song(corpus, "Hollow Ground - Left Blind", [2, 4])
    found = framewise_metrics(references, estimates)
    mirrored = framewise_metrics(references[:, ::-1], estimates[:, ::-1])
    np.testing.assert_allclose(list(found.values()), list(mirrored.values()), atol=0.01)


@pytest.mark.parametrize("gains", [(1, 1), (1, 0.7), (0, 1)])
def test_panned_mono_scores_as_mono(museval, gains):
    references, estimates = song(channels=1)
    expected = assert_agrees(museval, references, estimates, RATE, 1e-4)
    pan = np.float32(gains)[:, None]
    found = framewise_metrics(references * pan, estimates * pan, RATE)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-3)


def test_references_that_repeat_each_other_still_have_a_projection():
    references, estimates = song(channels=1)
    expected = framewise_metrics(references, estimates, RATE)["SAR"]
    found = framewise_metrics(references[[0, 1, 1]], estimates[[0, 1, 1]], RATE)["SAR"]
    np.testing.assert_allclose(found[:2], expected, atol=1e-3)


@pytest.mark.parametrize("engine", ["torch", "museval"])
def test_an_all_zero_stem_is_nan_and_the_others_are_scored_without_it(museval, engine):
    references, estimates = song(4, 1)
    expected = framewise_metrics(references[1:3], estimates[1:3], RATE)
    references[0] = estimates[3] = 0
    scores = score_track(
        references, estimates, "abcd", metrics="all", engine=engine, sample_rate=RATE
    )
    for metric in FRAME_METRICS:
        medians = [np.nan, *np.median(expected[metric], axis=1), np.nan]
        np.testing.assert_allclose(list(scores.median(metric).values()), medians, atol=1e-4)
    assert np.isnan(scores.mdx_sdr["a"]) and scores.mdx_sdr["d"] == 0


def test_nothing_to_score():
    silence = np.zeros((2, 2, 10))
    assert np.isnan(list(framewise_metrics(silence, silence).values())).all()


def test_frames_and_the_whole_song_by_hand():
    references = np.ones((1, 2, 25))
    estimates = references + np.repeat([0.1, 1, 0], [10, 10, 5])
    np.testing.assert_allclose(framewise_sdr(references, estimates, 10), [[20, 0]], atol=1e-9)
    np.testing.assert_allclose(whole_song_sdr(references, estimates), [10 * np.log10(25 / 10.1)])


@pytest.mark.parametrize("metrics", ["sdr", "all"])
def test_museval_reads_our_files(museval, tmp_path, metrics):
    references, estimates = song(channels=1)
    references[0, :, :RATE] = 0
    scores = score_track(references, estimates, "ab", metrics=metrics, sample_rate=RATE)
    write_scores(tmp_path / "test" / "song.json", scores)
    store = museval.EvalStore()
    store.add_eval_dir(tmp_path)
    table, again = store.agg_frames_tracks_scores(), read_scores(tmp_path / "test" / "song.json")
    for metric in FRAME_METRICS:
        expected = pytest.approx(scores.median(metric), abs=1e-5, nan_ok=True)
        assert table[:, metric].to_dict() == expected and again.median(metric) == expected
    assert again.mdx_sdr == pytest.approx(scores.mdx_sdr, abs=1e-5)


def test_a_newer_file_is_refused(tmp_path):
    (tmp_path / "a.json").write_text('{"format_version": 99, "targets": []}')
    with pytest.raises(FormatError, match="upgrade"):
        read_scores(tmp_path / "a.json")


def test_only_the_museval_engine_needs_museval(monkeypatch):
    monkeypatch.setitem(sys.modules, "museval", None)
    assert score_track(*song(), "ab").median()["a"] > 0
    with pytest.raises(UsageError, match="pip install"):
        score_track(*song(), "ab", engine="museval")
