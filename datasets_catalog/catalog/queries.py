"""Read the rows of a catalog's tables that pass some filters, while a job may update them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from datasets_catalog.base.errors import FormatError, MissingStageError, UsageError, did_you_mean
from datasets_catalog.base.files import printable
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.activity import known_sources
from datasets_catalog.catalog.tables import EXCERPTS, RUNS, part_numbers, part_paths
from datasets_catalog.catalog.tracks import OK, STATUSES

T = TypeVar("T")
Columns = Sequence[str] | None
MADE_BY = {"segments": "label", "scores": "evaluate"}
"""The command of each table that `extract` does not write."""
_OF_TRACKS = ("runs", "excerpts", "segments")
"""The tables whose rows can be chosen by the columns of their tracks."""
_NAMED_COLUMNS = {"source", "collection", "status", "miner"}
_IN_TURN = {"use_threads": False, "fragment_readahead": 1, "batch_readahead": 1}
"""Reading ahead would hold gigabytes of a large table, to keep a few of its rows."""


@dataclass(frozen=True)
class Tables:
    """A reader of the tables in the folder `catalog` of a workspace or a snapshot."""

    workspace: Workspace
    is_snapshot: bool

    def has(self, table: str) -> bool:
        """Say whether the table has any file."""
        return bool(part_numbers(self.workspace.catalog / table))

    def read(self, table: str, filters: Mapping[str, Any], columns: Columns = None) -> pd.DataFrame:
        """Read the rows that pass `filters`. Filters and `columns` may name those of `tracks`."""
        # An iterator would be used up by the first reading.
        filters = {name: list(v) if isinstance(v, Iterator) else v for name, v in filters.items()}
        borrowed = self._borrowed(table, [*filters, *(columns or ())])
        if not borrowed:
            return self._read_own(table, filters, columns)

        shown = [name for name in columns or () if name in borrowed]
        of_tracks = {name: filters.pop(name) for name in borrowed & filters.keys()}
        own = columns and list(dict.fromkeys(c for c in (*columns, "track_id") if c not in shown))
        tracks = self._read_own("tracks", {"status": OK} | of_tracks, ["track_id", *shown])
        rows = self._read_own(table, filters, own, tracks["track_id"] if of_tracks else None)
        if shown:
            rows = rows.merge(tracks.drop_duplicates("track_id"), how="left", on="track_id")
        return rows[list(columns)] if columns else rows

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Yield these columns of a table a batch at a time, for a table too large to hold."""
        yield from self._dataset(table).to_batches(columns, **_IN_TURN)

    def column_names(self, table: str) -> list[str]:
        """List a table's own columns."""
        return self._dataset(table).schema.names

    def frozen(self) -> AbstractContextManager[None]:
        """Keep jobs from replacing any table within the block."""
        return nullcontext() if self.is_snapshot else _publishing_if_allowed(self.workspace)

    def consistent(self, table: str, read: Callable[[], T]) -> T:
        """Call `read` again until no update of the table falls within it, and return its result."""
        while True:
            state = self._state(table)
            try:
                result = read()
            except (FormatError, pa.ArrowException, OSError):
                if self._state(table) == state:
                    raise
            else:
                if self._state(table) == state:
                    return result

    def _borrowed(self, table: str, names: Sequence[str]) -> set[str]:
        """Return those of the column `names` that only `tracks` has, and refuse an unknown one."""
        if not names:
            return set()
        known = self.consistent(table, partial(self.column_names, table))
        absent = [name for name in names if name not in known]
        if absent and table in _OF_TRACKS and self.has("tracks"):
            known += self.column_names("tracks")
        for name in absent:
            if name not in known:
                raise UsageError(f"{table} has no column {name!r}.{did_you_mean(name, known)}")
        return set(absent)

    def _read_own(
        self,
        table: str,
        filters: Mapping[str, Any],
        columns: Columns,
        track_ids: pd.Series | None = None,
    ) -> pd.DataFrame:
        """Read a table by its own columns alone, and only the rows of `track_ids` if given."""
        wanted = [*filters.items(), *([] if track_ids is None else [("track_id", track_ids)])]
        rows = self.consistent(table, partial(self._scan, table, wanted, columns))
        for column in filters.keys() & _NAMED_COLUMNS:
            self._check_names(table, column, filters[column])
        return rows.to_pandas()

    def _dataset(self, table: str) -> ds.Dataset:
        """Open a table's files as one data set, or say which command would write them."""
        folder = self.workspace.catalog / table
        paths = [str(path) for path in part_paths(folder)]
        if not paths and self.is_snapshot:
            raise MissingStageError(f"The snapshot {self.workspace.root} holds no {table}.")
        if not paths:
            command = MADE_BY.get(table, "extract")
            raise MissingStageError(f"{folder} is missing: run `tacet {command}`.")
        if table != "excerpts":
            return ds.dataset(paths, RUNS if table == "runs" else None)
        return ds.dataset(paths, EXCERPTS, partitioning="hive", partition_base_dir=str(folder))

    def _state(self, table: str) -> list[tuple[Path, int, int]]:
        """List a table's files with their inodes and times, which differ after any update."""
        with self.frozen():
            paths = sorted((self.workspace.catalog / table).rglob("part-*.parquet"))
            return [(path, (s := path.stat()).st_ino, s.st_mtime_ns) for path in paths]

    def _scan(self, table: str, filters: Sequence[tuple[str, Any]], columns: Columns) -> pa.Table:
        """Read the `columns` of the rows that pass `filters`, in one pass over the files."""
        dataset, condition = self._dataset(table), ds.scalar(True)
        chosen = {name: _column(name) for name in columns or dataset.schema.names}
        try:
            for name, wanted in filters:
                condition &= _condition(_column(name), wanted)
            scanner = dataset.scanner(chosen, condition, **_IN_TURN)
        except (pa.ArrowException, TypeError) as error:
            types = (f"{name} holds {dataset.schema.field(name).type}" for name, _ in filters)
            raise UsageError(
                f"A filter's value does not suit its column: {', '.join(types)}."
            ) from error
        try:
            return scanner.to_table()
        except (pa.ArrowInvalid, OSError) as error:
            folder = self.workspace.catalog / table
            raise FormatError(f"{folder} is damaged: run `tacet verify`.") from error

    def _check_names(self, table: str, column: str, wanted: Any) -> None:
        """Refuse a filter's source, collection, status or miner that the catalog does not know."""
        given = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        unknown, known = {name for name in given if isinstance(name, str)}, set[str]()
        for names in self._names(table, column):
            known.update(filter(None, names))
            if unknown <= known:
                return
        name = min(unknown - known)
        raise UsageError(
            f"The catalog has no {column} {name!r}: it has {', '.join(sorted(known)) or 'none'}."
            f"{did_you_mean(name, known)}"
        )

    def _names(self, table: str, column: str) -> Iterator[Iterable[str]]:
        """Yield the values that a column may hold, from the cheapest place to look onward."""
        catalog = self.workspace.catalog
        if column == "source" and table in ("runs", "excerpts"):
            yield known_sources(catalog / "activity")
            yield (path.name.partition("=")[2] for path in catalog.glob("excerpts/source=*"))
        yield {"status": STATUSES, "miner": ["detector"]}.get(column, ())
        tables = ["runs" if table == "excerpts" and self.has("runs") else table]
        for name in [*tables, "tracks"] if column == "collection" else tables:
            if self.has(name):
                rows = self.consistent(name, partial(self._scan, name, [], [column]))
                yield rows[column].unique().to_pylist()


@contextmanager
def _publishing_if_allowed(workspace: Workspace) -> Iterator[None]:
    """Hold the lock under which tables are replaced, unless the workspace is read-only."""
    with ExitStack() as lock:
        with suppress(OSError):  # a reader may have no right to write
            lock.enter_context(workspace.publishing())
        yield


def _column(name: str) -> ds.Expression:
    """Refer to a column in a scan. A row with no `miner` counts as the detector's."""
    return pc.coalesce(ds.field(name), ds.scalar("detector")) if name == "miner" else ds.field(name)


def _condition(column: ds.Expression, wanted: Any) -> ds.Expression:
    """Turn a filter (None, a value, several values or a slice) into a condition on `column`."""
    if wanted is None:
        return column.is_null()
    if isinstance(wanted, slice):
        low = ds.scalar(True) if wanted.start is None else column >= wanted.start
        return low if wanted.stop is None else low & (column <= wanted.stop)
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        return column.isin(values) if (values := list(map(_plain, wanted))) else ds.scalar(False)
    return column == _plain(wanted)


def _plain(value: Any) -> Any:
    """Write a `Path` as the tables do, and leave any other value as it is."""
    return printable(value) if isinstance(value, Path) else value
