"""Read text and tables as people type them and spreadsheets save them, and write a spreadsheet."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from datasets_catalog.base.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

MAX_TEXT_BYTES = 16 << 20
PATH_TITLES = ("file", "filename", "filepath", "audio", "audiofile", "audiopath", "track")
SOURCE_TITLES = ("instrument", "stem")
_HEADER_WITHIN_ROWS = 30
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_INVISIBLE = "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\x1a"
_QUOTE_PAIRS = ("“”", "„“", "‘’", "''", '""')


def read_user_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read a UTF-8 file of up to `max_bytes`, with `\\n` line ends and no byte-order mark."""
    try:
        if path.stat().st_size > max_bytes:
            raise DataError(f"{path} is over the limit of {max_bytes >> 20} MiB for a text file.")
        if not path.is_file():
            raise DataError(f"{path} is not a file: give the path of a text file.")
        if "\0" not in (text := path.read_text(encoding="utf-8-sig")):
            return text
    except OSError as error:
        raise DataError(f"Cannot read {path}: {str(error.strerror).lower()}.") from error
    except UnicodeDecodeError:
        pass
    raise DataError(f"{path} is not UTF-8 text: save it as UTF-8, and a workbook as CSV UTF-8.")


@dataclass(frozen=True)
class Row:
    """One row of a user's file, with the place that a message about it should name."""

    file: Path
    line: int
    cells: Mapping[str, str]

    @property
    def place(self) -> str:
        """The file and the line, as a message names them."""
        return f"{self.file}, line {self.line}"

    def error(self, problem: str) -> DataError:
        """Make an error that names this row's file and line before the `problem`."""
        return DataError(f"{self.place}: {problem}")


class Table:
    """The text of a table whose separator is not known yet. `heads` has its first rows by each.

    A row that looks like a comment is kept if `exists` finds the file that it names.
    """

    def __init__(
        self, path: Path, text: str, exists: Callable[[str], bool] = lambda _: False
    ) -> None:
        """Split the first rows by each possible separator. `exists` tests a cell as a path."""
        self.path, self._text, self.exists = path, text, exists
        self.heads = {s: [*itertools.islice(self.records(s), _HEADER_WITHIN_ROWS)] for s in ",;\t|"}

    def records(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line and trimmed cells, without comments, empty rows or empty ends."""
        reader = csv.reader(io.StringIO(self._text), delimiter=separator, skipinitialspace=True)
        line = 1
        try:
            for record in reader:
                cells = [trim(cell) for cell in record]
                while cells and not cells[-1]:
                    cells.pop()
                comment = ("#", "sep=") if len(cells) == 1 else "# "  # a song may be "#1 Crush"
                if cells and (not cells[0].lower().startswith(comment) or self.exists(cells[0])):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise Row(self.path, line, {}).error(f"{error}. Look for an unclosed quote.") from error

    def row(self, line: int, header: Sequence[str], cells: Sequence[str]) -> dict[str, str]:
        """Pair a row's cells with their titles, and refuse a row that has too many."""
        if len(cells) > len(header):
            raise Row(self.path, line, {}).error(
                f"there are {len(cells)} cells where {len(header)} were expected "
                f"({', '.join(header)}). Put double quotes around a value that holds the separator."
            )
        return dict(itertools.zip_longest(header, cells, fillvalue=""))


def read_table(path: Path, columns: Mapping[str, Sequence[str]]) -> list[Row]:
    """Read the rows below the header of a small table, whatever its separator.

    `columns` gives each column's other accepted titles. With no header, they come in that order.
    """
    table, rows = Table(path, read_user_text(path)), []
    separator, header_line, header = _find_header(table, columns)
    for line, cells in table.records(separator):
        if line > header_line and _titles(cells, columns) != header:
            row = table.row(line, header, cells)
            rows.append(Row(path, line, {name: row[name] for name in columns}))
    return rows


def _find_header(table: Table, columns: Mapping[str, Sequence[str]]) -> tuple[str, int, list[str]]:
    """Find a table's separator, the line of its header (0 if it has none), and its titles."""
    found = [(s, n, _titles(cells, columns)) for s in table.heads for n, cells in table.heads[s]]
    separator, line, titles = max(found or [(",", 0, [])], key=lambda f: len(columns.keys() & f[2]))
    expected = f"The columns are {', '.join(columns)}, separated by commas, semicolons or tabs."
    if len(columns.keys() & titles) > 1:
        for name in columns:
            if (count := titles.count(name)) != 1:
                problem = f"the header has {count or 'no'} columns named {name}. {expected}"
                raise Row(table.path, line, {}).error(problem)
        return separator, line, titles
    n_full = {s: sum(len(c) == len(columns) for _, c in head) for s, head in table.heads.items()}
    if found and not any(n_full.values()):
        raise DataError(f"{table.path} does not hold the expected table. {expected}")
    return max(n_full, key=n_full.__getitem__), 0, list(columns)


def _titles(cells: Sequence[str], columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Read cells as titles, and give each of `columns` its own name in place of another."""
    titles = list(map(title_of, cells))
    for name, others in columns.items():
        other = next((other for other in others if other in titles), None)
        if other and name not in titles:
            titles[titles.index(other)] = name
    return titles


def title_of(cell: str) -> str:
    """Reduce a column's title to its bare letters: "Start time (s)" becomes "starttime"."""
    return re.sub(r"\((s|secs?|seconds)\)|\[s\]|[\W_]", "", fold(cell))


def fold(text: str) -> str:
    """Remove the differences that nobody sees or means: letter case, Unicode form and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def trim(cell: str) -> str:
    """Remove the spaces, invisible characters and typed quotes around a cell."""
    cell = cell.strip().strip(_INVISIBLE).strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] + cell[-1] in _QUOTE_PAIRS else cell


def write_spreadsheet(rows: "pd.DataFrame", path: Path) -> None:
    """Write a CSV for Excel, with an apostrophe before any text that would run as a formula."""

    def as_text(cell: object) -> object:
        return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell

    safe = rows.map(as_text).rename(columns=as_text)
    safe.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)
