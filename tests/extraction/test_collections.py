"""Collections as people have them."""

import os
import shutil

import numpy as np
import pytest
import soundfile

from datasets_catalog.audio.decoding import read_audio, read_standard
from datasets_catalog.base.files import digest_file
from tests.extraction.support import (
    assert_one_sentence,
    by_name,
    extract_arguments,
    ffmpeg,
    mine,
    needs_ffmpeg,
    table,
    tacet,
    write_song,
)

FORMATS = {
    "vbr.MP3": "-q:a 6 -metadata artist==Björk -metadata title=Jóga",
    "no header.mp3": "-q:a 6 -write_xing 0 -ar 22050",
    "水素 ⚛.m4a": "-aac_coder fast -movflags +faststart",
    "mono.FLAC": "-ac 1 -ar 32000",
    "أغنية.ogg": "-c:a libvorbis",
    "song.opus": "-compression_level 0",
    "surround.Wav": "-ac 6 -ar 8000",
    "24 bits.aiff": "-c:a pcm_s24be -ar 96000",
    "old.wma": "",
}


@pytest.fixture(scope="module")
def formats(tmp_path_factory, album):
    folder = tmp_path_factory.mktemp("formats")
    outputs = (word for name, how in FORMATS.items() for word in (*how.split(), folder / name))
    ffmpeg("-i", album / "a.flac", *outputs)
    return folder


@needs_ffmpeg
def test_every_format_is_mined_and_litter_is_passed_over(formats, workspace, tmp_path, detector):
    music = shutil.copytree(formats, tmp_path / "music")
    ffmpeg("-f", "lavfi", "-i", "color=s=16x16", "-frames:v", 1, music / "cover.png")
    inputs = ["-i", music / "vbr.MP3", "-i", music / "cover.png"]
    ffmpeg(*inputs, "-map", 0, "-map", 1, "-c", "copy", music / "with cover.mp3")
    (music / "._vbr.mp3").write_bytes(b"\0\5\26\7")
    (music / "list.m3u").write_text("vbr.MP3")
    write_song(music / os.fsdecode(b"latin \xe9.wav"), 6)
    write_song(music / "jingle.wav", 7, seconds=2)
    write_song(music / "click.wav", 7, seconds=0.25)
    soundfile.write(music / "one sample.wav", [0.5], 8000)
    soundfile.write(music / "silence.wav", np.zeros(80_000), 8000)
    before = {path: digest_file(path) for path in music.iterdir()}
    mine(workspace, music, detector)
    mined = dict.fromkeys([*FORMATS, "latin \\xe9.wav"], "ok")
    short = dict.fromkeys(["jingle.wav", "click.wav", "one sample.wav"], "too_short")
    assert by_name(workspace) == mined | short | {
        "with cover.mp3": "duplicate",
        "silence.wav": "ok",
    }
    assert [by_name(workspace, "duration_s")[name] for name in mined] == pytest.approx(
        [14] * len(mined), abs=0.1
    )
    assert {path.rpartition("/")[2] for path in table(workspace, "excerpts").path} == set(mined)
    assert by_name(workspace, "artist")["vbr.MP3"] == "=Björk"
    assert by_name(workspace, "channels")["surround.Wav"] == 6
    assert by_name(workspace, "sample_rate")["mono.FLAC"] == 32_000
    assert {path: digest_file(path) for path in music.iterdir()} == before


@needs_ffmpeg
@pytest.mark.parametrize("name", FORMATS)
def test_samples_are_those_of_ffmpeg(formats, name):
    audio, _ = read_audio(formats / name)
    expected = np.frombuffer(ffmpeg("-i", formats / name, "-f", "f32le", "-"), np.float32)
    expected = expected.reshape(-1, len(audio)).T
    n_samples = min(
        audio.shape[1], expected.shape[1]
    )  # releases differ on the last frame's padding
    assert abs(audio.shape[1] - expected.shape[1]) <= 2048
    assert np.abs(audio[:, :n_samples] - expected[:, :n_samples]).max() < 1e-3


@pytest.mark.parametrize("channels", [1, 2, 3, 8, 12])
def test_any_channel_count_is_read(tmp_path, channels):
    samples = np.random.default_rng(0).uniform(-1, 1, (70_000, channels)).astype(np.float32)
    soundfile.write(tmp_path / "a.wav", samples, 44_100, "FLOAT")
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], samples.T)
    assert read_standard(tmp_path / "a.wav").shape == (2, 70_000)


