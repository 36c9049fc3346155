"""The catalog's Parquet tables: their columns, and files that a reader never sees half written.

A file is only ever replaced by a rename, never deleted, and no row moves between files. So a
reader that has listed a table can open each file, and sees each row once.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.files import PARTIAL_SUFFIX, check_format, replacing

FORMAT_VERSION = 2
_VERSION_KEY = b"tacet.format_version"
_FINGERPRINT_KEY = b"tacet.fingerprint"
_ROW_GROUP_BYTES = 32 << 20
_PIECES_TO_JOIN = 256

TABLES = ("tracks", "activity", "runs", "excerpts")
"""The folders of `catalog` that extraction writes."""

TRACKS = pa.schema(
    {
        "track_id": pa.string(),
        "collection": pa.string(),
        "path": pa.string(),
        "status": pa.string(),
        "error": pa.string(),
        "duration_s": pa.float64(),
        "sample_rate": pa.int64(),
        "channels": pa.int64(),
        "artist": pa.string(),
        "title": pa.string(),
        "genre": pa.string(),
        "size_bytes": pa.int64(),
        "mtime_ns": pa.int64(),
        "etag": pa.string(),
        "recording_id": pa.string(),
        "failed_step": pa.string(),
    }
)
RUNS = pa.schema(
    {
        "source": pa.string(),
        "collection": pa.string(),
        "track_id": pa.string(),
        "path": pa.string(),
        "start_s": pa.float64(),
        "duration_s": pa.float64(),
        "p_min": pa.float64(),
        "p_mean": pa.float64(),
        "threshold": pa.float64(),
        "level_db": pa.float64(),
        "detector_id": pa.string(),
        "audio_path": pa.string(),
        "audio_start": pa.int64(),
        "audio_gain": pa.float64(),
        "run_id": pa.string(),
        "miner": pa.string(),
    }
)
EXCERPTS = RUNS.append(pa.field("excerpt_id", pa.string()))
NEEDED_COLUMNS = [name for name in EXCERPTS.names if name != "miner"]
"""Of excerpts that a user has saved. Rows with no `miner` are the detector's."""
VERDICTS = pa.schema(
    {
        "track_id": pa.string(),
        "source": pa.string(),
        "start_s": pa.float64(),
        "end_s": pa.float64(),
        "note": pa.string(),
        "time": pa.timestamp("ms", "UTC"),
    }
)


def part_path(folder: Path, number: int = 0) -> Path:
    """Return the path of a table's file with this number."""
    return folder / f"part-{number:05d}.parquet"


def part_numbers(folder: Path) -> set[int]:
    """Return the numbers of the Parquet files in and below `folder`."""
    numbers = (path.stem.removeprefix("part-") for path in folder.rglob("part-*.parquet"))
    return {int(number) for number in numbers if number.isdecimal()}


def part_paths(folder: Path) -> list[Path]:
    """List a table's files, and refuse any that is damaged or of a newer format."""
    paths = sorted(folder.rglob("part-*.parquet"))
    for path in paths:
        try:
            version = (pq.read_schema(path).metadata or {}).get(_VERSION_KEY)
        except pa.ArrowInvalid as error:
            then = "reject again" if folder.name == "verdicts" else "run `tacet extract`"
            raise FormatError(f"{path} is damaged: restore it, or delete it and {then}.") from error
        check_format(path, version and int(version), FORMAT_VERSION)
    return paths


def fingerprint_of(path: Path) -> str:
    """Return the fingerprint that a file was written with, or "" if there is none or no file."""
    metadata = pq.read_schema(path).metadata if path.exists() else None
    return (metadata or {}).get(_FINGERPRINT_KEY, b"").decode()


def read_file(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """Read a Parquet file, or those of `columns` that it has."""
    with pq.ParquetFile(path) as file:
        return file.read(columns, use_threads=False)


def distinct(path: Path, column: str) -> set[str]:
    """Read the values that occur in one column of a Parquet file."""
    return set().union(*(rows[0].unique().to_pylist() for rows in row_groups(path, [column])))


def row_groups(path: Path, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    """Yield a file's row groups one at a time, since its own iterator reads ahead without bound."""
    with pq.ParquetFile(path) as file:
        for group in range(file.num_row_groups):
            yield file.read_row_group(group, columns, use_threads=False)


def read_table(folder: Path, schema: pa.Schema, columns: Sequence[str] | None = None) -> pa.Table:
    """Read all files of an unpartitioned table as `schema`. A column that they lack is null."""
    parts = [pq.read_table(path, columns=columns, schema=schema) for path in part_paths(folder)]
    return pa.concat_tables(parts or [schema.empty_table().select(columns or schema.names)])


class TableWriter:
    """A writer of one Parquet file that gathers small tables into large row groups."""

    def __init__(self, writer: pq.ParquetWriter) -> None:
        self._writer = writer
        self._joined: list[pa.Table] = []
        self._pieces: list[pa.Table] = []
        self._pending_bytes = 0

    def add(self, rows: pa.Table) -> None:
        """Append rows that have the file's columns."""
        self._pieces.append(rows.select(self._writer.schema.names))
        self._pending_bytes += rows.nbytes
        if len(self._pieces) >= _PIECES_TO_JOIN:  # a tiny table is mostly overhead
            self._joined.append(pa.concat_tables(self._pieces).combine_chunks())
            self._pieces.clear()
        if self._pending_bytes >= _ROW_GROUP_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write the rows that have been gathered as one row group."""
        if pending := self._joined + self._pieces:
            self._writer.write_table(pa.concat_tables(pending))
        self._joined, self._pieces, self._pending_bytes = [], [], 0


@contextmanager
def writing_table(path: Path, schema: pa.Schema, fingerprint: str = "") -> Iterator[TableWriter]:
    """Yield a writer of a Parquet file, which replaces `path` if the block ends well."""
    metadata = {_VERSION_KEY: str(FORMAT_VERSION), _FINGERPRINT_KEY: fingerprint}
    schema = schema.with_metadata({key: value for key, value in metadata.items() if value})
    texts = [field.name for field in schema if not pa.types.is_list(field.type)]
    with (
        replacing(path) as partial,
        partial.open("wb") as file,
        pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=texts) as parquet,
    ):
        yield (writer := TableWriter(parquet))
        writer.flush()


class Update:
    """Parquet files that are written aside, to take their places together."""

    def __init__(self) -> None:
        self._waiting: dict[Path, Path] = {}

    @contextmanager
    def writing(
        self, path: Path, schema: pa.Schema, fingerprint: str = ""
    ) -> Iterator[TableWriter]:
        """Write the next version of `path`, which notes `fingerprint` for `fingerprint_of`."""
        aside = self._waiting[path] = path.with_name(f".{path.name}{PARTIAL_SUFFIX}")
        with writing_table(aside, schema, fingerprint) as writer:
            yield writer

    def commit(self) -> None:
        """Put the files in place, in the order of their writing, under the lock `publishing`."""
        for path, partial in self._waiting.items():
            partial.replace(path)
        self._waiting.clear()

    def close(self) -> None:
        """Delete the files that have not been put in place."""
        for partial in self._waiting.values():
            partial.unlink(missing_ok=True)
        self._waiting.clear()


def write_table(path: Path, rows: pa.Table) -> None:
    """Replace the Parquet file at `path` with `rows`."""
    with writing_table(path, rows.schema) as writer:
        writer.add(rows)
