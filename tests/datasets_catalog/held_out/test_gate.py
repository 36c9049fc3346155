import pytest
import soundfile

from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.errors import DataError
from datasets_catalog.held_out.gate import Gate, load_apart
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return SongCache(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def test_songs(music):
    return find_songs(music / "musdb/test", DEFAULT_SOURCES)


def test_copies_are_named_and_left_out(music, cache, test_songs, tmp_path, caplog, monkeypatch):
    balances = {"quieter": [0.3] * 4, "raw": [0.02, 1, 0.02, 0.02]}
    for (name, gains), song in zip(balances.items(), cache.load(test_songs), strict=False):
        (tmp_path / name).mkdir()
        for source, stem, gain in zip(DEFAULT_SOURCES, song.sources(), gains, strict=True):
            soundfile.write(tmp_path / f"{name}/{source}.flac", gain * stem.T[9000:], 44_100)
    copies = cache.load(find_songs(tmp_path, DEFAULT_SOURCES))
    others = cache.load(find_songs(music / "musdb/train", DEFAULT_SOURCES))
    assert Gate(cache, test_songs, "test song").songs(copies + others) == others
    for name, song in zip(balances, test_songs, strict=False):
        said = f"{name} is left out of training: by its sound it is the test song {song.name}."
        assert said in caplog.text

    monkeypatch.delattr(SongIndex, "build")  # the answers are kept
    assert Gate(cache, test_songs).songs(copies + others) == others
    assert Gate(cache, []).songs(copies) == copies


def test_files_of_mixtures(music, cache, test_songs, tmp_path):
    inverted = cache.load(test_songs)[2].mixture().T * [1, -1]
    soundfile.write(tmp_path / "inverted.wav", inverted, 44_100)
    soundfile.write(tmp_path / "clip.mp3", inverted[100_000:][: 3 * 44_100] / 4, 44_100)
    paths = [tmp_path / "inverted.wav", tmp_path / "clip.mp3", tmp_path / "absent.wav"]
    paths.append(next(music.glob("musdb/train/*/mixture.wav")))
    assert Gate(cache, test_songs).files(paths, "calibration") == paths[2:]


def test_a_single_stem_and_the_instrumental_are_the_song_too(cache, test_songs, tmp_path):
    drums, bass, other, vocals = cache.load(test_songs)[0].sources()
    versions = {"a cappella": vocals, "bass": bass, "karaoke": drums + bass + other}
    for name, audio in versions.items():
        soundfile.write(tmp_path / f"{name}.mp3", audio.T[3000:] / 2, 44_100)
    paths = sorted(tmp_path.glob("*.mp3"))
    assert Gate(cache, test_songs).files(paths, "training") == []
    assert Gate(cache, test_songs[1:]).files(paths, "training") == paths


def test_the_splits_are_kept_apart(music, cache):
    def apart(*splits):
        return [[song.song for song in songs] for songs in load_apart(cache, *splits)]

    a, b, c, d = find_songs(music / "musdb/train", DEFAULT_SOURCES)
    assert apart([a, b, d], [b, c, d], [d]) == [[a], [b, c]]
    assert apart([a, b], [c], [c]) in ([[a], [b]], [[b], [a]])
    for test in ([a], [b]):
        with pytest.raises(DataError, match="Too few songs are left"):
            apart([a], [b], test)
