"""Offer rows of the catalog as a torch `Dataset`, for a trainer of your own."""

from typing import TypedDict

import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from datasets_catalog.base.errors import UsageError
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.verdicts import SPAN, drop_rejected
from datasets_catalog.held_out.gate import passing_rows

_COLUMNS = [*SPAN, "audio_path", "audio_start", "audio_gain", "excerpt_id"]


class Excerpt(TypedDict):
    """One item of an `ExcerptDataset`."""

    audio: Tensor
    """(channels, samples) at 44.1 kHz."""
    source: str
    """The source that is silent in it."""
    excerpt_id: str


class ExcerptDataset(Dataset[Excerpt]):
    """The audio of `rows` of `catalog.excerpts()`, or of all of them.

    Rejected excerpts are left out, and so are the workspace's test and validation songs.

    >>> DataLoader(ExcerptDataset(catalog, catalog.excerpts(source="bass")), batch_size=16)
    """

    def __init__(self, catalog: Catalog, rows: pd.DataFrame | None = None) -> None:
        """Keep the rows that are neither rejected nor from a test or validation song."""
        if rows is None:
            rows = catalog.excerpts(columns=[*_COLUMNS, "path"])
        if absent := [name for name in _COLUMNS if name not in rows]:
            raise UsageError(f"The rows lack the column {absent[0]}: give rows of the excerpts.")
        self._catalog = catalog
        self._rows = drop_rejected(passing_rows(catalog, rows)[_COLUMNS], catalog.verdicts())

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Excerpt:
        """Read an excerpt's (channels, samples), with its silent source and its id."""
        row = self._rows.iloc[int(index)]
        audio = torch.from_numpy(self._catalog.audio(row))
        return {"audio": audio, "source": row["source"], "excerpt_id": row["excerpt_id"]}
