import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from datasets_catalog.base.errors import FormatError
from datasets_catalog.calibration.calibrate import calibrate_source
from datasets_catalog.calibration.evidence import Evidence
from datasets_catalog.calibration.rules import lowest_safe_threshold, lowest_threshold
from datasets_catalog.calibration.settings import CalibrationSettings
from datasets_catalog.ingest.silent_runs import silent_runs
from datasets_catalog.ingest.thresholds import Thresholds, agreed_curve, share_over_groups, shifted

PAPER, SAFE = CalibrationSettings(), CalibrationSettings(rule="safe")
AUTO = CalibrationSettings(rule="safe", min_threshold="auto")


def passage(probability, volume_db, windows, name="song"):
    """A song in which nothing changes, so that each of its windows counts alike."""
    mixture = np.full(windows, 0.01)
    p = np.full(windows, probability, np.float32)
    return Evidence(name, p, mixture * 10 ** (volume_db / 10), mixture)


def safe_threshold(songs):
    return lowest_safe_threshold(songs, (), SAFE, 5)


def test_the_lowest_threshold_of_a_case_worked_out_on_paper():
    # From the top, precision goes 19/19, 19/21, 59/61, 59/71: it fails at 0.8 and holds at 0.7.
    songs = [
        passage(0.9, -30, 19),
        passage(0.8, -15, 2),
        passage(0.7, -21, 40),
        passage(0.6, 0, 10),
    ]
    assert lowest_threshold(songs, PAPER) == pytest.approx(0.7)
    found = calibrate_source(songs, PAPER, 5, 0.5)
    assert (found.precision.value, found.recall.value) == (59 / 61, 1)
    assert found.evidence_s == pytest.approx(59 * 0.064)


def test_no_threshold_is_lowered_to_fit():
    found = calibrate_source([passage(0.9, -30, 90), passage(0.9, -10, 10)], PAPER, 5, 0.5)
    assert found.threshold is None and "no threshold reaches 95%" in found.reason


def test_windows_of_a_silent_mixture_count_for_nothing():
    hush = Evidence("hush", np.full(500, 0.99), np.full(500, 1e-9), np.full(500, 1e-9))
    assert lowest_threshold([hush, passage(0.9, -30, 10)], PAPER) == pytest.approx(0.9)
    assert len(hush.runs(0.5, 5)) == 0


def test_the_safe_rule_distrusts_one_song_and_a_few_seconds():
    one_song = [passage(0.9, -40, 2000), passage(0.1, 0, 500)]
    assert lowest_threshold(one_song, PAPER) and safe_threshold(one_song) is None
    assert safe_threshold([passage(0.9, -40, 100, name) for name in "ab"]) is None
    assert safe_threshold([passage(0.9, -40, 200, name) for name in "ab"]) == 0.5


def test_under_the_safe_rule_an_instrumental_does_not_pay_for_a_missed_singer():
    songs = [passage(0.99, -90, 9000), passage(0.95, -40, 200, "a"), passage(0.95, -40, 200, "b")]
    songs += [passage(0.8, -5, 100), passage(0.7, -40, 10)]
    assert lowest_threshold(songs, PAPER) == pytest.approx(0.7)
    assert 0.8 < safe_threshold(songs) < 0.81


@pytest.mark.parametrize("n_songs", [2, 5, 14, 40])
def test_the_margin_shrinks_with_the_songs_in_which_the_source_plays(n_songs):
    resting = [passage(0.99, -40, 200, f"rest {n}") for n in range(9)]
    playing = [passage(0.1, -3, 100, str(n)) for n in range(n_songs)]
    unseen = binomtest(0, n_songs, alternative="less").proportion_ci().high
    found = lowest_safe_threshold([*resting, *playing], (), AUTO, 5)
    assert found == pytest.approx(max(0.5, 1 - 0.05 / unseen))


def test_measured_mistakes_and_the_margin_share_the_allowed_errors():
    # Without one song, 80 of 3,080 excerpts are impure: 2.6%, which leaves 2.4%.
    songs = [passage(0.999, -40, 1078, name) for name in "abcd"] + [passage(0.999, -3, 158, "e")]
    assert safe_threshold(songs) == 0.5
    found = lowest_safe_threshold(songs, (), AUTO, 5)
    assert found == pytest.approx(1 - (0.05 - 80 / 3080) / 0.95, abs=5e-4)


@pytest.mark.parametrize(("n_hops", "is_mined"), [(3, True), (60, False)])
def test_faint_entries_spend_none_of_the_margin_but_must_keep_the_precision(n_hops, is_mined):
    songs = [passage(0.93, -40, 300, name) for name in "abc"]
    songs += [passage(0.1, -3, 100, name) for name in "def"]
    for song in songs[:3]:
        song.source_power[-n_hops:] = song.mixture_power[-n_hops:] / (20 if is_mined else 90)
    found = lowest_safe_threshold(songs, (), AUTO, 5)
    assert found == (pytest.approx(0.921, abs=1e-3) if is_mined else None)


