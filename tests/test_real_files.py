"""Kinds of input that other tools' users have reported, on audio that is made here."""

import zipfile
import zlib
from unittest import mock
from urllib.parse import quote

import inflate64
import numpy as np
import pytest
import soundfile

from datasets_catalog import Catalog
from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.calibration.evidence import song_evidence
from datasets_catalog.held_out.gate import validation_tracks
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.unlabeled.scan import open_collection
from separator import Separator
from separator.inference.stem_files import separate_into
from separator.loading.reference import ModelReference
from separator.teaching.miner import SeparatorMiner, level_of
from separator.train.data.rows import choose_segments
from separator.train.data.stored_songs import pseudo_songs
from tests import bands
from tests.extraction.support import by_name, label_with, song, write_song

RATE = 44_100


@pytest.fixture
def ws(tmp_path):
    (tmp_path / "ws").mkdir()
    return tmp_path / "ws"


def test_tracks_that_sound_the_same_stay_on_one_side_of_a_split(tmp_path, ws):
    for seed in range(3):
        audio = sum(bands.stems(seed, 13).values())
        bands.write(tmp_path / f"music/{seed}.flac", audio)
        bands.write(tmp_path / f"music/{seed}.mp3", 0.5 * audio[777:])
    label_with(ws, tmp_path / "music")
    ids, catalog = by_name(ws, "recording_id"), Catalog(ws)
    assert len(set(ids.values())) == 3
    assert all(ids[f"{seed}.flac"] == ids[f"{seed}.mp3"] for seed in range(3))
    held_out = catalog.tracks(track_id=validation_tracks(catalog, catalog.segments()))
    assert len(held_out) == 2 and held_out["recording_id"].nunique() == 1


def test_flac_stems_that_pass_full_scale_are_not_clipped(tmp_path, ws):
    audio = song(0, level=4)
    soundfile.write(tmp_path / "loud.wav", audio, RATE, "FLOAT")
    label_with(ws, tmp_path / "loud.wav")
    drums = Catalog(ws).stems(Catalog(ws).segments().iloc[0])["drums"]
    assert drums.max() > 1.5
    np.testing.assert_allclose(drums[0], audio.mean(axis=1) / 2, atol=1e-3)


def test_an_offset_hides_no_rest_from_a_miner_or_from_calibration(tmp_path):
    for source, audio in bands.stems(1, 8, [("bass", 0, 8)]).items():
        bands.write(tmp_path / f"songs/a/{source}.wav", audio + 0.02 * (source == "bass"))
    [cached] = SongCache(tmp_path / "cache").load(find_songs(tmp_path / "songs", DEFAULT_SOURCES))
    miner = SeparatorMiner(ModelReference(bands.FOUR, trust_class=bands.FOUR))
    heard = song_evidence(miner.load("cpu"), miner.sources, cached)["bass"]
    assert np.median(heard.volume_db) < -40 and level_of(np.median(heard.probability)) < -40


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ({}, None),
        ({"drums": ["other", "vocals"]}, "drums.wav seems to hold other and vocals too"),
        ({"other": ["bass"]}, "other.wav seems to hold bass too"),
        ({"mixture": ["drums"] * 4}, "check that none is missing"),
    ],
)
def test_stems_that_miss_their_mixture_are_named(tmp_path, caplog, added, words):
    stems = bands.stems(1, 4)
    for name, audio in (stems | {"mixture": 0.8 * sum(stems.values())}).items():
        audio = audio + sum(stems[other] for other in added.get(name, []))
        bands.write(tmp_path / f"songs/My Song/{name}.wav", audio)
    SongCache(tmp_path / "cache").load(find_songs(tmp_path / "songs", DEFAULT_SOURCES))
    assert (
        ("The stems of My Song miss" in caplog.text and words in caplog.text)
        if words
        else not caplog.text
    )


def test_a_mixture_that_is_mended_is_no_longer_warned_of(tmp_path, caplog):
    bands.write_song(tmp_path / "songs/a", 1)
    stems = bands.stems(1, 4)
    for mixture, is_wrong in ((stems["drums"], True), (sum(stems.values()), False)):
        bands.write(tmp_path / "songs/a/mixture.wav", mixture)
        caplog.clear()
        # Each command is a process of its own, which has not warned of anything yet.
        with mock.patch("datasets_catalog.labelled.song_cache._checks_told", set()):
            SongCache(tmp_path / "cache").load(find_songs(tmp_path / "songs", DEFAULT_SOURCES))
        assert ("miss its mixture" in caplog.text) == is_wrong


def test_floats_on_the_scale_of_integers_are_refused_with_the_cause(tmp_path, ws):
    write_song(tmp_path / "music/twin.wav", 0, 2)
    soundfile.write(tmp_path / "music/scaled.wav", song(0, 2) * 32_768, RATE, "FLOAT")
    assert label_with(ws, tmp_path / "music")["statuses"] == {"ok": 1, "failed": 1}
    assert "scale of integers" in by_name(ws, "error")["scaled.wav"]


