"""The catalog of a workspace or of a snapshot, in pandas."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
import pyarrow as pa

from datasets_catalog.audio.clips import Player
from datasets_catalog.audio.container import ByteRange
from datasets_catalog.base.errors import DataError, MissingStageError, UsageError, did_you_mean
from datasets_catalog.base.units import Audio, to_samples
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.mined_audio import read_mined
from datasets_catalog.catalog.pseudo_stems import sources_of
from datasets_catalog.catalog.queries import MADE_BY, Columns, Tables
from datasets_catalog.catalog.snapshot_record import ShardIndex, is_snapshot, read_snapshot_record
from datasets_catalog.catalog.stored_stems import StoredStems
from datasets_catalog.catalog.tables import NEEDED_COLUMNS, part_paths
from datasets_catalog.catalog.verdicts import (
    REJECTED,
    SPAN,
    add_verdict,
    drop_rejected,
    is_rejected,
    mark_rejected,
    read_verdicts,
    remove_verdicts,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from datasets_catalog.catalog.notebook import Players

Row: TypeAlias = Mapping[str, Any] | pd.Series
_MOST_PLAYERS = 50  # a notebook holds the audio of each


class Catalog:
    """A reader of the tables of a workspace or a snapshot, and of the audio of their rows.

    Filters are keyword arguments, applied while Parquet is read. Each is a value, a list of
    values, or a `slice(low, high)` with both ends included. `columns` reads only those. Runs,
    excerpts and segments also take the columns of their tracks in both places. A source,
    collection, status or miner that the catalog does not know is an error.

    >>> Catalog("ws").excerpts(source="bass", genre=["Rock", "Pop"], p_min=slice(0.99, None))
    """

    def __init__(self, workspace: str | Path) -> None:
        """Open a workspace or a snapshot, and refuse one that has no tables."""
        self._workspace = Workspace(Path(workspace).expanduser().absolute())
        self.snapshot = read_snapshot_record(self.root) if is_snapshot(self.root) else None
        """A snapshot's id and how it was made; None for a workspace."""
        if self.snapshot:
            self.snapshot.check_tables(self.root)
        self._tables = Tables(self._workspace, self.snapshot is not None)
        self._judged: set[str] | None = None
        if not any(part_paths(self._workspace.catalog / t) for t in ("tracks", *MADE_BY)):
            raise MissingStageError(f"{workspace} has no catalog: run `tacet extract` first.")

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the catalog without its index of shards, which is read again on demand."""
        return {name: value for name, value in vars(self).items() if name != "_shards"}

    @property
    def root(self) -> Path:
        """The workspace, which `audio_path` is relative to; or the snapshot's folder."""
        return self._workspace.root

    def has(self, table: str) -> bool:
        """Say whether a table, such as "segments", has been written."""
        return self._tables.has(table)

    def frozen(self) -> AbstractContextManager[None]:
        """Keep jobs from replacing any table within a brief block, so that its readings agree.

        :meta private:
        """
        return self._tables.frozen()

    def tracks(self, *, columns: Columns = None, **filters: Any) -> pd.DataFrame:
        """Read the table of the files that a job has seen, with the status of each."""
        return self._tables.read("tracks", filters, columns)

    def activity(self, *, columns: Columns = None, **filters: Any) -> pd.DataFrame:
        """Read the miner's curves, with a row for each track. The table is large, so filter it."""
        return self._tables.read("activity", filters, columns)

    def runs(
        self, *, columns: Columns = None, rejected: bool = False, **filters: Any
    ) -> pd.DataFrame:
        """Read the silent runs, less the wholly rejected ones unless `rejected` is true."""
        return self._read_judged("runs", filters, columns, rejected)

    def excerpts(
        self, *, columns: Columns = None, rejected: bool = False, **filters: Any
    ) -> pd.DataFrame:
        """Read the excerpts (the paper's D_i), less the rejected ones unless `rejected` is true."""
        return self._read_judged("excerpts", filters, columns, rejected)

    def segments(self, *, columns: Columns = None, **filters: Any) -> pd.DataFrame:
        """Read the stretches that the teacher has labelled. They do not overlap."""
        return self._tables.read("segments", filters, columns)

    def scores(self, *, columns: Columns = None, **filters: Any) -> pd.DataFrame:
        """Read the SDR of each run, round, seed, test song and source."""
        return self._tables.read("scores", filters, columns)

    def jobs(self, *, columns: Columns = None, **filters: Any) -> pd.DataFrame:
        """Read the table that has a row for each run of `extract` or `label`."""
        return self._tables.read("jobs", filters, columns)

    def verdicts(self) -> pd.DataFrame:
        """Read the spans that have been rejected, each once for every file of its recording."""
        return read_verdicts(self._workspace)

    def audio(self, row: Row | str, start: int = 0, n_samples: int | None = None) -> Audio:
        """Read a run or an excerpt, given as its row or its id: (channels, samples) at 44.1 kHz.

        `start` and `n_samples` take a crop of it, which costs only its own length to read.
        """
        row = self._mined_row(row)
        _check_row(row, ("audio_path", "audio_start", "audio_gain", "duration_s"))
        place = row["audio_start"] + start, _crop_length(row, start, n_samples)
        return read_mined(self.stored_audio(row["audio_path"]), *place, row["audio_gain"])

    @cached_property
    def stem_sources(self) -> list[str]:
        """The sources that the teacher tells apart."""
        return sources_of(self._tables.column_names("segments"))

    def stems(
        self,
        row: Row,
        start: int = 0,
        n_samples: int | None = None,
        sources: Sequence[str] | None = None,
    ) -> dict[str, Audio]:
        """Read a segment's pseudo-stems by source, or those of `sources`: (channels, samples).

        `start` and `n_samples` take a crop, which may go on into the track's next segments.
        """
        _check_row(row, ("stems_path", "start_s", "duration_s"))
        for name in set(sources or ()) - set(known := self.stem_sources):
            raise UsageError(
                f"The teacher has no source {name!r}: it has {', '.join(known)}."
                f"{did_you_mean(name, known)}"
            )
        place = to_samples(row["start_s"]) + start, _crop_length(row, start, n_samples)
        return self.stored_stems(row["stems_path"]).read(*place, sources)

    def player(self, row: Row | str | pd.DataFrame | Sequence[Row | str]) -> "Player | Players":
        """Make a notebook's player of a run or an excerpt, or one each for up to 50 rows or ids."""
        is_ids = isinstance(row, pd.Series) and row.name in ("excerpt_id", "run_id")
        if isinstance(row, str | Mapping | pd.Series) and not is_ids:
            return Player(self.audio(row))
        from datasets_catalog.catalog.notebook import Players  # matplotlib

        if len(row) > _MOST_PLAYERS:
            raise UsageError(f"{len(row)} players are too many: choose up to {_MOST_PLAYERS} rows.")
        given: Any = row.to_dict("records") if isinstance(row, pd.DataFrame) else row
        rows = list(map(self._mined_row, given))
        names = [each.get("excerpt_id") or each.get("run_id", "") for each in rows]
        return Players(
            (f"{name} {each.get('path', '')}", Player(self.audio(each)))
            for name, each in zip(names, rows, strict=True)
        )

    def stored_audio(self, audio_path: str) -> ByteRange:
        """Locate the file that a row calls `audio_path`, on disk or within a shard.

        :meta private:
        """
        if not self.snapshot:
            return ByteRange(self.root / audio_path)
        if not (file := self._shards.file(audio_path)):
            raise DataError(f"The snapshot {self.root} has no {audio_path}: choose among its rows.")
        return file

    def stored_files(self, stems_path: str) -> dict[str, ByteRange]:
        """Locate the files, by name, of the folder that a segment calls `stems_path`.

        :meta private:
        """
        if not self.snapshot:
            return {p.name: ByteRange(p) for p in sorted((self.root / stems_path).glob("[!.]*"))}
        if not (files := self._shards.folder(stems_path)):
            raise DataError(f"The snapshot {self.root} has no {stems_path}: choose among its rows.")
        return files

    def stored_stems(self, stems_path: str) -> StoredStems:
        """Open a reader of the whole track's pseudo-stems, for many crops of it.

        :meta private:
        """
        files = self.stored_files(stems_path) if self.snapshot else None
        return StoredStems(self.root / stems_path, self.stem_sources, files)

    def current_segments(self, saved: pd.DataFrame) -> pd.DataFrame:
        """Return today's rows of segments that were chosen earlier, and refuse if one has left.

        :meta private:
        """
        _check_rows(saved, "segments")
        rows = self.segments(segment_id=saved["segment_id"].unique())
        if len(lost := saved[~saved["segment_id"].isin(rows["segment_id"])]):
            raise self._lost_rows(lost)
        return rows

    def current_excerpts(self, saved: pd.DataFrame) -> pd.DataFrame:
        """Drop the rejected ones from excerpts that were chosen earlier, and refuse lost audio.

        :meta private:
        """
        _check_rows(saved, "excerpts")
        rows = drop_rejected(saved.astype({"source": str}), self.verdicts())
        if absent := [path for path in rows["audio_path"].unique() if not self._holds(path)]:
            raise self._lost_rows(rows[rows["audio_path"].isin(absent)])
        return rows

    def reject(self, row: Row, scope: str = "excerpt", note: str = "") -> None:
        """Record that the row's source is heard after all: in this "excerpt", "run" or "track".

        The verdict is on a span of the recording, so it holds through new thresholds, new miners,
        and other files of that recording. Every excerpt of the source that overlaps it is left out.
        """
        if scope not in ("excerpt", "run", "track"):
            raise UsageError(f"The scope is excerpt, run or track, not {scope!r}.")
        _check_row(row, (*SPAN, "run_id") if scope == "run" else SPAN)
        with self.judging() as judged:
            if scope == "run":
                runs = self.runs(rejected=True, run_id=row["run_id"])
                if runs.empty:
                    raise UsageError(
                        f"The run {row['run_id']} is not in the catalog: read it again."
                    )
                row = runs.iloc[0]
            span = (row["start_s"], row["start_s"] + row["duration_s"])
            start_s, end_s = (0.0, math.inf) if scope == "track" else span
            judged.add(row["track_id"])
            add_verdict(self._workspace, row["track_id"], row["source"], start_s, end_s, note)

    def restore(self, row: Row, note: str | None = None) -> int:
        """Withdraw each verdict that overlaps the row, or those with this note, and count them."""
        _check_row(row, SPAN)
        span = (row["start_s"], row["start_s"] + row["duration_s"])
        with self.judging() as judged:
            judged.add(row["track_id"])
            return remove_verdicts(self._workspace, row["track_id"], row["source"], *span, note)

    @contextmanager
    def judging(self) -> Iterator[set[str]]:
        """Put this around many calls of `reject` or `restore`, to rewrite the tables only once."""
        if self.snapshot:
            raise UsageError(
                f"{self.root} is a snapshot, which never changes: reject in its workspace, or "
                "leave the rows out when you choose."
            )
        if self._judged is not None:
            yield self._judged
            return
        self._judged = judged = set[str]()
        try:
            yield judged
        finally:
            self._judged = None
            if judged:
                mark_rejected(self._workspace, judged)

    def summary(self) -> pd.DataFrame:
        """Count the tracks, runs, excerpts and distinct hours of each source and collection.

        `rejected` is how many of those excerpts a verdict leaves out.
        """
        return self._tables.consistent("runs", self._summary)

    def coverage(self, **filters: Any) -> pd.DataFrame:
        """Give the seconds mined of each track and source, and a `reason` where there are none.

        The filters choose among the tracks. The reason is `plays_throughout`, `rests_too_short`,
        `near_threshold`, `rejected`, `not_mined` (the source), `no_sound`, or the status of a track
        that is not `ok`. `p_best` is the highest threshold at which the track gives an excerpt.
        """
        from datasets_catalog.catalog import coverage  # SciPy

        tracks = self.tracks(columns=[*coverage.OF_TRACKS, "status"], **filters)
        keys, judged = ["track_id", "source"], self.verdicts()["track_id"]
        runs = self._tables.read("runs", {"track_id": tracks["track_id"]}, [*SPAN, "run_id"])
        kept = self.excerpts(columns=["run_id"], track_id=judged)["run_id"]
        runs["duration_s"] *= ~runs["track_id"].isin(judged) | runs["run_id"].isin(kept)
        mined_s = runs.groupby(keys)["duration_s"].sum().to_dict()
        return coverage.coverage_table(self._workspace, tracks, mined_s)

    def plot(self, track: Row | str | Path) -> "Figure":
        """Draw a track's curves with their thresholds, runs and verdicts, as a matplotlib figure.

        `track` is a `track_id`, a file's path, or a row of any table that has a `track_id`.
        """
        from datasets_catalog.catalog import coverage, notebook  # matplotlib

        key = str(track) if isinstance(track, str | Path) else track["track_id"]
        rows = self.tracks(track_id=key)
        rows = rows if len(rows) else self.tracks(path=[key, Path(key).expanduser().absolute()])
        curves = self.activity(track_id=(ids := rows["track_id"]), overlaps=None)
        if curves.empty:
            raise UsageError(f"No `ok` track has the id or the path {key}: see `tracks()`.")
        thresholds, verdicts = coverage.mining_criteria(self._workspace)[0], self.verdicts()
        spans = self.runs(rejected=True, track_id=ids), verdicts[verdicts["track_id"].isin(ids)]
        return notebook.track_figure(
            Path(rows["path"].iloc[0]).name, curves.iloc[0], thresholds, *spans
        )

    @cached_property
    def _shards(self) -> ShardIndex:
        """The index of the files within a snapshot's shards."""
        return ShardIndex(self.root)

    def _lost_rows(self, rows: pd.DataFrame) -> DataError:
        """Make the error for rows that a user chose earlier, and whose audio is no longer here."""
        name = rows.filter(["path", "track_id", "segment_id"]).iloc[0, 0]
        return DataError(
            f"The audio of {len(rows)} chosen row(s) is not in {self.root}. If {name} has left the "
            "collection or has been processed anew, choose the rows again, and else run `tacet "
            "verify`. To keep rows for good, export them with --layout snapshot."
        )

    def _mined_row(self, row: Row | str) -> Row:
        """Look up an `excerpt_id` or a `run_id`. A row is returned as it is."""
        if not isinstance(row, str):
            return row
        for table, column in (("excerpts", "excerpt_id"), ("runs", "run_id")):
            if self.has(table) and len(rows := self._tables.read(table, {column: row.strip()})):
                return rows.iloc[0]
        raise UsageError(f"The catalog has no excerpt or run {row!r}: copy the whole id.")

    def _holds(self, path: str) -> bool:
        """Say whether the file that a row calls `audio_path` is there."""
        if self.snapshot:
            return bool(self._shards.file(path))
        return (self.root / path).exists()

    def _summary(self) -> pd.DataFrame:
        """Compute `summary`. The excerpts are counted in batches, as there may be millions."""
        keys = ["source", "collection"]
        runs = self._tables.read("runs", {}, [*keys, "track_id", "duration_s"]).groupby(keys)
        counts: Counter[tuple[str, ...]] = Counter()
        for batch in self._tables.batches("excerpts", keys):
            counts.update(batch.to_pandas().value_counts().to_dict())
        judged = self.excerpts(
            columns=[*keys, "rejected"], rejected=True, track_id=self.verdicts()["track_id"]
        )
        summary = runs.agg(tracks=("track_id", "nunique"), runs=("track_id", "size"))
        summary["excerpts"] = [counts[key] for key in summary.index]
        summary["rejected"] = judged.groupby(keys)["rejected"].sum()
        summary = summary.fillna(0).astype(int)
        summary["hours"] = runs["duration_s"].sum() / 3600
        return summary.reset_index()

    def _read_judged(
        self, table: str, filters: Mapping[str, Any], columns: Columns, keep_rejected: bool
    ) -> pd.DataFrame:
        """Read runs or excerpts, with `rejected` worked out from the verdicts as they are now."""
        stored = columns and list(dict.fromkeys(c for c in (*columns, *SPAN) if c != REJECTED.name))
        rows = self._tables.read(table, filters, stored)
        rows[REJECTED.name] = is_rejected(rows, self.verdicts(), wholly=table == "runs")
        if not keep_rejected and rows[REJECTED.name].any():
            rows = rows[~rows[REJECTED.name]].reset_index(drop=True)
        return rows[list(columns)] if columns else rows


