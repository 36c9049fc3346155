"""Where a snapshot's stored files lie within its tar shards, so that they are read in place."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from datasets_catalog.audio.container import ByteRange
from datasets_catalog.catalog.tables import read_table

MEMBERS = pa.schema(
    {"path": pa.string(), "shard": pa.string(), "offset": pa.int64(), "size": pa.int64()}
)
"""The table `members`: each file by the path that it had in the workspace, and where it lies."""


class ShardIndex:
    """Finds a snapshot's stored files in its shards, by the paths that they had in the workspace.

    It holds arrays and no dictionary, so that forked workers share one copy of a million paths.
    """

    def __init__(self, root: Path) -> None:
        rows = read_table(root / "catalog" / "members", MEMBERS).sort_by("path")
        shards = rows["shard"].combine_chunks().dictionary_encode()
        self._paths = np.array([path.encode() for path in rows["path"].to_pylist()], np.bytes_)
        self._shards = [root / name for name in shards.dictionary.to_pylist()]
        columns = (shards.indices, rows["offset"], rows["size"])
        self._places = np.stack([column.to_numpy() for column in columns], axis=1)

    def file(self, path: str) -> ByteRange | None:
        """Find a file, or return None if the snapshot does not hold it."""
        index = int(np.searchsorted(self._paths, key := path.encode()))
        is_here = index < len(self._paths) and self._paths[index] == key
        return self._byte_range(index) if is_here else None

    def folder(self, path: str) -> dict[str, ByteRange]:
        """Find the files of a folder, by name."""
        # "0" is the character after "/".
        start, stop = np.searchsorted(self._paths, [f"{path}{end}".encode() for end in "/0"])
        return {
            self._paths[i].decode()[len(path) + 1 :]: self._byte_range(i)
            for i in range(start, stop)
        }

    def _byte_range(self, index: int) -> ByteRange:
        """Locate the file at this place in the sorted paths."""
        shard, offset, size = self._places[index].tolist()
        return ByteRange(self._shards[shard], start=offset, stop=offset + size)
