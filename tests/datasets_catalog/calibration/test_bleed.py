import numpy as np
import pytest
from scipy.signal import fftconvolve

from datasets_catalog.audio.volume import level_db
from datasets_catalog.calibration.bleed import own_share
from datasets_catalog.calibration.evidence import EvidenceSet
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.loading.reference import ModelReference
from separator.teaching.miner import SeparatorMiner
from tests import bands

N_SAMPLES = 150 * 1024
GUITAR, DRUMS, ECHO = np.random.default_rng(0).normal(0, 0.1, (3, N_SAMPLES))
ROOM = np.append(np.zeros(160), ECHO[:3200] * np.exp(-np.arange(3200) / 500))
BLEED = 0.1 * fftconvolve(GUITAR, ROOM / np.linalg.norm(ROOM))[:N_SAMPLES]


def discount_db(*stems):
    return level_db(own_share(np.float32(stems)))


def test_a_guitar_in_the_drum_microphones_is_discounted_until_the_drummer_enters():
    guitar, drums = discount_db(GUITAR, BLEED + 0.5 * DRUMS * (np.arange(N_SAMPLES) > 80 * 1024))
    assert drums[5:64].max() < -10
    assert drums[85:].min() > -1.5 and guitar.min() > -0.1


def test_a_quiet_player_keeps_nearly_all_its_power():
    assert discount_db(GUITAR, 0.05 * DRUMS).min() > -0.5


def test_a_bass_that_doubles_a_louder_part_is_no_bleed():
    rng, time_s = np.random.default_rng(1), np.arange(4096) / 16_000
    notes_hz = rng.choice([55, 73.4, 82.4, 110], 40)[:, None]
    piano, bass = (
        np.sin(2 * np.pi * (notes_hz * time_s + rng.random((40, 1)))).ravel() for _ in range(2)
    )
    assert discount_db(piano, 0.3 * bass).mean() > -3


@pytest.mark.parametrize("stems", [np.zeros((2, N_SAMPLES)), [GUITAR[:9216], BLEED[:9216]]])
def test_silence_and_a_song_too_short_to_tell_are_left_alone(stems):
    assert not discount_db(*stems).any()


def test_only_the_safe_rule_discounts_bleed(tmp_path):
    bands.write_song(tmp_path / "songs/A", 0, 6)
    other = np.random.default_rng(0).normal(0, 0.1, (6 * bands.RATE, 2))
    bands.write(tmp_path / "songs/A/other.wav", other)
    bands.write(tmp_path / "songs/A/vocals.wav", np.roll(other, 200, axis=0) / 3)
    songs = SongCache(tmp_path / "cache").load(find_songs(tmp_path / "songs", DEFAULT_SOURCES))
    miner, volumes_db = SeparatorMiner(ModelReference(bands.FOUR, trust_class=bands.FOUR)), []
    for safe in False, True:
        evidence = EvidenceSet(tmp_path / "curves")
        evidence.add(miner, songs, [], safe)
        [song], _ = evidence.agreed("vocals", [miner.identity], {})
        volumes_db.append(np.median(song.volume_db))
    assert volumes_db[0] > -20 > volumes_db[1]
