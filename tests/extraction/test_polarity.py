"""A song with an inverted channel is mined as its clean twin is."""

from contextlib import closing

import numpy as np
import pytest
import soundfile

from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.unlabeled.track import DecodedTrack
from tests.extraction.support import by_name, mine, song, table


def centred(seconds=14):
    """(samples, 2), with most of its sound in both channels."""
    return song(0, seconds) @ np.array([[1, 0.9], [0, 0.1]], np.float32)


def test_its_curves_are_the_twins_and_its_audio_is_its_own(workspace, tmp_path, detector):
    (music := tmp_path / "music").mkdir()
    soundfile.write(music / "clean.wav", centred(), 44_100, "FLOAT")
    soundfile.write(music / "inverted.wav", centred() * [1, -1], 44_100, "FLOAT")
    mine(workspace, music, detector, real=True)
    clean, inverted = table(workspace, "activity").p_vocals
    np.testing.assert_array_equal(clean, inverted)
    catalog = Catalog(workspace)
    row = catalog.excerpts(track_id=by_name(workspace, "track_id")["inverted.wav"]).iloc[0]
    assert np.corrcoef(catalog.audio(row))[0, 1] < -0.9


@pytest.mark.parametrize("span_s", [(0, 0), (0, 30), (9.6, 17.28), (22.4, 30)])
def test_an_inverted_stretch_is_turned_back(span_s):
    clean = np.ascontiguousarray(centred(30).T)
    miswired = clean.copy()
    miswired[1, slice(*(round(44_100 * s) for s in span_s))] *= -1
    with closing(DecodedTrack()) as track, closing(DecodedTrack()) as twin:
        track.fill(np.array_split(miswired, 7, axis=1))
        twin.fill([clean])
        np.testing.assert_array_equal(track.stereo.read(0, 1 << 30), clean)
        np.testing.assert_allclose(track.mono.read(0, 1 << 30), twin.mono.read(0, 1 << 30), 0, 1e-6)
        np.testing.assert_array_equal(
            track.turned(clean[:, 700_001:], 700_001), miswired[:, 700_001:]
        )