def test_a_short_weak_label_refutes_the_excerpts_around_it():
    marked = passage(0.97, np.nan, 400, "marked")
    marked.source_power[200:220] = marked.mixture_power[200:220]
    songs = [passage(0.99, -40, 600, name) for name in "ab"]
    assert lowest_safe_threshold(songs, (), AUTO, 5) < 0.97
    assert lowest_safe_threshold([*songs, marked], (), AUTO, 5) > 0.97


def test_every_excerpt_has_the_score_and_the_volume_that_mining_gives_it():
    rng = np.random.default_rng(0)
    p = np.repeat(rng.random(30), 40)
    song = Evidence("song", p, rng.random(len(p)), np.ones(len(p)))
    least, volumes_db = song.every_excerpt(5)
    mined = song.excerpt_volumes(0.4, 78 * 0.064, 0.064)
    assert len(mined) > 50
    np.testing.assert_allclose(volumes_db[least >= 0.4], mined)


def test_excerpts_are_judged_by_their_own_volume():
    # 157 windows span 9.98 s: ten excerpts. A song of 79 spans 4.99 s and has none.
    songs = [passage(0.9, -30, 157), passage(0.9, -10, 157), passage(0.9, -10, 79)]
    found = calibrate_source(songs, CalibrationSettings(precision=0.3), 5, 0.5)
    assert (found.excerpts, found.excerpt_purity.value) == (20, 0.5)
    assert found.excerpt_p95_db == pytest.approx(-10)


@given(st.lists(st.tuples(st.floats(0, 1), st.integers(1, 90)), min_size=1), st.floats(0.01, 1))
def test_counting_runs_counts_the_windows_that_are_mined(pieces, threshold):
    p = np.array([value for value, length in pieces for _ in range(length)])
    song, mined = Evidence("song", p, p, np.ones(len(p))), np.zeros(len(p), bool)
    for first, last in song.runs(threshold, 5):
        mined[first : last + 1] = True
    np.testing.assert_array_equal(song.as_mined(5).probability >= threshold, mined)


def test_a_mistake_too_short_to_be_mined_does_not_count_against_runs():
    songs = [passage(0.9, -40, 200, "a"), passage(0.9, -40, 200, "b"), passage(0.99, 0, 70)]
    assert calibrate_source(songs, PAPER, 5, 0.5).threshold is None
    found = calibrate_source(songs, SAFE, 5, 0.5)
    assert (found.threshold, found.precision.value, found.evidence_songs) == (0.5, 1, 2)


def test_one_song_that_refutes_a_threshold_is_never_outvoted():
    clean, bleeding = passage(0.9, -40, 400), passage(0.99, -15, 100, "bleeding")
    assert calibrate_source([clean, bleeding], SAFE, 5, 0.5).threshold is None
    surest = [passage(0.999, -40, 200, name) for name in "ab"]
    assert calibrate_source([clean, bleeding, *surest], SAFE, 5, 0.5).threshold > 0.99


def test_muted_stems_are_evidence_where_no_song_rests():
    playing = [passage(0.1, -3, 500, name) for name in "ab"]
    muted = [passage(0.9, -200, 200, "a"), passage(0.9, -200, 200, "b")]
    assert "too little of its silence" in calibrate_source(playing, SAFE, 5, 0.5).reason
    found = calibrate_source(playing, SAFE, 5, 0.5, muted=muted)
    assert (found.threshold, found.muted_recall.value, found.wrongly_accepted.value) == (0.5, 1, 0)
    assert found.excerpt_purity is None
    deaf = [passage(0.2, -200, 200, name) for name in "ab"]
    found = calibrate_source(playing, SAFE, 5, 0.5, default=0.5, muted=deaf)
    assert found.threshold is None and "finds too little" in found.reason
    little = [passage(0.9, -200, 100, "a"), passage(0.2, -200, 400, "b")]
    assert calibrate_source(playing, SAFE, 5, 0.5, default=0.7, muted=little).threshold == 0.5
    wrong = [*playing, passage(0.9, -3, 100, "c")]
    assert calibrate_source(wrong, SAFE, 5, 0.5, default=0.7, muted=little).threshold is None