@needs_ffmpeg
def test_truncated_files_fail_and_wrong_headers_do_not(formats, workspace, tmp_path, detector):
    (music := tmp_path / "music").mkdir()
    knowable = [name for name in FORMATS if name not in ("no header.mp3", "old.wma")]
    for name in knowable:
        content = (formats / name).read_bytes()
        (music / name).write_bytes(content[: len(content) * 7 // 10])
    mp3 = (formats / "vbr.MP3").read_bytes()
    field = mp3.index(b"Xing") + 8
    for name, n_frames in {"claims more.mp3": 900_000, "claims less.mp3": 600}.items():
        content = mp3[:field] + n_frames.to_bytes(4) + mp3[field + 4 :]
        (music / name).write_bytes(content * (2 if "less" in name else 1))
    (music / "joined.mp3").write_bytes(mp3 + (formats / "no header.mp3").read_bytes())
    ffmpeg("-i", formats / "mono.FLAC", "-t", 6, "-c", "copy", music / "claims more.flac")
    (music / "piped.wav").write_bytes(ffmpeg("-i", formats / "vbr.MP3", "-f", "wav", "-"))
    mine(workspace, music, detector)
    errors = {n: e for n, e in by_name(workspace, "error").items() if isinstance(e, str)}
    assert errors == dict.fromkeys(knowable, "it is truncated: copy or download it again")
    durations = by_name(workspace, "duration_s")
    assert [durations[name] for name in ("claims more.mp3", "claims less.mp3", "joined.mp3")] == (
        pytest.approx([14, 28, 28], abs=0.2)
    )


@needs_ffmpeg
def test_protected_and_rotten_files_say_so(formats, workspace, music, detector):
    m4a = (formats / "水素 ⚛.m4a").read_bytes()
    (music / "fairplay.m4a").write_bytes(m4a.replace(b"mp4a", b"drms", 1))
    key = ["-encryption_key", "ab" * 16, "-encryption_kid", "cd" * 16]
    encrypt = ["-c", "copy", "-encryption_scheme", "cenc-aes-ctr", *key]
    ffmpeg("-i", formats / "水素 ⚛.m4a", *encrypt, music / "cenc.m4a")
    start, stop = m4a.index(b"mdat") + 9000, len(m4a)
    (music / "rotten.m4a").write_bytes(m4a[:start] + b"\xaa" * (stop - start))
    assert mine(workspace, music, detector).statuses == {"ok": 3, "failed": 3}
    errors = by_name(workspace, "error")
    assert "protected" in errors["fairplay.m4a"] and "protected" in errors["cenc.m4a"]
    assert "damaged" in errors["rotten.m4a"]


def test_bad_files_get_their_reasons_and_can_be_retried(workspace, music, detector):
    (music / "empty.mp3").touch()
    (music / "page.mp3").write_text("<html>Not found</html>")
    (music / "link.mp3").symlink_to("nowhere")
    os.mkfifo(music / "pipe.wav")
    soundfile.write(music / "nan.wav", np.full(9000, np.nan), 8000, "FLOAT")
    write_song(music / "long.wav", 8, seconds=21)
    changes = mine(workspace, music, detector, max_track_s=20)
    assert (changes.added, changes.failed) == (3, 6)
    errors = by_name(workspace, "error")
    reasons = {
        "empty.mp3": "empty",
        "page.mp3": "not audio",
        "link.mp3": "no such file",
        "pipe.wav": "not a regular file",
        "nan.wav": "not finite",
        "long.wav": "extraction.max_track_s",
    }
    assert {name: errors[name] for name in reasons if reasons[name] not in errors[name]} == {}
    assert mine(workspace, music, detector).statuses == {"ok": 3, "failed": 6}
    changes = mine(workspace, music, detector, retry_failed=True)
    assert (changes.added, changes.analysed, changes.failed) == (1, 1, 5)


@pytest.mark.slow
def test_the_status_is_1_if_every_file_failed(workspace, tmp_path, detector):
    (music := tmp_path / "music").mkdir()
    (music / "empty.mp3").touch()
    assert_one_sentence(tacet(*extract_arguments(workspace, music, detector)), "Every file failed")
    assert by_name(workspace) == {"empty.mp3": "failed"}
    assert table(workspace, "excerpts").empty