def _check_row(row: Row, needed: Sequence[str]) -> None:
    """Refuse anything but one row that has the `needed` columns."""
    if not isinstance(row, Mapping | pd.Series):
        raise UsageError(f"Give one row, such as `frame.iloc[0]`, not a {type(row).__name__}.")
    if absent := [name for name in needed if name not in row]:
        raise UsageError(
            f"The row has no {absent[0]}: give a whole row of runs, excerpts or segments."
        )


def _check_rows(rows: pd.DataFrame, table: str, what: object = "The table") -> None:
    """Refuse anything but a DataFrame with the columns that chosen rows of `table` need."""
    if not isinstance(rows, pd.DataFrame):
        raise UsageError(f"Give the {table} as a DataFrame, not as a {type(rows).__name__}.")
    needed = NEEDED_COLUMNS if table == "excerpts" else ["segment_id"]
    if absent := [name for name in needed if name not in rows]:
        raise DataError(f"{what} lacks the column {absent[0]}: keep every column of the {table}.")


def _crop_length(row: Row, start: int, n_samples: int | None) -> int:
    """Return the number of samples to read from `start`: `n_samples`, or the rest of the row."""
    length = to_samples(row["duration_s"]) - start if n_samples is None else n_samples
    if start < 0 or length < 1:
        raise UsageError(f"A crop of {length} samples from sample {start} is not within the row.")
    return int(length)


def read_saved_rows(path: Path, table: str) -> pd.DataFrame:
    """Read rows of the table "excerpts" or "segments" that a user has saved as Parquet."""
    try:
        rows = pd.read_parquet(path.expanduser().absolute())
    except (OSError, pa.ArrowException) as error:
        raise DataError(
            f"Cannot read {path} as Parquet: save rows of catalog/{table} with `to_parquet`."
        ) from error
    _check_rows(rows, table, path)
    return rows
