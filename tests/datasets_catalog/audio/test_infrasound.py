from contextlib import closing

import numpy as np
import pytest

from datasets_catalog.audio.conditioning import audible
from datasets_catalog.audio.volume import QUIET_DB, level_db
from datasets_catalog.unlabeled.track import DecodedTrack
from tests.extraction.support import song

T = np.arange(14 * 44_100) / 44_100
MUSIC = (song(0).T + 0.05 * np.sin(2 * np.pi * 31 * T)).astype(np.float32)  # a low B in it
BELOW_HEARING = {
    "an offset": np.full((2, len(T)), 0.005),
    "opposite offsets": np.outer([1, -1], np.full(len(T), 0.02)),
    "a drift": np.outer([1, 1], 0.05 * T / T[-1]),
    "a rumble": np.outer([1, 0.5], 0.03 * np.sin(2 * np.pi * 9 * T)),
}


def test_ordinary_music_is_left_as_it_is():
    assert audible(MUSIC) is MUSIC


@pytest.mark.parametrize("kind", BELOW_HEARING)
def test_only_what_is_below_hearing_goes(kind):
    spoilt = (MUSIC + BELOW_HEARING[kind]).astype(np.float32)
    assert level_db(np.square(audible(spoilt) - MUSIC).mean()) < -55
    with closing(DecodedTrack()) as track:
        track.fill([spoilt])
        np.testing.assert_array_equal(track.original.read(0, len(T)), spoilt)
        np.testing.assert_allclose(track.stereo.read(0, len(T)), audible(spoilt), atol=1e-6)


@pytest.mark.parametrize("kind", BELOW_HEARING)
def test_a_track_that_holds_nothing_else_is_silent(kind):
    with closing(DecodedTrack()) as track:
        track.fill([BELOW_HEARING[kind].astype(np.float32)])
    assert level_db(track.power[2:-2]).max() < QUIET_DB


@pytest.mark.parametrize(("music", "offset", "seconds"), [(1, 0.005, 11), (0, 0.002, 6)])
def test_an_offset_in_a_small_part_of_a_track_goes_too(music, offset, seconds):
    """One song of an album has it, or it is all that a pause holds."""
    clean, part = np.tile(MUSIC, 5), slice(20 * 44_100, (20 + seconds) * 44_100)
    clean[:, part] *= music
    spoilt = clean.copy()
    spoilt[:, part] += offset
    left = (audible(spoilt) - clean)[:, part][:, 44_100:-44_100]
    assert abs(left.mean()) < offset / 10