def test_a_muted_stem_pays_for_no_mistake_and_its_song_counts_once():
    muted = [passage(0.9, -200, 9000, name) for name in "ab"]
    songs = [passage(0.1, -3, 500, "a"), passage(0.95, -3, 100, "b")]
    found = calibrate_source(songs, SAFE, 5, 0.5, muted=muted)
    assert found.threshold is None and "Most mistakes are in b" in found.reason
    resting = [passage(0.9, -40, 900, "a"), passage(0.1, -3, 500, "b")]
    assert calibrate_source(resting, SAFE, 5, 0.5, muted=muted[:1]).threshold is None
    assert calibrate_source(resting, SAFE, 5, 0.5, muted=muted[1:]).threshold == 0.5


def test_the_reason_for_no_threshold_names_the_real_obstacle():
    def reason(*songs, muted=()):
        return calibrate_source(songs, SAFE, 5, 0.5, muted=muted).reason

    missed, wrong = [passage(0.3, -40, 2000, name) for name in "ab"], passage(0.6, -3, 80, "c")
    assert "(6 s, and it needs 20 s in 2 songs)" in reason(*missed, passage(0.9, -40, 100))
    # Only a threshold under `min_threshold` would be precise.
    assert "no threshold reaches 95% precision, and the best is about 0%" in reason(*missed, wrong)
    assert "find too little" in reason(*missed, wrong, muted=[passage(0.9, -200, 100, "a")])
    assert "once the best song is left out" in reason(*missed, wrong, passage(0.6, -40, 2000))


def test_a_default_does_not_pass_the_least_threshold():
    strict = CalibrationSettings(rule="safe", min_threshold=0.98)
    assert calibrate_source([passage(0.1, -3, 500)], strict, 5, 0.5, 0.5).threshold == 0.98


@pytest.mark.parametrize(("hits", "n"), [(20, 20), (4, 4), (0, 7), (48, 60)])
def test_the_interval_of_single_answers_is_clopper_and_pearsons(hits, n):
    found = share_over_groups([1] * hits + [0] * (n - hits), [1] * n)
    assert (found.low, found.high) == pytest.approx(binomtest(hits, n).proportion_ci(), abs=0.02)


def test_no_sample_is_shown_as_a_certainty():
    assert str(share_over_groups([1] * 900, [1] * 900)) == "1.000 (0.99 to 1.00)"
    assert str(share_over_groups([0] * 900, [1] * 900)) == "0.000 (0.00 to 0.01)"


def test_intervals_follow_songs_and_not_windows():
    assert share_over_groups([10_000] * 4, [10_000] * 4) == share_over_groups([1] * 4, [1] * 4)
    assert share_over_groups([0, 0], [0, 0]) is None


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 120)), max_size=8))
def test_runs_are_the_maximal_accepted_stretches_of_five_seconds(pieces):
    accepted = np.array([high for high, length in pieces for _ in range(length)], bool)
    expected, first = [], None
    for index, high in enumerate([*accepted, False]):
        if high and first is None:
            first = index
        elif not high and first is not None:
            expected += [[first, index - 1]] * ((index - 1 - first) * 0.064 >= 5)
            first = None
    assert silent_runs(accepted * 0.5, np.zeros(len(accepted)), 0.5, 5).tolist() == expected


def test_thresholds_come_back_from_their_file_unless_it_is_newer(tmp_path):
    sources = {"bass": calibrate_source([passage(0.9, -30, 200)], PAPER, 5, 0.5)}
    saved = Thresholds(detector_id="d", rule="paper", calibrated_on="x", songs=[], sources=sources)
    saved.save(tmp_path)
    assert Thresholds.load(tmp_path) == saved
    path = tmp_path / "thresholds.json"
    path.write_text(path.read_text().replace('"format_version": 2', '"format_version": 3'))
    with pytest.raises(FormatError, match="upgrade tacet"):
        Thresholds.load(tmp_path)


def test_a_stored_threshold_that_one_song_disputes_keeps_its_caution(tmp_path):
    stored = {"format_version": 2, "detector_id": "d", "rule": "safe", "songs": ["Leaky"]}
    stored |= {
        "calibrated_on": "x",
        "sources": {"bass": {"threshold": 0.6, "disputed_by": "Leaky"}},
    }
    (tmp_path / "thresholds.json").write_text(json.dumps(stored))
    assert Thresholds.load(tmp_path).calibrated_on == "x (bass misses the precision on Leaky)"


def test_the_agreed_curve_reaches_a_threshold_only_where_each_miner_reaches_its_own():
    first, second = np.random.default_rng(0).random((2, 1000), np.float32)
    agreed = agreed_curve({"a": first, "b": second}, {"a": np.log(4), "b": -np.log(3)})
    np.testing.assert_array_equal(agreed >= 0.5, (first >= 0.2) & (second >= 0.75))
    assert agreed_curve({"a": first}, {}) is first
    assert shifted(np.array([0.0, 1.0]), 3).tolist() == [0, 1]
