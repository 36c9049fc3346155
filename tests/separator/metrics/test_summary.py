import numpy as np
import pandas as pd
import pytest

from datasets_catalog.base.errors import DataError
from separator.metrics.scores import FRAME_METRICS, TrackScores, write_scores
from separator.metrics.summary import format_table, gaps_text, summarize, track_medians, with_tracks


def scores(**frames):
    return TrackScores({k: dict.fromkeys(FRAME_METRICS, np.array(v)) for k, v in frames.items()})


def test_the_two_meanings_of_all():
    medians = pd.DataFrame({"bass": [1, 2, 3], "drums": [10, 20, np.nan], "vocals": [np.nan] * 3})
    expected = {"bass": 2, "drums": 15, "vocals": np.nan, "all_mean": 8.5, "all_median": 3}
    assert summarize(medians) == pytest.approx(expected, nan_ok=True)


def test_medians_pass_over_silent_frames_and_the_accompaniment(tmp_path):
    track = scores(other=[1, np.nan, 2, 9], vocals=[4, np.nan, 5, 6], accompaniment=[0, 0, 0, 0])
    write_scores(tmp_path / "test" / "a.b.json", track)
    for folder in (tmp_path, tmp_path / "test"):
        assert track_medians(folder).to_dict("index") == {"a.b": {"other": 2, "vocals": 5}}


def test_subsets_are_never_pooled(tmp_path):
    for subset in ("train", "test"):
        write_scores(tmp_path / subset / "a.json", scores(bass=[1]))
    with pytest.raises(DataError, match="several"):
        track_medians(tmp_path)


def test_the_table():
    assert format_table({"a|b": {"bass": np.nan, "all_mean": 1.234, "all_median": -2}}) == (
        "|      | All (mean) | All (median) | bass |\n"
        "| ---- | ---------: | -----------: | ---: |\n"
        "| a\\|b |       1.23 |        -2.00 |    - |"
    )


def test_coverage_names_the_songs_without_a_score():
    medians = pd.DataFrame({"bass": [1, 2], "vocals": [np.inf, 3]}, index=["a", "\u00e9"])
    assert gaps_text(with_tracks(medians[["bass"]], ["e\u0301"])) == ""
    assert gaps_text(with_tracks(medians, ["c"])) == (
        'For bass: 2 of 3 songs; no score for "c". For vocals: 1 of 3 songs; no score for "a", "c".'
    )
