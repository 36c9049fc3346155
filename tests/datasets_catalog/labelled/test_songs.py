import logging
import os
import shutil

import numpy as np
import pytest
import soundfile

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import write_record
from datasets_catalog.labelled.crops import CropSampler
from datasets_catalog.labelled.musdb_layout import (
    find_partial_songs,
    find_songs,
    find_splits,
    validation_names,
)
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.songs import load_sources
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from tests.stem_files import write_stem_file

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="musdb needs ffmpeg")


def write_song(folder, seconds=1.0, scale=0.1, names=DEFAULT_SOURCES):
    folder.mkdir(parents=True)
    stems = np.random.default_rng(0).uniform(-scale, scale, (len(names), 2, int(44_100 * seconds)))
    for name, stem in zip(names, stems, strict=True):
        soundfile.write(folder / f"{name}.wav", stem.T, 44_100, "FLOAT")
    return stems


def assert_loads_as_musdb(root, tmp_path, is_wav):
    import musdb

    track = musdb.DB(str(root), is_wav=is_wav, subsets="train")[0]
    [song] = SongCache(tmp_path).load(find_songs(root / "train", DEFAULT_SOURCES)[:1])
    assert song.name == track.name
    expected = np.stack([track.targets[source].audio.T for source in DEFAULT_SOURCES])
    # musdb clips at full scale what the decoder gives.
    np.testing.assert_allclose(song.sources().clip(-1, 1), expected, atol=1e-4)
    np.testing.assert_allclose(song.mixture().clip(-1, 1), track.audio.T, atol=1e-4)


@needs_ffmpeg
def test_a_stem_file_loads_as_musdb_loads_it(corpus, tmp_path):
    assert_loads_as_musdb(corpus / "musdb-clip", tmp_path, is_wav=False)


@needs_ffmpeg
def test_a_wav_folder_loads_as_musdb_loads_it(music, tmp_path):
    assert_loads_as_musdb(music / "musdb", tmp_path, is_wav=True)


@needs_ffmpeg
def test_validation_is_musdbs_own_where_names_match(music):
    import musdb

    own = musdb.DB(str(music / "musdb"), is_wav=True).setup["validation_tracks"]
    assert validation_names([*own, *(f"song {n}" for n in range(86))]) == set(own)


def test_otherwise_validation_is_stable():
    names = [f"song {number}" for number in range(50)]
    chosen = validation_names(names)
    assert len(chosen) == 7 and validation_names(names[::-1]) == chosen
    assert len(validation_names([*names, "one more"]) & chosen) >= 6


def test_a_folder_with_no_usable_song_says_what_was_expected(tmp_path):
    with pytest.raises(DataError, match=r"train/SONG\.stem\.mp4"):
        find_splits(tmp_path, DEFAULT_SOURCES)
    write_song(tmp_path / "Train" / "a", names=["drums", "bass", "other"])
    with pytest.raises(DataError, match="a has no vocals"):
        find_splits(tmp_path, DEFAULT_SOURCES)


def test_the_accompaniment_is_the_sum_of_the_rest(tmp_path):
    stems = write_song(tmp_path / "set" / "a")
    songs = find_songs(tmp_path / "set", ("vocals", "accompaniment"))
    [song] = SongCache(tmp_path / "cache").load(songs)
    np.testing.assert_allclose(song.sources(), [stems[3], stems[:3].sum(axis=0)], atol=2e-5)


def test_the_cache_keeps_loud_samples_and_pads_past_the_end(tmp_path):
    stems = write_song(tmp_path / "set" / "a", scale=3)
    [song] = SongCache(tmp_path / "cache").load(find_songs(tmp_path / "set", DEFAULT_SOURCES))
    expected = np.pad(stems[2, :, 44_000:], ((0, 0), (0, 50)))
    np.testing.assert_allclose(song.source(2, 44_000, 150), expected, atol=1e-4)


def test_songs_are_known_by_content_and_a_bad_one_is_left_out(tmp_path, caplog):
    for name in "ab":
        write_song(tmp_path / "set" / name)
    cache, songs = SongCache(tmp_path / "cache"), find_songs(tmp_path / "set", DEFAULT_SOURCES)
    before = cache.fingerprint(songs)
    os.utime(tmp_path / "set" / "a" / "bass.wav", (1, 1))
    assert cache.fingerprint(songs) == before
    (tmp_path / "set" / "a" / "bass.wav").write_text("not audio")
    assert cache.fingerprint(songs) != before
    with caplog.at_level(logging.WARNING):
        assert [song.name for song in cache.load(songs)] == ["b"]
    assert "bass.wav" in caplog.text


