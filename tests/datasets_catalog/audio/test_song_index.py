import json

import numpy as np
import pytest
import soundfile
from safetensors.numpy import save_file

from datasets_catalog.audio.acoustic_fingerprint import track_fingerprint
from datasets_catalog.audio.decoding import read_audio, resample
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.errors import FormatError

RATE = 16_000


def song(seed, duration_s=40):
    """Random notes over a drum loop. Every song has the same loop, tempo and instrument."""
    time_s = np.arange(RATE // 4) / RATE
    pitches = np.random.default_rng(seed).integers(36, size=(4 * duration_s, 2, 1))
    phases = (2 * np.pi * 110 * 2 ** (pitches / 12) * time_s).astype(np.float32)
    notes = sum(np.sin(k * phases) / k for k in (1, 2, 3)).sum(1) * np.exp(-4 * time_s)
    return (0.1 * notes.ravel() + drum_loop(duration_s)).astype(np.float32)


def match(index, blocks):
    return index.match_track(track_fingerprint(blocks))


def drum_loop(duration_s):
    hits = np.random.default_rng(99).normal(0, 0.2, (4, RATE // 4))
    return np.tile((hits * np.exp(-np.arange(RATE // 4) / 600)).ravel(), duration_s).astype("f4")


def noise(seed, duration_s):
    return np.random.default_rng(seed).normal(0, 0.1, duration_s * RATE).astype(np.float32)


def as_mp3(audio, folder):
    path = folder / "copy.mp3"
    soundfile.write(path, audio, RATE, compression_level=0.9, bitrate_mode="CONSTANT")
    return read_audio(path)[0][0]


@pytest.fixture(scope="module")
def songs():
    return {name: song(seed) for seed, name in enumerate(["first", "Zoë – 東京", "last"])}


@pytest.fixture(scope="module")
def index(songs):
    return SongIndex.build(songs.items())


@pytest.mark.parametrize(
    "alter",
    [
        pytest.param(lambda x: x, id="unchanged"),
        pytest.param(lambda x: x[123_457:], id="start cut"),
        pytest.param(lambda x: x[:200_001], id="end cut"),
        pytest.param(lambda x: x[300_288:][: 7 * RATE], id="7 s, half a hop off"),
        pytest.param(lambda x: x[300_288:][: 2 * RATE], id="2 s, half a hop off"),
        pytest.param(lambda x: np.pad(x[: 7 * RATE], 9 * RATE + 77), id="7 s amid silence"),
        pytest.param(lambda x: np.round(x * 300) / 2**15, id="quiet 16-bit"),
        pytest.param(lambda x: resample(resample(x, RATE, 8_000), 8_000, RATE), id="8 kHz"),
        pytest.param(lambda x: np.concatenate([x[-20 * RATE :], noise(0, 30)]), id="runs on"),
    ],
)
def test_an_altered_copy_is_recognised(index, songs, alter):
    assert [match(index, [alter(audio)]) for audio in songs.values()] == list(songs)


def test_a_low_rate_mp3_is_recognised(index, songs, tmp_path):
    assert match(index, [as_mp3(songs["last"][50_000:250_000], tmp_path)]) == "last"


@pytest.mark.parametrize("clip_s", [7, 20])
def test_an_indexed_clip_is_found_anywhere_in_a_long_file(clip_s):
    whole = song(7, 130)
    for start_s in (0, 47, 54, 61, 130 - clip_s):
        index = SongIndex.build([("clip", whole[start_s * RATE + 201 :][: clip_s * RATE])])
        assert match(index, [whole]) == "clip"


def test_songs_with_the_same_drums_and_instrument_do_not_match(index):
    for seed in range(10, 15):
        audio = song(seed)
        assert match(index, [audio]) is None
        assert match(index, [audio[: 7 * RATE]]) is None
        assert match(index, [audio[: 2 * RATE]]) is None


def test_a_shared_drum_intro_is_not_a_match():
    first, second = (np.concatenate([drum_loop(8), song(seed)]) for seed in (1, 2))
    assert match(SongIndex.build([("first", first)]), [second]) is None


def test_silence_noise_and_tones_do_not_match_their_like():
    def signals(seed):
        tone = np.sin(2 * np.pi * 440 * np.arange(20 * RATE) / RATE).astype(np.float32)
        return [0 * tone, 0 * tone + 0.5, tone, noise(seed, 20), tone + noise(seed, 20)]

    index = SongIndex.build(("no music", audio) for audio in signals(0))
    assert [match(index, [audio]) for audio in signals(1)] == [None] * 5


def test_too_little_audio_matches_nothing(index, songs):
    assert match(index, []) is None
    for n_samples in (0, 100, RATE):
        assert match(index, [songs["first"][:n_samples]]) is None


def test_an_empty_song_does_not_shift_the_names(songs):
    index = SongIndex.build([("empty", np.zeros(0, np.float32)), *songs.items()])
    assert match(index, [songs["first"]]) == "first"


def test_every_song_in_an_album_is_named(index, songs):
    album = track_fingerprint([songs["last"], noise(0, 50), songs["first"]])
    assert index.matches(album) == ["last", "first"]


def test_a_saved_index_matches_as_before(index, songs, tmp_path):
    index.save(tmp_path / "index")
    loaded = SongIndex.load(tmp_path / "index")
    assert [match(loaded, [audio]) for audio in songs.values()] == list(songs)


def test_an_empty_index_matches_nothing(songs, tmp_path):
    SongIndex.build([]).save(tmp_path / "index")
    assert match(SongIndex.load(tmp_path / "index"), [songs["first"]]) is None


def test_a_damaged_or_newer_file_is_refused(index, tmp_path):
    path = tmp_path / "index"
    index.save(path)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(FormatError, match="restore or delete"):
        SongIndex.load(path)
    save_file({"new": np.zeros(1)}, path, {"tacet": json.dumps({"format_version": 2})})
    with pytest.raises(FormatError, match="upgrade"):
        SongIndex.load(path)


def test_real_songs_match_their_own_copies_only(corpus, tmp_path):
    real = {}
    for path in find_audio_files(corpus / "musdb" / "train")[::3]:
        audio, rate = read_audio(path)
        real[path.name] = resample(audio.mean(0), rate, RATE)
    held_out = list(real)[::2]
    index = SongIndex.build((name, real[name]) for name in held_out)
    for name, audio in real.items():
        copy = as_mp3(0.3 * audio[77_777:][: 10 * RATE], tmp_path)
        assert match(index, [copy]) == (name if name in held_out else None)
