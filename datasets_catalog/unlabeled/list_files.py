"""Read a list of files: a playlist, a text file, a table or Parquet."""

import re
from collections.abc import Callable
from pathlib import Path

from datasets_catalog.audio.listing import is_audio_name
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.user_text import path_column, read_path_table, read_user_text, trim

MAX_LIST_BYTES = 256 << 20
_ROWS_SAMPLED = 200
_COMMENT = re.compile(r"#(\s|EXT|PLAYLIST)")

Entry = tuple[str, dict[str, object] | None]
"""A path as it is written, and the other columns of its row."""


def read_list(file: Path, name: str, exists: Callable[[str], bool]) -> list[Entry]:
    """`name` is the file's in messages. `exists` tests a path: that settles a doubtful reading."""
    try:
        if file.suffix.lower() == ".parquet":
            return _read_parquet(file)
        text = read_user_text(
            file, evidence=lambda text: _paths_found(text, exists), max_bytes=MAX_LIST_BYTES
        )
        lines = [line for line in map(trim, text.split("\n")) if line and not _COMMENT.match(line)]
        has_tabs = file.suffix.lower() == ".txt" and any("\t" in line for line in lines)
        if has_tabs or file.suffix.lower() in (".csv", ".tsv"):
            rows = read_path_table(file, text, _is_audio, exists)
            return [(path, dict(others)) for path, others in rows]
        # A song may be called "#1 Crush".
        return [(line, None) for line in lines if not line.startswith("#") or exists(line)]
    except DataError as error:
        raise DataError(str(error).replace(str(file), name)) from error


def _is_audio(cell: object) -> bool:
    return isinstance(cell, str) and is_audio_name(cell.rpartition("/")[2], videos=True)


def _paths_found(text: str, exists: Callable[[str], bool]) -> int:
    lines = [line for line in text.split("\n") if not line.isascii()][:_ROWS_SAMPLED]
    cells = {trim(cell) for line in lines for cell in (line, *re.split("[,;\t|]", line))}
    return sum(exists(cell) for cell in cells if _is_audio(cell))


def _read_parquet(file: Path) -> list[Entry]:
    import pyarrow as pa  # not above, since reading any settings imports this module
    import pyarrow.parquet as pq

    try:
        with file.open("rb") as opened:
            table = pq.ParquetFile(opened).read()
    except pa.ArrowException as error:
        raise DataError(f"{file} is not Parquet, or is damaged ({error}).") from error
    if not len(table):
        return []
    table = table.select([n for n in table.column_names if not n.startswith("__index_level_")])
    sample = [list(row.values()) for row in table.slice(0, _ROWS_SAMPLED).to_pylist()]
    name = table.column_names[path_column(file, table.column_names, sample, _is_audio)]
    rows = (row for batch in table.to_batches(10_000) for row in batch.to_pylist())
    return [(str(path), row) for row in rows if (path := row.pop(name))]