def test_an_epoch_has_every_extract_once(tmp_path):
    write_song(tmp_path / "set" / "long", seconds=4.2)
    write_song(tmp_path / "set" / "short", seconds=0.5)
    songs = SongCache(tmp_path / "cache").load(find_songs(tmp_path / "set", DEFAULT_SOURCES))
    sampler = CropSampler(songs, 1.0, 0.5)
    epoch = [(song.name, start_s) for step in (2, 3) for song, start_s in sampler.batch(step, 4, 0)]
    assert sorted(epoch) == [*(("long", n / 2) for n in range(7)), ("short", 0)]
    alike = CropSampler(songs, 1.0, 0.5, length_exponent=0)
    assert [alike[n][0].name for n in range(len(alike))].count("short") == 4


def loaded(tmp_path, folder="set", sources=DEFAULT_SOURCES):
    return SongCache(tmp_path / "cache").load(find_songs(tmp_path / folder, sources))


@pytest.mark.parametrize(
    ("name", "gains"),
    [
        ("instrumental.wav", [1, 1, 1, 0]),
        ("band.flac", [0.3, 0.3, 0.3, 0]),
        ("rhythm.wav", [0.5, 2, 0, 0]),
        ("take 2.wav", [-1, -1, -1, -1]),
        ("guitar.wav", [0, 0, 0.5, 0]),
    ],
)
def test_a_premix_is_left_out_and_another_instrument_is_not(tmp_path, name, gains):
    stems = write_song(tmp_path / "set/a", names=[*DEFAULT_SOURCES, "piano"])
    soundfile.write(tmp_path / "set/a" / name, np.tensordot(gains, stems[:4], 1).T, 44_100)
    stems[2] += stems[4]
    np.testing.assert_allclose(loaded(tmp_path)[0].sources(), stems[:4], atol=2e-5)


def test_the_pieces_of_a_source_are_not_added_to_other(tmp_path, caplog):
    stems = write_song(tmp_path / "set/a", names=["kick", "snare", "bass", "other", "vocals"])
    stems[1] += stems[0]
    soundfile.write(tmp_path / "set/a/drums.wav", stems[1].T, 44_100, "FLOAT")
    np.testing.assert_allclose(loaded(tmp_path)[0].sources(), stems[1:], atol=2e-5)
    assert "kick.wav is left out" in caplog.text and "snare.wav is left out" in caplog.text


def test_a_truncated_stem_keeps_its_song_out_even_if_an_old_release_cached_it(tmp_path, caplog):
    for name in "ab":
        write_song(tmp_path / "set" / name, seconds=1 + (name == "a"))
    os.truncate(tmp_path / "set/a/vocals.wav", 100_000)
    songs, cache = find_songs(tmp_path / "set", DEFAULT_SOURCES), SongCache(tmp_path / "cache")
    write_record(tmp_path / "cache" / f"{cache._key(songs[0])}.json", {"n_samples": 88_200}, 1)
    assert [song.name for song in cache.load(songs)] == ["b"]
    assert "vocals.wav: it is truncated" in caplog.text and "song a is left out" in caplog.text


def test_a_whole_stem_that_breaks_off_is_named(tmp_path, caplog):
    stems = write_song(tmp_path / "set/a", seconds=3)
    soundfile.write(tmp_path / "set/a/bass.wav", stems[1, :, :44_100].T, 44_100)
    assert len(loaded(tmp_path)) == 1 and "bass.wav breaks off 2 s before" in caplog.text


@pytest.mark.parametrize("n_bytes", [0, 30, 100_000])
def test_the_stems_stand_in_for_a_bad_mixture(tmp_path, n_bytes, caplog):
    stems = write_song(tmp_path / "set/a", names=[*DEFAULT_SOURCES, "mixture"])
    os.truncate(tmp_path / "set/a/mixture.wav", n_bytes)
    np.testing.assert_allclose(loaded(tmp_path)[0].mixture(), stems[:4].sum(axis=0), atol=1e-4)
    assert "mixture.wav" in caplog.text


