from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from datasets_catalog.audio import writing
from datasets_catalog.audio.decoding import read_audio
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import DataError, UsageError


def tones(n_samples, rate, channels=2):
    time_s = np.arange(n_samples) / rate
    return (0.5 * np.sin(2 * np.pi * np.outer([220, 330][:channels], time_s))).astype(np.float32)


@pytest.mark.parametrize(
    ("container", "bits", "subtype"),
    [
        ("wav", 16, "PCM_16"),
        ("wav", 24, "PCM_24"),
        ("wav", 32, "FLOAT"),
        ("flac", 16, "PCM_16"),
        ("flac", 24, "PCM_24"),
    ],
)
def test_lossless_files_are_within_half_a_step(tmp_path, container, bits, subtype):
    audio, path = tones(5000, 48_000), tmp_path / f"声.{container}"
    write_audio(path, np.array_split(audio, 3, axis=1), 48_000, Encoding(container, bits))
    found, rate = soundfile.read(path)
    assert (rate, soundfile.info(path).subtype) == (48_000, subtype)
    assert np.abs(found.T - audio).max() <= 2.0**-bits


def test_full_scale_does_not_wrap_round(tmp_path):
    write_audio(tmp_path / "a.wav", [np.float32([[1, -1, 3, -3]])], 8000, Encoding())
    assert soundfile.read(tmp_path / "a.wav", dtype="int16")[0].tolist() == [32767, -32768] * 2


@pytest.mark.parametrize(("rate", "channels"), [(44_100, 2), (32_000, 1), (8_000, 2)])
def test_an_mp3_keeps_its_length_and_timing(tmp_path, rate, channels):
    audio = tones(17 * 1152 + 8, rate, channels)
    write_audio(tmp_path / "a.mp3", np.array_split(audio, 3, axis=1), rate, Encoding("mp3"))
    found, found_rate = read_audio(tmp_path / "a.mp3")
    assert (found.shape, found_rate) == (audio.shape, rate)
    assert np.std(found - audio) < 0.03


@pytest.mark.parametrize(("rate", "kbps"), [(48_000, 64), (44_100, 192), (24_000, 64)])
def test_an_mp3_has_its_bit_rate(tmp_path, rate, kbps):
    write_audio(tmp_path / "a.mp3", [tones(5000, rate)], rate, Encoding("mp3", mp3_kbps=kbps))
    with av.open(tmp_path / "a.mp3") as container:
        assert container.streams.audio[0].bit_rate == 1000 * kbps
    assert read_audio(tmp_path / "a.mp3")[0].shape == (2, 5000)


def test_an_mp3_takes_the_nearest_rate_that_it_has(tmp_path):
    write_audio(tmp_path / "a.mp3", [tones(48_000, 96_000)], 96_000, Encoding("mp3"))
    found, rate = read_audio(tmp_path / "a.mp3")
    assert (found.shape, rate) == ((2, 24_000), 48_000)


def test_vorbis_keeps_its_length_and_level_and_seeks_exactly(tmp_path):
    audio = 3 * tones(200_017, 44_100)
    write_audio(tmp_path / "a.ogg", [audio], 44_100, Encoding("ogg"))
    found = read_audio(tmp_path / "a.ogg")[0]
    assert found.shape == audio.shape and np.std(found - audio) < 0.03
    piece, _ = soundfile.read(tmp_path / "a.ogg", 100, start=123_457)
    np.testing.assert_allclose(piece.T, found[:, 123_457:123_557], atol=1e-5)


def test_a_wav_past_4_gb_is_rf64(tmp_path):
    write_audio(tmp_path / "a.wav", [tones(10, 8000)], 8000, Encoding(), n_samples=1 << 30)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"


def test_a_failure_leaves_the_old_file(tmp_path):
    def blocks():
        yield tones(10, 8000)
        raise OSError(28, "No space left on device")

    (tmp_path / "a.wav").write_text("old")
    with pytest.raises(DataError, match=r"disk that holds .*a.wav.* is full"):
        write_audio(tmp_path / "a.wav", blocks(), 8000, Encoding())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("container", ["wav", "flac", "ogg", "mp3"])
def test_a_full_disk_is_named_even_if_it_has_room_again(tmp_path, monkeypatch, container):
    """It has, as soon as another thread's unfinished file is deleted."""
    sink = writing._Sink
    with monkeypatch.context() as patch, pytest.raises(DataError, match="is full"):
        patch.setattr(writing, "_Sink", lambda _, mode: sink("/dev/full", mode))
        write_audio(tmp_path / "a", [tones(5000, 44_100)], 44_100, Encoding(container))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [("flac", 32), ("mp3", 24), ("mp3", 16, 999)])
def test_impossible_encodings_are_refused(arguments):
    with pytest.raises(UsageError):
        Encoding(*arguments)
