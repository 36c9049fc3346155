"""Choose the excerpts that a run trains on."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from datasets_catalog.catalog import Catalog, read_saved_excerpts
from datasets_catalog.errors import DataError, UsageError, did_you_mean
from datasets_catalog.files import digest
from datasets_catalog.tables import EXCERPTS, write_table
from datasets_catalog.units import to_samples
from datasets_catalog.verdicts import drop_rejected
from datasets_catalog.workspace import Workspace
from separator.settings import RemixSettings


def choose_excerpts(catalog: Catalog, settings: RemixSettings) -> pd.DataFrame:
    """The catalog's rows or the user's, less the rejected ones, in a fixed order."""
    if settings.excerpts:
        rows = drop_rejected(_read_users(Path(settings.excerpts), catalog), catalog.verdicts())
    else:
        with Workspace(catalog.root).publishing():
            rows = catalog.excerpts()
        if rows["detector_id"].nunique() > 1:
            raise DataError(
                "A killed extraction has left the excerpts of two detectors: run `tacet extract`."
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


def _read_users(path: Path, catalog: Catalog) -> pd.DataFrame:
    rows = read_saved_excerpts(path)
    for audio_path in rows["audio_path"].unique():
        if not (catalog.root / audio_path).exists():
            raise DataError(
                f"{path} refers to {audio_path}, which {catalog.root} does not hold: "
                "filter that workspace's catalog again."
            )
    return rows[EXCERPTS.names].astype({"source": str})


def excerpts_id(rows: pd.DataFrame) -> str:
    """Changes with what is heard, and not when a file is moved or a threshold changes nothing."""
    heard = rows[["excerpt_id", "collection"]].astype(object)
    return digest(int(pd.util.hash_pandas_object(heard, index=False).sum()))


def write_snapshot(path: Path, rows: pd.DataFrame) -> None:
    write_table(path, pa.Table.from_pandas(rows, EXCERPTS, preserve_index=False))
