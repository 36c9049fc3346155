"""A snapshot's records: its origin, each file's checksum, and where audio lies in its shards."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from datasets_catalog.audio.container import ByteRange
from datasets_catalog.audio.listing import is_system_name
from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.files import read_record
from datasets_catalog.catalog.tables import read_table

FORMAT_VERSION = 1
RECORD_FILE, CARD_FILE = "snapshot.json", "README.md"
MEMBERS = pa.schema(
    {"path": pa.string(), "shard": pa.string(), "offset": pa.int64(), "size": pa.int64()}
)
"""The table `members`: each file by the path that it had in the workspace, and where it lies."""


@dataclass(frozen=True)
class Provenance:
    """How a snapshot's rows were made. Each part is JSON, and is empty where it does not apply."""

    settings: dict[str, Any] = field(default_factory=dict)
    miner: dict[str, Any] = field(default_factory=dict)
    teacher: dict[str, Any] = field(default_factory=dict)
    purity: dict[str, Any] = field(default_factory=dict)
    """By source: each measurement of the share of excerpts in which that source is silent."""


@dataclass(frozen=True, kw_only=True)
class SnapshotRecord(Provenance):
    """The content of `snapshot.json`: the provenance, the id and the files of a snapshot."""

    id: str
    files: dict[str, dict[str, Any]]
    """The `bytes` and the `sha256` of each table and shard, by its path within the snapshot."""

    def check_tables(self, folder: Path) -> None:
        """Refuse a copy of the snapshot that lacks one of the recorded tables."""
        for name in self.files:
            if name.startswith("catalog/") and not (folder / name).is_file():
                raise FormatError(
                    f"The snapshot {folder} is damaged: it lacks {name}, so copy it again."
                )

    def stray_files(self, folder: Path) -> list[str]:
        """List the files in `folder` that are not the snapshot's, nor a system's such as `._*`."""
        paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
        names = {path.as_posix() for path in paths if not any(map(is_system_name, path.parts))}
        return sorted(names - {*self.files, RECORD_FILE, CARD_FILE})


def is_snapshot(folder: Path) -> bool:
    """Say whether the folder is a snapshot, and not a workspace."""
    return (folder / RECORD_FILE).is_file()


def content_id(files: dict[str, dict[str, Any]]) -> str:
    """Compute a snapshot's id from its files' checksums, so that a copy anywhere has the same."""
    return hashlib.sha256(json.dumps(files, sort_keys=True).encode()).hexdigest()[:16]


def checksum(path: Path) -> dict[str, Any]:
    """Return a file's size and SHA-256, as `SnapshotRecord.files` holds them."""
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    return {"bytes": path.stat().st_size, "sha256": sha256}


def read_snapshot_record(folder: Path) -> SnapshotRecord:
    """Read a snapshot's `snapshot.json`, and refuse one that is damaged or of a newer format."""
    path = folder / RECORD_FILE
    record = read_record(path, FORMAT_VERSION)
    types = {"id": str} | dict.fromkeys(["files", *vars(Provenance())], dict)
    for name, kind in types.items():
        if not isinstance(record.get(name), kind):
            raise FormatError(f"{path} is damaged, as it lacks {name!r}: copy the snapshot again.")
    return SnapshotRecord(**{name: record[name] for name in types})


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
