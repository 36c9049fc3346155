"""A list of paths and URLs as a collection: a playlist, a text file, a table or Parquet."""

import errno
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from statistics import median_low
from typing import Any
from urllib.parse import unquote

from datasets_catalog.audio.listing import ListingFilter, is_audio_name, suffix_of
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import respelt
from datasets_catalog.base.user_text import PATH_TITLES, Table, read_user_text, title_of, trim
from datasets_catalog.unlabeled.collection import FilteredCollection, ListedFile, in_place
from datasets_catalog.unlabeled.remote import fetched, has_secret, list_folder, scheme_of, stat_any

LIST_SUFFIXES = (".txt", ".m3u", ".m3u8", ".csv", ".tsv", ".parquet")
MAX_LIST_BYTES = 256 << 20
# A playlist is often a stranger's, so it is not let reach any host that it names.
_BUCKET_SCHEMES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
_TITLES = {"path", *PATH_TITLES, "url", "uri", "location", "key"}
_NO_VALUE = re.compile(r"|n/?a|nan|null|#n/a|#\S+!", re.I)
_COMMENT = re.compile(r"#(\s|EXT|PLAYLIST)")

_Entry = tuple[str, dict[str, Any] | None]
"""A path as it is written, and the other columns of its row."""


class ListCollection(FilteredCollection):
    """The files that a list names. Relative entries start from the list's folder."""

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """List the entries. Absent ones come last; if all are absent, a disk is not mounted."""
        base, folder_of = self.location.rpartition("/")[0], cache(_bucket_folder)
        absent, any_present = [], False
        for written, columns in _entries(self.location, stat_any(self.location)):
            if scheme_of(written) not in (None, "file", *_BUCKET_SCHEMES):
                chosen.passed_over["addresses outside buckets"] += 1
                continue
            path = _resolve(written, base)
            # Where files are named by their content, they have no suffix.
            unnamed = not suffix_of(path) and bool(scheme_of(written) or Path(path).is_file())
            if not chosen.takes_path(path.removeprefix(f"{base}/"), path, is_audio=unnamed):
                continue
            try:
                held = folder_of(path.rpartition("/")[0]) if scheme_of(path) else None
                file = stat_any(path) if held is None else held.get(path)
            except FileNotFoundError:
                file = None
            except OSError as error:
                chosen.cannot_read(path, error)
                continue
            if file and file.version != (0, 0):
                any_present = True
                yield replace(file, columns=columns)
            else:
                absent.append(ListedFile(path, 0, 0, columns=columns))
        if not any_present and (lost := [*chosen.unreadable, *(file.path for file in absent)]):
            reason = f"none of its files is there, such as {lost[0]}"
            raise OSError(errno.EIO, reason, self.location)
        yield from absent

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        """Lend a local entry where it lies, and a remote one as a temporary download."""
        return fetched(file) if scheme_of(file.path) else in_place(file)


def _bucket_folder(url: str) -> dict[str, ListedFile] | None:
    """List a bucket's folder once for all its entries; None if there is only the right to read."""
    try:
        return list_folder(url)
    except FileNotFoundError:
        return {}
    except PermissionError:
        return None
    except OSError as error:  # each further folder would wait out the same timeout
        raise DataError(
            f"Cannot list {url} ({error.strerror}), so nothing was changed: run the command again "
            "when its storage answers."
        ) from None


@lru_cache(maxsize=1)
def _entries(location: str, state: ListedFile | None) -> list[_Entry]:
    """Read the entries of a list of files, cached for as long as the list is in this `state`."""

    def exists(written: str) -> bool:
        return os.path.lexists(_resolve(written, location.rpartition("/")[0]))

    if state is None or not (scheme_of(location) or Path(location).exists()):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), location)
    is_parquet = suffix_of(location) == ".parquet"
    if state.size_bytes > MAX_LIST_BYTES and not is_parquet:
        raise DataError(f"{location} is over {MAX_LIST_BYTES >> 20} MiB: save it as Parquet.")
    with fetched(state) if scheme_of(location) else nullcontext(Path(location)) as file:
        try:
            entries = _read_parquet(file) if is_parquet else _read_text(file, exists)
        except DataError as error:
            raise DataError(str(error).replace(str(file), location)) from error
    for number, (written, _) in enumerate(entries, 1):
        if scheme_of(written) in _BUCKET_SCHEMES and has_secret(written):
            raise DataError(
                f"Entry {number} of {location} holds credentials, which the catalog would keep: "
                "give them in the environment."
            )
    return entries


def _read_parquet(file: Path) -> list[_Entry]:
    """Read a Parquet list as each row's path and its other columns."""
    import pyarrow as pa  # not above, since reading any settings imports this module
    import pyarrow.parquet as pq

    try:
        with file.open("rb") as opened:
            table = pq.ParquetFile(opened).read()
    except pa.ArrowException as error:
        raise DataError(f"{file} is not Parquet, or is damaged ({error}).") from error
    table = table.select([n for n in table.column_names if not n.startswith("__index_level_")])
    sample = [list(row.values()) for row in table.slice(0, 200).to_pylist()]
    name = sample and table.column_names[_path_column(file, table.column_names, sample)]
    rows = (row for batch in table.to_batches(10_000) for row in batch.to_pylist())
    return [(str(path), row) for row in rows if (path := row.pop(name))]


