"""Decode a text file that a user typed or saved, whatever wrote it."""

import codecs
import contextlib
import csv
import io
import itertools
import logging
import re
import stat
import statistics
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from datasets_catalog.base.errors import DataError

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 16 << 20
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp866", "koi8_r"),
)
_DOCUMENT_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"{\\rtf")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_user_text(
    path: Path, *, evidence: Callable[[str], int] | None = None, max_bytes: int = MAX_TEXT_BYTES
) -> str:
    """The text of a file of up to `max_bytes`, with `\\n` line ends and no byte-order mark.

    A file that is not Unicode does not say which code page it is in. The reading with the most
    `evidence` is taken, such as the count of its paths that exist, or else the likeliest one;
    a warning names it.
    """
    data = _read_bytes(path, max_bytes)
    if data.startswith(_DOCUMENT_SIGNATURES):
        raise DataError(f"{path} is a workbook or a document: save it as CSV or plain text.")
    encoding = _unicode_encoding(data)
    try:
        text = _tidy(data.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"{path} starts as {encoding} but is damaged at byte {error.start}: "
                "save it again as UTF-8."
            ) from error
        text = _decode_code_page(path, data, error.start, evidence)
    if _CONTROL_CHARACTER.search(text):
        raise _not_text(path)
    return text


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise DataError(f"{path} is not a file: give the path of a text file.")
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {str(error.strerror).lower()}.") from error
    if len(data) > max_bytes:
        raise DataError(
            f"{path} is over the limit of {max_bytes >> 20} MiB for a text file: "
            "check that it is the right file, or split it."
        )
    return data


def _unicode_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or else the zero bytes of ASCII characters."""
    for encoding in _MARKED:
        if data.startswith(codecs.encode("\ufeff", encoding)):
            return encoding
    head = data.rstrip(b"\0")[:4096]
    zeros = [head[offset::4].count(0) for offset in range(4)]
    if not any(zeros):
        return None
    if min(zeros[2:]) >= len(head) // 4 and len(data) % 4 == 0:
        return "utf-32-le"
    if min(zeros[:2]) >= len(head) // 4 and len(data) % 4 == 0:
        return "utf-32-be"
    if sum(zeros) < len(head) / 8:
        return None
    return "utf-16-le" if sum(zeros[1::2]) > sum(zeros[::2]) else "utf-16-be"


def _decode_code_page(
    path: Path, data: bytes, first_foreign_byte: int, evidence: Callable[[str], int] | None
) -> str:
    if _CONTROL_CHARACTER.search(data.rstrip(b"\x1a\0").decode("latin-1")):
        raise _not_text(path)
    readings = {}
    for code_page in dict.fromkeys([_likeliest_code_page(data), *_CODE_PAGES]):
        with contextlib.suppress(UnicodeDecodeError):
            readings[code_page] = _tidy(data.decode(code_page))
    chosen = max(readings, key=lambda name: evidence(readings[name]) if evidence else 0)
    index = _tidy(data[:first_foreign_byte].decode()).count("\n")
    logger.warning(
        "%s is not UTF-8 and was read as %s, which makes line %d %r. "
        "If that is wrong, save it as UTF-8.",
        *(path, chosen, index + 1, readings[chosen].split("\n")[index][:80]),
    )
    return readings[chosen]


def _likeliest_code_page(data: bytes) -> str:
    # Statistics cannot tell Latin code pages apart from a few accents. Other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){3}", data):
        return _CODE_PAGES[0]
    import charset_normalizer

    best = charset_normalizer.from_bytes(data, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else _CODE_PAGES[0]


def _tidy(text: str) -> str:
    """Files joined end to end have marks inside; DOS tools end a file with Ctrl-Z."""
    return re.sub(r"\r{1,2}\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def _not_text(path: Path) -> DataError:
    return DataError(f"{path} is not a text file: save it as plain text, in UTF-8.")


if TYPE_CHECKING:
    import pandas as pd

PATH_TITLES = ("file", "filename", "filepath", "audio", "audiofile", "audiopath", "track")
SOURCE_TITLES = ("instrument", "stem")
_LIST_TITLES = ("path", *PATH_TITLES, "url", "uri", "location", "key")
_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 30
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_QUOTE_PAIRS = ("“”", "„“", "‘’", "''", '""')


@dataclass(frozen=True)
class Row:
    """One line of a user's file, which can say where it came from."""

    file: Path
    line: int
    cells: Mapping[str, str]

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, problem: str) -> DataError:
        return DataError(f"{self.place}: {problem}")


