"""Zips and lists as collections."""

import json
import shutil
import zipfile

import fsspec
import pandas as pd
import pytest

from datasets_catalog.base.errors import AudioError, DataError, UsageError
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.export.audio_files import export_excerpts
from datasets_catalog.unlabeled import collection
from datasets_catalog.unlabeled.scan import open_collection
from tests.extraction.support import by_name, files_of, mine, table, write_song, write_zip

NAMES = ["#1 Crush.mp3", "Björk/Jóga, live.mp3"]
LISTS = {
    "plain.txt": "#1 Crush.mp3\nBjörk/Jóga, live.mp3\n".encode(),
    "windows.txt": '"#1 Crush.mp3"\r\n\r\n"Björk\\Jóga, live.mp3"\r\n'.encode("utf-8-sig"),
    "winamp.m3u": "#EXTM3U\n#EXTINF:9,a.mp3\n#1 Crush.mp3\nBjörk/Jóga, live.mp3".encode(),
    "vlc.m3u8": b"file://ROOT/%231%20Crush.mp3\nhttp://radio.invalid/a.mp3\n"
    b"file://ROOT/Bj%C3%B6rk/J%C3%B3ga,%20live.mp3",
    "macos.TXT": "./#1 Crush.mp3\rBjo\u0308rk/Jo\u0301ga, live.mp3".encode(),
    "comma.csv": 'id,path\n1,#1 Crush.mp3\n2,"Björk/Jóga, live.mp3"\n'.encode(),
    "excel.csv": "My music;\n;\nFile;Year\n#1 Crush.mp3;1\nBjörk/Jóga, live.mp3;2\n;\n".encode(
        "utf-8-sig"
    ),
    "bare.csv": "#1 Crush.mp3\nBjörk/Jóga, live.mp3\n".encode(),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "Björk").mkdir()
    for name in NAMES:
        (tmp_path / name).write_bytes(b"sound")
    return tmp_path


def only_file(workspace, location):
    [file] = files_of(workspace, location).values()
    return file


@pytest.mark.parametrize("name", LISTS)
def test_a_list_is_read_however_it_was_saved(folder, workspace, name):
    (folder / name).write_bytes(LISTS[name].replace(b"ROOT", bytes(folder)))
    found = files_of(workspace, folder / name)
    assert {path: file.size_bytes for path, file in found.items()} == {
        str(folder / each): 5 for each in NAMES
    }


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("two.csv", "mix,master\na.mp3,b.mp3\n", "several columns"),
        ("none.csv", "id,year\n1,2020\n", "no column"),
        ("ragged.csv", "path,year\na.mp3,1,2\n", "line 2"),
        ("unmounted.txt", "disk/a.mp3\n", "none of its files is there"),
        ("empty.m3u", "#EXTM3U\n", "no audio file"),
        ("text.parquet", "a.mp3", "not Parquet"),
        ("text.zip", "a.mp3", "not a whole zip"),
        ("secret.txt", "s3://key:secret@bucket/a.mp3", "holds credentials"),
    ],
)
def test_a_doubtful_collection_is_refused_with_its_cause(tmp_path, workspace, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(DataError, match=words):
        files_of(workspace, tmp_path / name)


@pytest.mark.parametrize("url", ["s3://key:se/cret@bucket/a", "s3://bucket/a.mp3?Signature=cret"])
def test_an_address_with_a_secret_is_refused_and_not_repeated(workspace, url):
    with pytest.raises(UsageError, match="environment") as refusal:
        open_collection(url, workspace)
    assert "cret" not in str(refusal.value)


def test_a_lists_columns_reach_the_catalog_and_the_manifest(workspace, music, detector, tmp_path):
    rows = pd.DataFrame(
        {"file": ["a.flac", "b.flac", "gone.flac"], "licence": ["CC0", None, "?"], "Title": 1}
    )
    rows.to_parquet(music / "list.parquet")
    mine(workspace, music / "list.parquet", detector)
    assert by_name(workspace) == {"a.flac": "ok", "b.flac": "ok", "gone.flac": "failed"}
    assert table(workspace, "tracks").list_Title.tolist() == [1, 1, 1]
    rows.assign(licence=["CC0", "CC BY", "?"]).to_parquet(music / "list.parquet")
    assert mine(workspace, music / "list.parquet", detector).analysed == 0
    catalog = Catalog(workspace)
    chosen = catalog.excerpts(track_id=catalog.tracks(licence="CC BY").track_id)[:1]
    export_excerpts(catalog, chosen, tmp_path / "out")
    assert pd.read_parquet(tmp_path / "out/manifest.parquet").licence.tolist() == ["CC BY"]


def columns_of(workspace, path, text):
    path.write_text(text)
    return [file.listed.columns for file in files_of(workspace, path).values()]


def test_each_tag_of_a_jamendo_list_may_have_a_cell(folder, workspace):
    text = f"ID\tPATH\tTAGS\nt1\t{NAMES[0]}\trock\nt2\t{NAMES[1]}\tmetal\tbass\tdark\n"
    found = columns_of(workspace, folder / "autotagging.tsv", text)
    assert [each["TAGS"] for each in found] == ["rock", "metal\tbass\tdark"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1999", ""], [1999, None]),
        (["n/a", "3"], [None, 3]),
        (["4,5", "-3"], [4.5, -3.0]),
        (["007", "12"], ["007", "12"]),
        (["1.234", "12"], ["1.234", "12"]),
        (["live", "12"], ["live", "12"]),
    ],
)
def test_a_column_of_plain_numbers_is_numeric(folder, workspace, cells, values):
    text = "path;x\n" + "".join(f"{n};{cell}\n" for n, cell in zip(NAMES, cells, strict=True))
    assert repr([each["x"] for each in columns_of(workspace, folder / "a.csv", text)]) == repr(
        values
    )


