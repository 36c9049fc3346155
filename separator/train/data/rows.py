"""Choose the excerpts or the segments that a run trains on."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from datasets_catalog.base.errors import DataError, UsageError, did_you_mean
from datasets_catalog.base.files import digest
from datasets_catalog.base.units import to_samples
from datasets_catalog.catalog.reader import Catalog, read_saved_rows
from datasets_catalog.catalog.tables import EXCERPTS, write_table
from separator.settings import RemixSettings


def choose_excerpts(catalog: Catalog, settings: RemixSettings) -> pd.DataFrame:
    """Read the catalog's excerpts or the user's, less the rejected ones, in a fixed order."""
    if settings.excerpts:
        rows = catalog.current_excerpts(read_saved_rows(Path(settings.excerpts), "excerpts"))
    else:
        with catalog.frozen():
            rows = catalog.excerpts()
        if rows["detector_id"].nunique() > 1:
            raise DataError(
                "A killed extraction has left the excerpts of two miners: run `tacet extract`."
            )
    if settings.collections:
        known = catalog.tracks()["collection"].unique()
        for name in settings.collections.keys() - set(known):
            raise UsageError(
                f"separator.remix.collections names {name!r}, and the catalog has "
                f"{', '.join(known)}.{did_you_mean(name, known)}"
            )
        rows = rows[rows["collection"].map(settings.collections).astype(float) > 0]
    shortest_s = rows["duration_s"].min()
    if len(rows) and to_samples(shortest_s) < to_samples(settings.excerpt_s):
        raise UsageError(
            f"separator.remix.excerpt_s is {settings.excerpt_s:g}, and there are excerpts of "
            f"{shortest_s:g} s: lower it, or raise extraction.excerpt_s and extract again."
        )
    return rows.sort_values("excerpt_id", ignore_index=True)


def choose_segments(catalog: Catalog, saved: Path | None, hours: float = 0) -> pd.DataFrame:
    """Read the catalog's segments, or those in the user's file `saved`, in a fixed order.

    `hours`, unless it is 0, keeps a sample of the tracks that lasts about that long.
    """
    rows = (
        catalog.current_segments(read_saved_rows(saved, "segments"))
        if saved
        else catalog.segments()
    )
    if hours:  # ids are digests, so the first tracks are a random sample
        ends = (rows["start_s"] + rows["duration_s"]).groupby(rows["track_id"]).max()
        rows = rows[rows["track_id"].isin(ends.index[ends.cumsum() - ends < 3600 * hours])]
    return rows.sort_values(["track_id", "start_s"], ignore_index=True)


def rows_id(rows: pd.DataFrame) -> str:
    """Digest excerpts by their ids and collections, or segments by their ids and stem folders."""
    if "excerpt_id" not in rows:
        return digest(rows[["segment_id", "stems_path"]].to_numpy().tolist())
    heard = rows[["excerpt_id", "collection"]].astype(object)
    return digest(int(pd.util.hash_pandas_object(heard, index=False).sum()))


def save_rows(path: Path, rows: pd.DataFrame) -> None:
    """Write the rows that a run trains on as Parquet, with every column, a user's own too."""
    table = pa.Table.from_pandas(rows, preserve_index=False).replace_schema_metadata()
    known = (EXCERPTS.field(f.name) if f.name in EXCERPTS.names else f for f in table.schema)
    write_table(path, table.cast(pa.schema(known)))
