"""The `activity` table: what the miner made of each track, over time."""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from datasets_catalog.audio.volume import Series, level_db, window_power
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.tables import fingerprint_of, part_numbers, part_path, read_file

_SERIES = pa.list_(pa.float32())
_HEAD = {
    "track_id": pa.string(),
    "detector_id": pa.string(),
    "held_out_id": pa.string(),
    "overlaps": pa.string(),
    "n_samples": pa.int64(),
    "hop_s": pa.float64(),
}
_PROBABILITY = "p_"


@dataclass(frozen=True)
class Activity:
    """A row of `activity`: one track's level and curves, with a value for each hop."""

    track_id: str
    detector_id: str
    held_out_id: str
    """Names the set of test and validation songs that the track was compared with."""
    overlaps: str | None
    """The one of those that it holds, if any. It then has no probabilities."""
    n_samples: int
    """The track's length at 44.1 kHz."""
    hop_s: float
    level_db: NDArray[np.float32]
    peak: NDArray[np.float32]
    """The largest sample where it passes full scale, and else 1."""
    probabilities: Mapping[str, NDArray[np.float32]]
    """By source: the probability that it is silent."""

    def to_table(self) -> pa.Table:
        """Return it as a table of one row."""
        series = {"level_db": self.level_db, "peak": self.peak}
        series |= {_PROBABILITY + source: p for source, p in self.probabilities.items()}
        columns = {name: [value] for name, value in (vars(self) | series).items()}
        return pa.table(columns, schema=activity_schema(list(self.probabilities)))


def window_level_db(hop_level_db: Series) -> Series:
    """Turn a track's level at each hop into that of the window around it, as the curves have it."""
    return level_db(window_power(10 ** (hop_level_db.astype(float) / 10)))


def activity_schema(sources: Iterable[str]) -> pa.Schema:
    """Return the table's columns for a miner that knows these sources."""
    series = ("level_db", "peak", *(_PROBABILITY + source for source in sources))
    return pa.schema({**_HEAD, **dict.fromkeys(series, _SERIES)})


def read_part(path: Path, wanted: Set[str]) -> Iterator[Activity]:
    """Yield the rows of one file whose `track_id` is wanted, without holding it in memory."""
    with pq.ParquetFile(path) as file:
        for group in range(file.num_row_groups):
            heads = file.read_row_group(group, list(_HEAD), use_threads=False).to_pylist()
            if wanted.isdisjoint(head["track_id"] for head in heads):
                continue
            names = [name for name in file.schema_arrow.names if name not in _HEAD]
            rows = file.read_row_group(group, names, use_threads=False)
            for index, head in enumerate(heads):
                if head["track_id"] in wanted:
                    series = {name: rows[name][index].values.to_numpy() for name in names}
                    measures = {name: series.pop(name) for name in ("level_db", "peak")}
                    by_source = {name.removeprefix(_PROBABILITY): p for name, p in series.items()}
                    yield Activity(**head, **measures, probabilities=by_source)


def known_sources(folder: Path) -> list[str]:
    """List the sources that have curves in the table, whether they are mined or not."""
    names = pq.read_schema(path).names if (path := part_path(folder)).exists() else []
    return [name.removeprefix(_PROBABILITY) for name in names if name.startswith(_PROBABILITY)]


def ids_by_part(workspace: Workspace, basis: str | None = None) -> list[list[str]]:
    """List each file's track ids. A file that is lost, or is of another `basis`, has none."""
    numbers = range(1 + max(part_numbers(workspace.catalog), default=0))
    paths = (part_path(workspace.catalog / "activity", number) for number in numbers)
    return [
        read_file(path, ["track_id"])[0].to_pylist()
        if path.exists() and basis in (None, fingerprint_of(path))
        else []
        for path in paths
    ]
