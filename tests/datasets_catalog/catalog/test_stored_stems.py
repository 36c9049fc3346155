"""A crop of stored stems is that stretch of the files as they decode from their start."""

import json
import pickle
import tarfile

import numpy as np
import pytest
from scipy.signal import lfilter

from datasets_catalog.audio.container import ByteRange
from datasets_catalog.audio.decoding import read_standard
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import DataError
from datasets_catalog.catalog.stored_stems import StoredStems
from tests.audio_files import encoded

RATE, SOURCES = 44_100, ("vocals", "accompaniment")
SPANS = [(0, 5000), (30_001, 9000), (123_457, 40_000), (4 * RATE - 3000, 3000)]


def noise(seed, rate=RATE, channels=2, seconds=4):
    white = np.random.default_rng(seed).normal(size=(channels, seconds * rate))
    return 0.02 * lfilter([1], [1, -0.95], white).astype(np.float32)


def write_track(folder, kind, content, form="ogg", gain=1.0):
    """Give the vocals and the rest, decoded whole."""
    (folder / f"mixture.{kind}").write_bytes(content)
    mixture = read_standard(folder / f"mixture.{kind}")
    write_audio(folder / f"vocals.{form}", [gain * 0.3 * mixture[::-1]], RATE, Encoding(form))
    (folder / "segments.json").write_text(json.dumps({"format_version": 1, "gain": gain}))
    vocals = read_standard(folder / f"vocals.{form}")[:, : mixture.shape[-1]] / gain
    return {"vocals": vocals, "accompaniment": mixture - vocals}


def assert_crops(stems, whole, tolerance=1e-4):
    for start, n_samples in SPANS:
        for source, audio in stems.read(start, n_samples).items():
            expected = whole[source][:, start : start + n_samples]
            assert np.abs(audio - expected).max() < tolerance, (source, start)


@pytest.mark.parametrize(
    ("kind", "rate", "channels"),
    [("mp3", RATE, 2), ("mp3", 48_000, 1), ("flac", 32_000, 2), ("ogg", RATE, 2), ("wv", RATE, 2)],
)
def test_crops_are_read_by_seeking(tmp_path, kind, rate, channels):
    whole = write_track(tmp_path, kind, encoded(kind, noise(0, rate, channels), rate))
    stems = pickle.loads(pickle.dumps(StoredStems(tmp_path, SOURCES)))
    index = stems.folder / "index.json"
    assert not index.exists() and stems.index.seeks == "exact" and index.exists()
    assert_crops(stems, whole)
    second = [np.mean(whole[source][:, RATE : 2 * RATE] ** 2) for source in SOURCES]
    np.testing.assert_allclose(stems.index.power[:, 1], second, rtol=1e-4)


@pytest.mark.parametrize("kind", ["chained", "mkv"])
def test_a_file_whose_seeks_are_wrong_is_decoded_from_its_start(tmp_path, kind):
    halves = [encoded("ogg", noise(seed, seconds=2), RATE) for seed in (0, 1)]
    content = b"".join(halves) if kind == "chained" else encoded(kind, noise(0), RATE)
    whole = write_track(tmp_path, kind, content, "flac", gain=0.5)
    assert StoredStems(tmp_path, SOURCES).index.seeks == "wrong"
    assert_crops(StoredStems(tmp_path, SOURCES), whole)


@pytest.mark.parametrize("kind", ["mp3", "mkv"])
def test_crops_are_read_from_within_an_archive(tmp_path, kind):
    (folder := tmp_path / "track").mkdir()
    whole = write_track(folder, kind, encoded(kind, noise(0), RATE))
    with tarfile.open(path := tmp_path / "all.tar", "w") as archive:
        for file in folder.iterdir():
            archive.add(file, file.name)
    with tarfile.open(path) as archive:
        files = {m.name: ByteRange(path, m.offset_data, m.offset_data + m.size) for m in archive}
    assert_crops(StoredStems(tmp_path / "gone", SOURCES, files), whole)


def test_a_cut_stem_is_named_with_the_way_out(tmp_path):
    write_track(tmp_path, "flac", encoded("flac", noise(0), RATE))
    stem = tmp_path / "vocals.ogg"
    stem.write_bytes(stem.read_bytes()[:20_000])
    with pytest.raises(DataError, match="tacet verify"):
        StoredStems(tmp_path, SOURCES).read(3 * RATE, 1000, ["vocals"])