def read_table(
    path: Path, columns: Mapping[str, Sequence[str]], *, exists: Callable[[str], bool] = bool
) -> list[Row]:
    """The rows below the header, with trimmed cells.

    `columns` gives each column's other accepted titles. Without a header they are taken in that
    order. The first holds paths, and `exists` tests one: that settles a legacy code page.
    """
    first = next(iter(columns))

    def paths_found(text: str) -> int:
        try:
            names = {row.cells[first] for row in _parse(path, text, columns)}
        except DataError:
            return -1
        return sum(exists(name) for name in names if not name.isascii())

    return list(_parse(path, read_user_text(path, evidence=paths_found), columns))


def write_spreadsheet(rows: "pd.DataFrame", path: Path) -> None:
    """As CSV. An apostrophe goes before text that would run as a formula. Excel needs the BOM."""

    def as_text(cell: object) -> object:
        return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell

    safe = rows.map(as_text).rename(columns=as_text)
    safe.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def read_path_table(
    path: Path, text: str, is_path: Callable[[object], bool], exists: Callable[[str], bool]
) -> Iterator[tuple[str, dict[str, str | None]]]:
    """Each row's path and its other cells by their titles, from a table of any columns."""

    def head_of(separator: str) -> list[tuple[int, list[str]]]:
        return list(itertools.islice(_records(path, text, separator, exists), _HEADER_WITHIN_ROWS))

    def fit(separator: str) -> tuple[bool, int, int, int]:
        rows = [cells for _, cells in head_of(separator)]
        paths = [[cell for cell in cells if is_path(cell)] for cells in rows]
        return (
            any(_title(cell) in _LIST_TITLES for cells in rows for cell in cells),
            sum(any(map(exists, found)) for found in paths),
            sum(map(bool, paths)),
            statistics.median_low(map(len, rows or [[]])),
        )

    separator = max(_SEPARATORS, key=fit)
    if not (head := head_of(separator)):
        return
    above = list(itertools.takewhile(lambda record: not any(map(is_path, record[1])), head))
    titled = [record for record in above if set(map(_title, record[1])) & set(_LIST_TITLES)]
    header_line, header = max(titled or above or [(0, [])], key=lambda r: (len(r[1]), r[0]))
    sample = [cells for line, cells in head if line > header_line]
    if not titled and len(header) < statistics.median_low(map(len, sample or [[]])):
        header = []  # a title, and no header
    index = path_column(path, header, sample, is_path)
    titles = _distinct(header)
    for line, cells in _records(path, text, separator, exists):
        if line <= header_line or cells == header:
            continue
        if header and len(cells) > len(header):
            raise DataError(
                f"{path}, line {line}: there are {len(cells)} cells, and {len(header)} in the "
                f"header. Put double quotes around a value that holds {separator!r}."
            )
        if index < len(cells) and cells[index]:
            names = titles or _distinct([""] * len(cells))
            row = {name: cell or None for name, cell in itertools.zip_longest(names, cells)}
            yield str(row.pop(names[index])), row


def path_column(
    path: Path,
    header: Sequence[str],
    sample: Sequence[Sequence[object]],
    is_path: Callable[[object], bool],
) -> int:
    """The only column that holds paths, or else the one whose title says so."""
    counts = Counter(index for row in sample for index, cell in enumerate(row) if is_path(cell))
    likely = [index for index, count in counts.items() if 2 * count >= max(counts.values())]
    if len(likely) == 1:
        return likely[0]
    titles = {
        index: _title(cell) for index, cell in enumerate(header) if index in (likely or [index])
    }
    for wanted in (("path",), _LIST_TITLES):
        if len(found := [index for index, title in titles.items() if title in wanted]) == 1:
            return found[0]
    problem = "several columns" if likely else "no column"
    raise DataError(f"{path} has {problem} of audio files: title the one to read `path`.")


