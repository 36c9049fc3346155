"""The catalog in pandas."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from datasets_catalog.errors import MissingStageError, UsageError, did_you_mean
from datasets_catalog.mined_audio import read_mined
from datasets_catalog.tables import EXCERPTS, part_paths
from datasets_catalog.units import Audio, to_samples
from datasets_catalog.verdicts import add_verdict, drop_rejected, read_verdicts
from datasets_catalog.workspace import Workspace

Row = Mapping[str, Any] | pd.Series


class Catalog:
    """The tables of a workspace as DataFrames.

    Filters are keyword arguments, applied while Parquet is read. Each is a value, a list of
    values, or a `slice(low, high)` with both ends included:

    >>> Catalog("ws").excerpts(source="bass", collection=["rock", "pop"], p_min=slice(0.99, None))
    """

    def __init__(self, workspace: str | Path) -> None:
        self._workspace = Workspace(Path(workspace).expanduser().absolute())
        if not part_paths(self._workspace.catalog / "tracks"):
            raise MissingStageError(f"{workspace} has no catalog: run `tacet extract` first.")

    @property
    def root(self) -> Path:
        """The workspace, which `audio_path` is relative to."""
        return self._workspace.root

    def tracks(self, **filters: Any) -> pd.DataFrame:
        """One row per file seen."""
        return self._read("tracks", filters)

    def activity(self, **filters: Any) -> pd.DataFrame:
        """The detector's probabilities over time, one row per track. It is large: filter it."""
        return self._read("activity", filters)

    def runs(self, *, rejected: bool = False, **filters: Any) -> pd.DataFrame:
        """Maximal silent stretches. One that is partly rejected stays; `rejected` keeps all."""
        rows = self._read("runs", filters)
        return rows if rejected else drop_rejected(rows, self.verdicts(), wholly=True)

    def excerpts(self, *, rejected: bool = False, **filters: Any) -> pd.DataFrame:
        """D_i, less what has been rejected, unless `rejected` is true."""
        rows = self._read("excerpts", filters)
        return rows if rejected else drop_rejected(rows, self.verdicts())

    def verdicts(self) -> pd.DataFrame:
        """The spans that have been rejected."""
        return read_verdicts(self._workspace)

    def audio(self, row: Row) -> Audio:
        """A run's or an excerpt's audio: (channels, samples) at 44.1 kHz."""
        path, n_samples = self.root / row["audio_path"], to_samples(row["duration_s"])
        return read_mined(path, row["audio_start"], n_samples, row["audio_gain"])

    def reject(self, row: Row, scope: str = "excerpt", note: str = "") -> None:
        """Record that the row's source is heard after all: in this "excerpt", "run" or "track".

        The verdict is on a span of the track's content, so it holds through new thresholds, new
        detectors and renamed files. Every excerpt of that source that overlaps it is left out.
        """
        if scope not in ("excerpt", "run", "track"):
            raise UsageError(f"The scope is excerpt, run or track, not {scope!r}.")
        if scope == "run":
            runs = self.runs(rejected=True, run_id=row["run_id"])
            if runs.empty:
                raise UsageError(f"The run {row['run_id']} is not in the catalog: read it again.")
            row = runs.iloc[0]
        span = (row["start_s"], row["start_s"] + row["duration_s"])
        start_s, end_s = (0.0, math.inf) if scope == "track" else span
        add_verdict(self._workspace, row["track_id"], row["source"], start_s, end_s, note)

    def summary(self) -> pd.DataFrame:
        """For each source and collection: tracks, runs, excerpts and distinct hours."""
        keys = ["source", "collection"]
        runs = self._read("runs", {}, [*keys, "track_id", "duration_s"]).groupby(keys)
        counts = (
            self._dataset("excerpts").to_table(keys).group_by(keys).aggregate([([], "count_all")])
        )
        summary = runs.agg(tracks=("track_id", "nunique"), runs=("track_id", "size"))
        summary["excerpts"] = counts.to_pandas().set_index(keys)["count_all"]
        summary["hours"] = runs["duration_s"].sum() / 3600
        return summary.reset_index()

    def _dataset(self, table: str) -> ds.Dataset:
        folder = self._workspace.catalog / table
        paths = [str(path) for path in part_paths(folder)]
        if table != "excerpts":
            return ds.dataset(paths)
        return ds.dataset(paths, EXCERPTS, partitioning="hive", partition_base_dir=str(folder))

    def _read(
        self, table: str, filters: Mapping[str, Any], columns: list[str] | None = None
    ) -> pd.DataFrame:
        dataset, condition = self._dataset(table), ds.scalar(True)
        for name, wanted in filters.items():
            if name not in (names := dataset.schema.names):
                raise UsageError(f"{table} has no column {name!r}.{did_you_mean(name, names)}")
            condition &= _condition(ds.field(name), wanted)
        try:
            return dataset.to_table(columns, filter=condition).to_pandas()
        except (pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
            raise UsageError(f"A filter's value does not suit its column: {filters}.") from error


def _condition(column: ds.Expression, wanted: Any) -> ds.Expression:
    if wanted is None:
        return column.is_null()
    if isinstance(wanted, slice):
        low = ds.scalar(True) if wanted.start is None else column >= wanted.start
        return low if wanted.stop is None else low & (column <= wanted.stop)
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        return column.isin(values) if (values := list(wanted)) else ds.scalar(False)
    return column == wanted