def test_a_student_learns_from_an_album_in_one_file(tmp_path, ws, monkeypatch):
    """Only the table says that it is long: half an hour would take a minute to label."""
    write_song(tmp_path / "album.flac", 0)
    label_with(ws, tmp_path / "album.flac")
    rows = Catalog(ws).segments()
    rows = rows.iloc[[0, 0]].assign(start_s=[0.0, 3600], segment_id=["first", "last"])
    monkeypatch.setattr(Catalog, "segments", lambda self: rows)
    chosen = choose_segments(Catalog(ws), None, 0)
    assert len(chosen) == 2
    [track] = pseudo_songs(Catalog(ws), chosen).values()
    np.testing.assert_allclose(
        sum(track.song.crop(range(4), 99, 999)), song(0).T[:, 99:1098], atol=1e-4
    )


class Legacy(zipfile.ZipInfo):
    def _encodeFilenameFlags(self):
        return self.raw, self.flag_bits


def legacy_zip(path, name, code_page):
    member = Legacy(name)
    member.raw = name.encode(code_page)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, b"music")
    return path


def names_in(path, code_page=""):
    files = open_collection(str(path), path.parent, code_page).files()
    return [file.path.removeprefix(f"{path}/") for file in files]


@pytest.mark.parametrize(
    ("name", "code_page"),
    [
        ("音楽/ソロ表.mp3", "cp932"),
        ("Музыка/Песня.mp3", "cp866"),
        ("音乐/周杰伦 - 晴天.mp3", "gbk"),
        ("음악/봄날.mp3", "cp949"),
        ("音樂/月亮代表我的心.mp3", "cp950"),
        ("Motörhead/Café.mp3", "cp437"),
        ("São João/Canção.mp3", "cp850"),
    ],
)
def test_a_zips_names_are_utf_8_or_in_the_code_page_that_is_set(tmp_path, name, code_page):
    assert names_in(legacy_zip(tmp_path / "mac.zip", name, "utf-8")) == [name]
    assert names_in(legacy_zip(tmp_path / "a.zip", name, code_page), code_page) == [name]
    with pytest.raises(DataError, match=r"set data\.zip_code_page"):
        names_in(tmp_path / "a.zip")


def test_a_backslash_in_a_zip_makes_a_folder(tmp_path):
    path = legacy_zip(tmp_path / "a.zip", "Музыка\\xenon.mp3", "cp866")
    assert names_in(path, "cp866") == ["Музыка/xenon.mp3"]


def test_a_playlist_may_escape_its_paths_and_ignore_their_case(tmp_path):
    names = ["Band/Upper Case.mp3", "Band/Two Words (mix).mp3", "Band/100%25.mp3", "Band/É.mp3"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"music")
    lines = ["band\\upper case.MP3", quote(names[1]), names[2], quote("BAND/é.mp3")]
    (tmp_path / "list.m3u8").write_text("\n".join(lines))
    found = open_collection(str(tmp_path / "list.m3u8"), tmp_path).files()
    assert [file.path for file in found] == [str(tmp_path / name) for name in names]


def test_deflate64_is_unpacked(tmp_path):
    content = np.random.default_rng(0).bytes(50_000) + bytes(150_000)
    deflater = inflate64.Deflater()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.wav", packed := deflater.deflate(content) + deflater.flush())
        member = archive.filelist[0]
        member.compress_type, member.file_size, member.CRC = 9, len(content), zlib.crc32(content)
    collection = open_collection(str(tmp_path / "a.zip"), tmp_path)
    with collection.local_copy(next(collection.files())) as path:
        assert path.read_bytes() == content and len(packed) < len(content) / 2


@pytest.mark.parametrize("change", [{"compress_type": 98}, {"flag_bits": 1}])
def test_a_rare_method_and_a_password_are_refused_with_the_way_out(tmp_path, change):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.wav", b"packed")
        setattr(archive.filelist[0], *change.popitem())
    collection = open_collection(str(tmp_path / "a.zip"), tmp_path)
    [file] = collection.files()
    with pytest.raises(AudioError, match="unpack the zip first"), collection.local_copy(file):
        pass


@pytest.mark.parametrize("container", ["mp3", "flac", "wav"])
def test_stems_carry_their_songs_tags(tmp_path, container):
    tags = {"artist": "Björk 音", "title": "Test Song", "album": "An Album"}
    write_audio(tmp_path / "song.flac", [song(0, 1).T], RATE, Encoding("flac"), tags=tags)
    separator = Separator(bands.FOUR, trust_class=bands.FOUR)
    folder = separate_into(separator, tmp_path / "song.flac", "a", tmp_path, Encoding(container))
    with AudioReader(folder / f"bass.{container}") as reader:
        assert {name: reader.tags[name] for name in tags} == tags | {"title": "Test Song (bass)"}
        assert sum(block.shape[-1] for block in reader.blocks()) == RATE