def _distinct(header: Sequence[str]) -> list[str]:
    """A title that is empty or repeated gets its column's number."""
    return [
        title if title and title not in header[: number - 1] else f"{title or 'column'}_{number}"
        for number, title in enumerate(header, 1)
    ]


def fold(text: str) -> str:
    """`text` without the differences that nobody sees or means: case, Unicode form, spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def trim(cell: str) -> str:
    """A cell without the spaces, invisible characters and typed quotes around it."""
    cell = cell.strip().strip("\u200b\u200e\u200f\u202a\u202c\u2060").strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] + cell[-1] in _QUOTE_PAIRS else cell


def _parse(path: Path, text: str, columns: Mapping[str, Sequence[str]]) -> Iterator[Row]:
    separator, header_line, header = _find_header(path, text, columns)
    for line, cells in _records(path, text, separator):
        titles = _titles(cells, columns)
        if line <= header_line or titles == header:
            continue
        cells += [""] * (len(header) - len(cells))
        row = Row(path, line, {name: cells[header.index(name)] for name in columns})
        if len(cells) > len(header):
            raise row.error(
                f"there are {len(cells)} cells where {len(header)} were expected "
                f"({', '.join(header)}). Put double quotes around a value that holds {separator!r}."
            )
        yield row


def _records(
    path: Path, text: str, separator: str, exists: Callable[[str], bool] = lambda _: False
) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and cells, without empty rows, comments and empty last cells."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [trim(cell) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (not _is_comment(cells) or exists(cells[0])):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {line}: {error}. Look for an unclosed quote.") from error


def _is_comment(cells: Sequence[str]) -> bool:
    # A song may be called "#1 Crush".
    if len(cells) == 1:
        return cells[0].lower().startswith(("#", "sep="))
    return cells[0].startswith("# ")


def _title(cell: str) -> str:
    return re.sub(r"\((s|secs?|seconds)\)|\[s\]|[\W_]", "", fold(cell))


def _titles(cells: Sequence[str], columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Cells read as column titles: "Start time (s)" is `start`, if "starttime" is one of its."""
    titles = list(map(_title, cells))
    for name, others in columns.items():
        other = next((other for other in others if other in titles), None)
        if other and name not in titles:
            titles[titles.index(other)] = name
    return titles


def _find_header(
    path: Path, text: str, columns: Mapping[str, Sequence[str]]
) -> tuple[str, int, list[str]]:
    """The separator, the header's line (0 if there is none) and its titles."""
    heads = {
        separator: list(itertools.islice(_records(path, text, separator), _HEADER_WITHIN_ROWS))
        for separator in _SEPARATORS
    }
    candidates = [
        (separator, line, _titles(cells, columns))
        for separator, records in heads.items()
        for line, cells in records
    ]
    if not candidates:
        return ",", 0, list(columns)
    separator, line, titles = max(candidates, key=lambda found: len(columns.keys() & found[2]))
    expected = f"The columns are {', '.join(columns)}, separated by commas, semicolons or tabs."
    if len(columns.keys() & titles) > 1:
        for name in columns:
            if (count := titles.count(name)) != 1:
                raise DataError(
                    f"{path}, line {line}: the header has {count or 'no'} columns "
                    f"named {name}. {expected}"
                )
        return separator, line, titles
    full_rows = {
        separator: sum(len(cells) == len(columns) for _, cells in records)
        for separator, records in heads.items()
    }
    if not any(full_rows.values()):
        raise DataError(f"{path} does not hold the expected table. {expected}")
    return max(full_rows, key=full_rows.__getitem__), 0, list(columns)
