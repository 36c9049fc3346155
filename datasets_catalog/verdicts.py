"""Spans in which a listener has heard the source that the detector took for silent.

Extraction never writes this table, so a verdict outlives every run.
"""

import pandas as pd
import pyarrow as pa

from datasets_catalog.tables import VERDICTS, part_path, read_table, write_table
from datasets_catalog.units import Seconds
from datasets_catalog.workspace import Workspace

_TOUCH_S = 1e-6  # spans that only touch do not overlap, however their ends were rounded


def read_verdicts(workspace: Workspace) -> pd.DataFrame:
    return read_table(workspace.catalog / "verdicts", VERDICTS).to_pandas()


def add_verdict(
    workspace: Workspace, track_id: str, source: str, start_s: Seconds, end_s: Seconds, note: str
) -> None:
    folder = workspace.catalog / "verdicts"
    row = dict(zip(VERDICTS.names, (track_id, source, start_s, end_s, note), strict=True))
    with workspace.writing("verdicts", wait=True):
        rows = [read_table(folder, VERDICTS), pa.Table.from_pylist([row], VERDICTS)]
        write_table(part_path(folder), pa.concat_tables(rows))


def drop_rejected(rows: pd.DataFrame, verdicts: pd.DataFrame, wholly: bool = False) -> pd.DataFrame:
    """The rows that overlap no verdict on their source; with `wholly`, that lie within none."""
    rows = rows.reset_index(drop=True)
    keys = ["track_id", "source"]
    near = rows.loc[rows["track_id"].isin(verdicts["track_id"]), [*keys, "start_s", "duration_s"]]
    if near.empty:
        return rows
    pairs = near.astype({"source": str}).reset_index().merge(verdicts, on=keys, suffixes=("", "_v"))
    start_s, end_s = pairs["start_s"], pairs["start_s"] + pairs["duration_s"]
    if wholly:
        hit = (start_s >= pairs["start_s_v"] - _TOUCH_S) & (end_s <= pairs["end_s"] + _TOUCH_S)
    else:
        hit = (start_s < pairs["end_s"] - _TOUCH_S) & (end_s > pairs["start_s_v"] + _TOUCH_S)
    return rows.drop(pairs.loc[hit, "index"]).reset_index(drop=True)
