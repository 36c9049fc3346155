"""Choose the rows of an export."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from datasets_catalog.base.errors import DataError, UsageError, did_you_mean
from datasets_catalog.catalog.reader import Catalog, read_saved_rows
from datasets_catalog.catalog.verdicts import drop_rejected


def choose_rows(
    catalog: Catalog,
    table: Literal["excerpts", "segments"],
    saved: Path | None,
    wanted: Mapping[str, Sequence[str] | None],
    sample: int | None,
    min_confidence: float = 0,
) -> pd.DataFrame:
    """Read a table's rows, or those `saved` as Parquet, and keep a random `sample` at most.

    `wanted` gives, by column, the values that a row may have, in any letter case.
    """
    filters = {name: _spelt(catalog, name, values) for name, values in wanted.items() if values}
    if not saved:
        rows = getattr(catalog, table)(**filters)
    elif table == "excerpts":
        rows = drop_rejected(read_saved_rows(saved, table), catalog.verdicts())
    else:
        rows = catalog.current_segments(read_saved_rows(saved, table))
    for name, values in filters.items():
        rows = rows[rows[name].isin(values)]
    if min_confidence:
        rows = rows[rows["confidence"] >= min_confidence]
    is_more = sample and sample < len(rows)
    return rows.sample(sample, random_state=0).sort_index() if is_more else rows


def _spelt(catalog: Catalog, column: str, names: Sequence[str]) -> list[str]:
    """Spell typed values of a column as the catalog does, and refuse one that no row has."""
    known = set[str]()
    if catalog.has("runs"):
        known |= set(catalog.runs(columns=[column], rejected=True)[column])
    if column == "collection" and catalog.has("segments"):
        known |= set(catalog.segments(columns=[column])[column])
    spellings = {name.casefold(): name for name in known}
    if unknown := [name for name in names if name.casefold() not in spellings]:
        raise UsageError(
            f"No row has the {column} {unknown[0]!r}: the catalog has "
            f"{', '.join(sorted(known)) or 'none'}.{did_you_mean(unknown[0], sorted(known))}"
        )
    return [name if name in known else spellings[name.casefold()] for name in names]


def usable_excerpts(catalog: Catalog, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep each excerpt once, unless it is rejected, and refuse ids that are unsafe as names."""
    rows = catalog.current_excerpts(rows).astype({"excerpt_id": str}).drop_duplicates("excerpt_id")
    if (rows["source"] + rows["excerpt_id"]).str.contains(r"[/\\]").any():
        raise DataError("A source or an excerpt_id holds a slash: keep the catalog's own.")
    return rows
