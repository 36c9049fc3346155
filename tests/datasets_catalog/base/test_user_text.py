import pytest

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.user_text import MAX_TEXT_BYTES, read_user_text


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_utf_8(tmp_path, mark):
    (tmp_path / "a").write_bytes(f"{mark}name = 'Bläser 一'\r\nb\rc\n".encode())
    assert read_user_text(tmp_path / "a") == "name = 'Bläser 一'\nb\nc\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04\x14\x00", "workbook"),
        ("Größe".encode("cp1252"), "not UTF-8 text: save it as UTF-8"),
        ("a".encode("utf-16"), "not UTF-8 text: save it as UTF-8"),
        ("a".encode("utf-16-le"), "not UTF-8 text: save it as UTF-8"),
        (b"a" * (MAX_TEXT_BYTES + 1), "limit of 16 MiB"),
    ],
    ids=["workbook", "code page", "UTF-16", "UTF-16 with no mark", "huge"],
)
def test_refusals(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(DataError, match=message):
        read_user_text(tmp_path / "a")