@pytest.mark.parametrize("inverted", [DEFAULT_SOURCES, ["vocals"]])
def test_an_inverted_channel_does_not_cancel_in_the_cache(tmp_path, inverted):
    monos = np.random.default_rng(0).uniform(-0.1, 0.1, (4, 44_100, 1))
    for song, turned in (("a", ()), ("b", inverted)):
        (tmp_path / "set" / song).mkdir(parents=True)
        for name, mono in zip(DEFAULT_SOURCES, monos, strict=True):
            stereo = mono * [1, -1 if name in turned else 1]
            soundfile.write(tmp_path / "set" / song / f"{name}.wav", stereo, 44_100, "FLOAT")
    twin, song = loaded(tmp_path)
    np.testing.assert_array_equal(song.analysis_mixture(), twin.analysis_mixture())


def split_names(root, validation=()):
    splits = find_splits(root, DEFAULT_SOURCES, validation)
    return [[song.name for song in songs] for songs in (splits.train, splits.valid)]


@pytest.mark.parametrize("folder", ["valid", "Validation", "val"])
def test_a_validation_folder_is_used(tmp_path, folder):
    for path in ("train/a", "train/b", "train/C", f"{folder}/c"):
        write_song(tmp_path / path, seconds=0.01)
    assert split_names(tmp_path) == [["a", "b"], ["c"]]
    assert split_names(tmp_path, ["b", "c"]) == [["a"], ["c", "b"]]


def test_songs_are_found_under_any_ordinary_name(tmp_path):
    write_song(tmp_path / "train/.38 Special", seconds=0.01)
    (tmp_path / "valid").mkdir()
    for name in ("Bjo\u0308rk.stem.m4a", "b.STEM.MP4", "._b.stem.mp4"):
        (tmp_path / "train" / name).touch()
    assert split_names(tmp_path, ["Bj\u00f6rk"]) == [[".38 Special", "b"], ["Bjo\u0308rk"]]


def test_the_parts_of_a_source_are_summed_into_it(tmp_path):
    names = [*DEFAULT_SOURCES, "Percussion", "My Song - Synth Bass", "zurna", "backing_vocals"]
    stems = write_song(tmp_path / "My Song", names=names)
    [song] = find_songs(tmp_path, DEFAULT_SOURCES)
    np.testing.assert_allclose(load_sources(song), stems[:4] + stems[4:], atol=1e-6)


def test_a_song_s_number_does_not_make_two_stems_one(tmp_path):
    stems = write_song(tmp_path / "1", names=[*DEFAULT_SOURCES, "vocals_1"])
    [song] = find_songs(tmp_path, DEFAULT_SOURCES)
    np.testing.assert_allclose(load_sources(song)[3], stems[3] + stems[4], atol=1e-6)


def test_a_test_song_with_fewer_sources_has_the_parts_of_each(tmp_path):
    stems = write_song(tmp_path / "a", names=["lead_vocal", "backing_vocal", "instrumental"])
    [song] = find_partial_songs(tmp_path, DEFAULT_SOURCES)
    assert list(song.parts) == ["vocals", "the rest"]
    np.testing.assert_allclose(load_sources(song), [stems[0] + stems[1], stems[2]], atol=1e-6)


@pytest.mark.parametrize(
    ("names", "naming", "order"),
    [
        ("mixture vocals drums bass other", {"tag": "handler_name"}, [2, 3, 4, 1]),
        ("Vox Synths Bass Drums Master", {"tag": "title"}, [3, 2, 1, 0]),
        ("mixture Vox Drums Bass Lead", {"box": True}, [2, 3, 4, 1]),
        ("Stem_0 Stem_1 Stem_2 Stem_3 Stem_4", {"tag": "handler_name"}, [1, 2, 3, 4]),
    ],
)
def test_a_stem_file_s_streams_are_taken_by_their_names(tmp_path, names, naming, order):
    streams = np.random.default_rng(0).uniform(-0.1, 0.1, (5, 2, 9000))
    stems = dict(zip(names.split(), streams, strict=True))
    write_stem_file(tmp_path / "a.stem.mp4", stems, 44_100, **naming)
    [song] = find_songs(tmp_path, DEFAULT_SOURCES)
    np.testing.assert_allclose(load_sources(song), streams[order], atol=1e-4)
    assert {song.mixture.stream, *order} == set(range(5))
