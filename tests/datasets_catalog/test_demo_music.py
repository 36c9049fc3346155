import json

import numpy as np
import pytest
import soundfile

from datasets_catalog import demo as synthetic
from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.base.errors import DataError
from datasets_catalog.demo import compose, write_demo_music
from datasets_catalog.labelled.songs import load_sources
from datasets_catalog.labelled.stem_sets import find_stem_songs

SOURCES = ("drums", "bass", "guitar", "other", "vocals")
SMALL = {"n_train": 1, "n_test": 1, "n_stem_songs": 3, "n_unlabeled": 3, "sources": SOURCES}
SMALL |= {"labelled_s": 2, "track_s": 2}


def energy_by_second(audio):
    return (audio[0].reshape(-1, 44_100) ** 2).sum(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_sources_rest_for_long_and_are_plainly_heard_otherwise(seed):
    song = compose(seed, 40)
    mixture = sum(song.values())
    assert np.abs(mixture).max() < 1
    assert energy_by_second(mixture).min() > 1
    for name in ("drums", "bass", "vocals"):
        share = energy_by_second(song[name]) / energy_by_second(mixture)
        assert "0" * 9 in "".join("1" if second else "0" for second in share)
        assert (share > 10**-1.3).sum() >= 28


def test_the_files_hold_what_was_composed(tmp_path):
    write_demo_music(tmp_path, **SMALL)
    recipes = json.loads((tmp_path / "synthetic.json").read_text())["songs"]
    assert len({recipe["seed"] for recipe in recipes.values()}) == 8
    songs = find_stem_songs(tmp_path / "stems", SOURCES)
    assert len(songs) == 3
    for song in songs:
        truth = compose(**recipes[f"stems/{song.name}"])
        truth["other"] = truth["piano"] + truth["synth"]
        np.testing.assert_allclose(load_sources(song), [truth[name] for name in SOURCES], atol=1e-4)
    (song,) = (tmp_path / "musdb/train").iterdir()
    total = sum(soundfile.read(song / f"{name}.wav")[0] for name in SOURCES)
    np.testing.assert_allclose(soundfile.read(song / "mixture.wav")[0], total, atol=2e-4)
    tracks = find_audio_files(tmp_path / "unlabeled")
    assert len({track.suffix for track in tracks}) > 1
    for track in tracks:
        with AudioReader(track) as reader:
            assert "{genre}/{artist} - {title}.".format(**reader.tags) in track.as_posix()
        truth = sum(compose(**recipes[track.relative_to(tmp_path).as_posix()]).values())
        assert (soundfile.read(track)[0].T - truth).std() < 0.2 * truth.std()


def test_a_track_of_the_collection_has_two_rests_that_are_long_enough_to_mine(tmp_path):
    write_demo_music(tmp_path, n_train=0, n_test=0, n_stem_songs=0, n_unlabeled=4)
    *_, recipe = json.loads((tmp_path / "synthetic.json").read_text())["songs"].values()
    song = compose(**recipe)
    for name in ("drums", "bass", "vocals"):
        seconds = "".join("1" if energy else "0" for energy in energy_by_second(song[name]))
        assert sum(len(rest) >= 6 for rest in seconds.split("1")) == 2


def test_most_of_a_test_song_can_be_scored(tmp_path):
    write_demo_music(tmp_path, n_train=0, n_test=1, n_stem_songs=0, n_unlabeled=0)
    energies = [energy_by_second(soundfile.read(path)[0].T) for path in find_audio_files(tmp_path)]
    assert np.all(energies, axis=0).sum() >= 20


def test_an_interrupted_write_leaves_nothing_and_the_next_gives_the_same_bytes(
    tmp_path, monkeypatch
):
    def contents(folder):
        return {path.relative_to(folder): path.read_bytes() for path in find_audio_files(folder)}

    with monkeypatch.context() as patch:
        patch.setattr(synthetic, "_write_track", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            write_demo_music(tmp_path / "a", seed=1, **SMALL)
    assert not (tmp_path / "a").exists()
    for name in "aab":
        write_demo_music(tmp_path / name, **SMALL)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_a_folder_of_the_users_is_not_touched(tmp_path):
    (tmp_path / "mine.wav").touch()
    with pytest.raises(DataError, match="other files"):
        write_demo_music(tmp_path, **SMALL)
