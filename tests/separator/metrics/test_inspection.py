import librosa
import numpy as np
import pytest

from separator.metrics.inspection import harmonic_to_noise_db, harmonic_to_percussive_db

RATE = 22_050
TONE = np.sqrt(2) * np.sin(2 * np.pi * 220.5 * np.arange(2 * RATE) / RATE)


@pytest.mark.parametrize("ratio_db", [0, 10, 20])
def test_hnr_of_a_tone_in_noise(ratio_db):
    noise = np.random.default_rng(0).normal(size=len(TONE)) * 10 ** (-ratio_db / 20)
    audio = np.float32([TONE + noise])[:, :40_960]
    assert harmonic_to_noise_db(audio, RATE) == pytest.approx(ratio_db, abs=1)


@pytest.mark.parametrize("click", [3, 100])
def test_hpr_matches_librosa_s_separated_signals(click):
    audio = np.float32(0.1 * TONE + click * (np.arange(len(TONE)) % 8000 == 4000))
    harmonic, percussive = (np.sum(part**2) for part in librosa.effects.hpss(audio))
    expected = 10 * np.log10(harmonic / percussive)
    assert harmonic_to_percussive_db(audio[None], RATE) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("measure", [harmonic_to_noise_db, harmonic_to_percussive_db])
def test_silence_has_no_ratio(measure):
    assert np.isnan(measure(np.zeros((2, 3), np.float32), 44_100))