def test_a_numeric_column_takes_a_range(workspace, music, detector):
    (music / "list.csv").write_text("path,rating\na.flac,10\nb.flac,3.5\nc.flac,\n")
    mine(workspace, music / "list.csv", detector)
    assert Catalog(workspace).tracks(rating=slice(4, None)).path.tolist() == [str(music / "a.flac")]


def test_any_file_system_of_fsspec_is_walked(workspace):
    names = ["a.mp3", "deep/er/b.mp3"]
    for name in [*names, "cover.jpg", "__MACOSX/c.mp3"]:
        fsspec.filesystem("memory").pipe(f"/walked/music/{name}", b"sound")
    files = files_of(workspace, "memory://walked/music")
    assert list(files) == [f"memory://walked/music/{name}" for name in names]
    with files["memory://walked/music/deep/er/b.mp3"].local_copy() as copy:
        assert copy.read_bytes() == b"sound"


@pytest.mark.parametrize(
    "method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
)
def test_a_member_is_lent_whole_or_said_to_be_damaged(workspace, tmp_path, method):
    content = json.dumps(list(range(9000))).encode()
    path = write_zip(tmp_path / "a.zip", {"fma/000/a.mp3": content, "fma/README": b""}, method)
    with only_file(workspace, path).local_copy() as copy:
        assert (copy.suffix, copy.read_bytes()) == (".mp3", content)
    assert not copy.exists()
    packed = path.read_bytes()
    (tmp_path / "b.zip").write_bytes(packed[:900] + b"rot" + packed[903:])
    file = only_file(workspace, tmp_path / "b.zip")
    with pytest.raises(AudioError, match="damaged in its zip"), file.local_copy():
        pass


def test_a_member_past_a_limit_is_refused(workspace, tmp_path, monkeypatch):
    path = write_zip(tmp_path / "a.zip", {"zeros.wav": bytes(17 << 20)}, zipfile.ZIP_DEFLATED)
    with pytest.raises(AudioError, match="100 times"), only_file(workspace, path).local_copy():
        pass
    monkeypatch.setattr(collection, "MAX_COPY_BYTES", 1 << 20)
    with pytest.raises(AudioError, match="the limit"), only_file(workspace, path).local_copy():
        pass


def test_no_members_name_decides_where_it_is_written(workspace, tmp_path, monkeypatch):
    (scratch := tmp_path / "deep" / "scratch").mkdir(parents=True)
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr("tempfile.tempdir", None)
    names = ["../../up.mp3", f"{tmp_path}/absolute.mp3", "..\\..\\windows.mp3"]
    files = files_of(workspace, write_zip(tmp_path / "a.zip", dict.fromkeys(names, b"sound")))
    assert len(files) == 3
    for file in files.values():
        with file.local_copy() as copy:
            assert list(tmp_path.rglob("*.mp3")) == [copy] and copy.parents[1] == scratch


def test_only_the_new_members_of_a_rewritten_zip_are_opened(workspace, music, detector, tmp_path):
    mine(workspace, shutil.make_archive(tmp_path / "all", "zip", music), detector)
    write_song(music / "b.flac", 9)
    changes = mine(workspace, shutil.make_archive(tmp_path / "all", "zip", music), detector)
    assert (changes.unchanged, changes.analysed) == (2, 1)
