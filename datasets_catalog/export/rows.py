"""Choose the rows of an export."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from datasets_catalog.base.errors import DataError, UsageError, did_you_mean
from datasets_catalog.catalog.reader import Catalog, read_saved_rows
from datasets_catalog.catalog.verdicts import drop_rejected


@dataclass(frozen=True)
class Choice:
    """The options of `tacet export` that choose rows. `excerpts` and `segments` are saved rows."""

    sources: Sequence[str]
    collections: Sequence[str]
    excerpts: Path | None
    segments: Path | None
    min_confidence: float
    sample: int | None

    def excerpts_of(self, catalog: Catalog) -> pd.DataFrame:
        wanted = {"source": self.sources, "collection": self.collections}
        filters = {name: _spelt(catalog, name, values) for name, values in wanted.items() if values}
        if not self.excerpts:
            return self._sampled(catalog.excerpts(columns=None, rejected=False, **filters))
        rows = drop_rejected(read_saved_rows(self.excerpts, "excerpts"), catalog.verdicts())
        for name, values in filters.items():
            rows = rows[rows[name].isin(values)]
        return self._sampled(rows)

    def segments_of(self, catalog: Catalog) -> pd.DataFrame:
        saved = self.segments
        rows = (
            catalog.current_segments(read_saved_rows(saved, "segments"))
            if saved
            else catalog.segments()
        )
        if self.collections:
            rows = rows[rows["collection"].isin(_spelt(catalog, "collection", self.collections))]
        return self._sampled(rows[rows["confidence"] >= self.min_confidence])

    def _sampled(self, rows: pd.DataFrame) -> pd.DataFrame:
        is_more = self.sample and self.sample < len(rows)
        return rows.sample(self.sample, random_state=0).sort_index() if is_more else rows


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