def _read_text(file: Path, exists: Callable[[str], bool]) -> list[_Entry]:
    """Read a playlist or a table. `exists` tests a path, as a song may be called "#1 Crush"."""
    text, suffix = read_user_text(file, MAX_LIST_BYTES), file.suffix.lower()
    lines = [line for line in map(trim, text.split("\n")) if line and not _COMMENT.match(line)]
    has_tabs = suffix == ".txt" and any("\t" in line for line in lines)
    if lines and (has_tabs or suffix in (".csv", ".tsv")):
        return _read_table(Table(file, text, exists))
    return [(line, None) for line in lines if not line.startswith("#") or exists(line)]


def _read_table(table: Table) -> list[_Entry]:
    """Read a table of any columns, whose header is above the first row that names an audio file."""

    def fit(separator: str) -> tuple[bool, int, int, int]:
        """Rank a separator: by a header, then the files found, the files named and the width."""
        rows = [cells for _, cells in table.heads[separator]]
        paths = [found for cells in rows if (found := list(filter(_is_audio, cells)))]
        n_present = sum(any(map(table.exists, found)) for found in paths)
        return any(map(_is_header, rows)), n_present, len(paths), median_low(map(len, rows or [[]]))

    head = table.heads[separator := max(table.heads, key=fit)]
    above = list(itertools.takewhile(lambda record: not any(map(_is_audio, record[1])), head))
    first, header = max(above or [(0, [])], key=lambda r: (_is_header(r[1]), len(r[1]), r[0]))
    sample = [cells for line, cells in head if line > first]
    if not _is_header(header) and len(header) < median_low(map(len, sample or [[]])):
        header = []  # a title, and no header
    index, titles, entries = _path_column(table.path, header, sample), _distinct(header), []
    for line, cells in table.records(separator):
        if line <= first or cells == header or index >= len(cells) or not cells[index]:
            continue
        # Tabs can only part the values of a last column, such as MTG-Jamendo's tags.
        if separator == "\t" and index < len(header) - 1 < len(cells) and _is_audio(cells[index]):
            cells[len(header) - 1 :] = ["\t".join(cells[len(header) - 1 :])]
        names = titles or _distinct([""] * len(cells))
        row: dict[str, Any] = {k: v or None for k, v in table.row(line, names, cells).items()}
        entries.append((row.pop(names[index]), row))
    _parse_numbers([row for _, row in entries], separator)
    return list(entries)


def _parse_numbers(rows: list[dict[str, Any]], separator: str) -> None:
    """Turn each column that holds only numbers into numbers. `007` and `1,234` stay text."""
    fraction = r"[.,](?!\d{3}$)\d+" if separator == ";" else r"\.\d+"
    number = re.compile(rf"-?(0|[1-9]\d{{0,14}})({fraction})?([eE][-+]\d\d)?", re.ASCII)
    for name in max(rows, key=len, default={}):
        filled = [row for row in rows if not _NO_VALUE.fullmatch(row.get(name) or "")]
        if filled and all(number.fullmatch(row[name]) for row in filled):
            kind = int if all(row[name].lstrip("-").isdigit() for row in filled) else float
            for row in rows:
                text = row.get(name) or ""
                row[name] = None if _NO_VALUE.fullmatch(text) else kind(text.replace(",", "."))


def _is_audio(cell: object) -> bool:
    """Tell whether a cell of a list names an audio or a video file."""
    return isinstance(cell, str) and is_audio_name(cell.rpartition("/")[2], videos=True)


def _is_header(cells: Sequence[str]) -> bool:
    """Tell whether a row holds the title of a column of paths."""
    return not _TITLES.isdisjoint(map(title_of, cells))


def _path_column(file: Path, header: Sequence[str], sample: Sequence[Sequence[object]]) -> int:
    """Find the only column that names audio files, or else the one whose title says so."""
    counts = Counter(index for row in sample for index, cell in enumerate(row) if _is_audio(cell))
    likely = [index for index, count in counts.items() if 2 * count >= max(counts.values())]
    titled = [index for index in range(len(header)) if index in (likely or [index])]
    by_title = ([i for i in titled if title_of(header[i]) in each] for each in ({"path"}, _TITLES))
    for found in (likely, *by_title):
        if len(found) == 1:
            return found[0]
    problem = "several columns" if likely else "no column"
    raise DataError(f"{file} has {problem} of audio files: title the one to read `path`.")


def _distinct(header: Sequence[str]) -> list[str]:
    """Add its column's number to each title that is empty or repeated."""
    return [
        title if title and title not in header[: number - 1] else f"{title or 'column'}_{number}"
        for number, title in enumerate(header, 1)
    ]


def local_path_of(url: str) -> str:
    """Return the path that a `file://` address names."""
    return unquote("/" + url.partition("://")[2].partition("/")[2], errors="surrogateescape")


def _resolve(written: str, base: str) -> str:
    """Give an entry's whole path or URL: as written, or as Windows, macOS or a player meant it."""
    if scheme_of(written) == "file":
        written = local_path_of(written)
    elif scheme_of(written):
        return written
    elif scheme_of(base) and not written.startswith("/"):
        scheme, _, rest = base.partition("://")
        return f"{scheme}://" + os.path.normpath(f"{rest}/{written}".replace("\\", "/"))
    written = written.replace("\0", "")
    path = os.path.normpath(written if written.startswith("/") else f"{base}/{written}")
    if os.path.lexists(path):
        return path
    written = os.path.expanduser(written)  # noqa: PTH111  (pathlib raises for "~intro~.mp3")
    for spelt in dict.fromkeys([written, unquote(written, errors="surrogateescape")]):
        if found := respelt(Path(os.path.normpath(Path(base, spelt.replace("\\", "/"))))):
            return str(found)
    return path
