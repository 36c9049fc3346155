import numpy as np
import pytest

from datasets_catalog.audio.acoustic_fingerprint import (
    acoustic_fingerprint,
    track_fingerprint,
)

AUDIO = np.random.default_rng(0).normal(0, 0.1, 300_001).astype(np.float32)


def assert_same(actual, expected):
    np.testing.assert_allclose(actual.astype(int), expected.astype(int), atol=1)  # rounding


@pytest.mark.parametrize("n_blocks", [2, 7, 1_000])
def test_block_sizes_and_strides_give_the_same_frames(n_blocks):
    blocks = [AUDIO[:0], *np.array_split(AUDIO, n_blocks)]
    assert_same(track_fingerprint(blocks), acoustic_fingerprint(AUDIO)[::4])


def test_cutting_whole_hops_cuts_frames():
    assert_same(acoustic_fingerprint(AUDIO[37 * 512 :]), acoustic_fingerprint(AUDIO)[37:])


def test_the_level_cancels():
    assert_same(acoustic_fingerprint(AUDIO / 100), acoustic_fingerprint(AUDIO))


def test_only_a_changing_sound_leaves_a_print():
    tone = np.sin(2 * np.pi * 331 * np.arange(50_000) / 16_000).astype(np.float32)
    assert not acoustic_fingerprint(tone).any()
    assert acoustic_fingerprint(AUDIO).any(1).all()


def test_stereo_is_refused():
    with pytest.raises(ValueError, match="dimension"):
        acoustic_fingerprint(np.zeros((2, 100), np.float32))
