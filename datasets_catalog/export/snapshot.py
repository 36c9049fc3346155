"""A snapshot: chosen rows and their audio, frozen in a folder that needs nothing else.

The audio files go into WebDataset shards byte for byte, and the table `members` says where each
lies. So other libraries stream the shards, and `Catalog` reads any crop in place.
"""

import io
import json
import tarfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from datasets_catalog.audio.container import ByteRange, RangeFile
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import check_new, filling, write_record
from datasets_catalog.base.progress import Progress
from datasets_catalog.catalog.pseudo_stems import segments_schema, sources_of
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.shards import MEMBERS
from datasets_catalog.catalog.snapshot_record import (
    FORMAT_VERSION,
    RECORD_FILE,
    Provenance,
    SnapshotRecord,
    checksum,
    content_id,
)
from datasets_catalog.catalog.tables import EXCERPTS, RUNS, TRACKS, part_path, write_table
from datasets_catalog.catalog.tracks import OK
from datasets_catalog.export.audio_files import usable_excerpts
from datasets_catalog.export.card import card_text

SHARD_BYTES = 300_000_000
_CHANGED_BY_COPYING = ["mtime_ns", "etag"]
_EXCERPT_FIELDS = ["excerpt_id", "source", "audio_start", "duration_s"]


class _Sample(NamedTuple):
    """In WebDataset's sense: neighbouring files whose names differ only after the first dot."""

    key: str
    files: Mapping[str, tuple[str, ByteRange]]
    """Each file's path in the workspace and its bytes, by what follows the dot in its name."""
    described: Mapping[str, Any]


def export_snapshot(
    catalog: Catalog,
    folder: str | Path,
    *,
    excerpts: pd.DataFrame | None = None,
    segments: pd.DataFrame | None = None,
    provenance: Provenance | None = None,
) -> SnapshotRecord:
    """Freeze these rows, or with neither given all that the catalog has. Rejected rows stay out.

    The folder is new or empty, and gets nothing unless it gets everything.
    """
    check_new(folder := Path(folder).expanduser())
    with catalog.frozen():
        tables = _chosen_tables(catalog, excerpts, segments)
    samples = {
        "excerpts": list(_excerpt_samples(catalog, tables)),
        "stems": list(_stem_samples(catalog, tables)),
    }
    links = (link for some in samples.values() for s in some for _, link in s.files.values())
    with filling(folder, sum(map(_size, links)), RECORD_FILE, "choose fewer rows") as aside:
        with Progress("Exporting", sum(map(len, samples.values()))) as progress:
            members = [m for k, some in samples.items() for m in _shard(aside, k, some, progress)]
        _write_tables(aside / "catalog", tables, members)
        paths = sorted(path for path in aside.rglob("*") if path.is_file())
        files = {path.relative_to(aside).as_posix(): checksum(path) for path in paths}
        provenance = provenance or catalog.snapshot or Provenance()
        made = {part.name: getattr(provenance, part.name) for part in fields(Provenance)}
        record = SnapshotRecord(**made, id=content_id(files), files=files)
        (aside / "README.md").write_text(card_text(record, tables), encoding="utf-8")
        write_record(aside / RECORD_FILE, {"id": record.id} | vars(record), FORMAT_VERSION)
    return record


def _chosen_tables(
    catalog: Catalog, excerpts: pd.DataFrame | None, segments: pd.DataFrame | None
) -> dict[str, pd.DataFrame]:
    if excerpts is None and segments is None:
        excerpts = catalog.excerpts() if catalog.has("excerpts") else None
        segments = catalog.segments() if catalog.has("segments") else None
    tables = {}
    if excerpts is not None and len(rows := usable_excerpts(catalog, excerpts)):
        tables["excerpts"] = rows.reindex(columns=EXCERPTS.names).sort_values("excerpt_id")
        runs = catalog.runs(rejected=True, run_id=rows["run_id"].unique())
        tables["runs"] = runs[RUNS.names].sort_values("run_id")
    if segments is not None and len(segments):
        rows = catalog.current_segments(segments)
        tables["segments"] = rows.sort_values(["track_id", "start_s"])
    if not tables:
        raise DataError("No excerpt and no segment is chosen: widen the choice.")
    known = pd.concat(rows[["track_id", "collection", "path"]] for rows in tables.values())
    known = known.drop_duplicates("track_id")
    tracks = known.assign(status=OK)
    if catalog.has("tracks"):
        found = catalog.tracks(track_id=known["track_id"], status=OK)
        tracks = pd.concat([found, tracks[~tracks["track_id"].isin(found["track_id"])]])
    tracks = tracks.drop(columns=_CHANGED_BY_COPYING, errors="ignore")
    tables["tracks"] = tracks.sort_values("track_id")
    paths = _relative_paths(tables["tracks"])
    return {name: rows.assign(path=rows["track_id"].map(paths)) for name, rows in tables.items()}


def _relative_paths(tracks: pd.DataFrame) -> dict[str, str]:
    """By id: each track's path below the folder that its collection's tracks have in common."""
    paths: dict[str, str] = {}
    for _, rows in tracks.groupby("collection"):
        first, last = rows["path"].min(), rows["path"].max()
        shared = first.rfind("/") + 1
        while not last.startswith(first[:shared]):
            shared = first.rfind("/", 0, shared - 1) + 1
        paths |= dict(zip(rows["track_id"], rows["path"].str[shared:], strict=True))
    return paths


def _excerpt_samples(catalog: Catalog, tables: Mapping[str, pd.DataFrame]) -> Iterator[_Sample]:
    """One sample for each audio file. Its excerpts overlap, so they are listed and not cut."""
    if (rows := tables.get("excerpts")) is None:
        return
    listed, shared = rows[_EXCERPT_FIELDS].to_dict("records"), rows[["track_id", "audio_gain"]]
    for path, places in sorted(rows.groupby("audio_path").indices.items()):
        described = shared.iloc[places[0]].to_dict() | {"excerpts": [listed[i] for i in places]}
        key, _, extension = path.rpartition("/")[2].partition(".")
        yield _Sample(key, {extension: (path, catalog.stored_audio(path))}, described)


def _stem_samples(catalog: Catalog, tables: Mapping[str, pd.DataFrame]) -> Iterator[_Sample]:
    for path, rows in tables["segments"].groupby("stems_path") if "segments" in tables else ():
        _ = catalog.stored_stems(path).index  # a folder of an earlier release gets one
        files = {
            name: (f"{path}/{name}", link) for name, link in catalog.stored_files(path).items()
        }
        key, spans = rows["track_id"].iloc[0], rows[["start_s", "duration_s", "confidence"]]
        described = {"track_id": key, "sources": catalog.stem_sources}
        yield _Sample(key, files, described | {"segments": spans.to_dict("records")})


def _size(link: ByteRange) -> int:
    return (link.stop or link.path.stat().st_size) - link.start


def _shard(
    folder: Path, kind: str, samples: Iterable[_Sample], progress: Progress
) -> Iterator[dict[str, Any]]:
    """Write the shards of one kind, and yield the rows of `members`."""
    (folder / "shards").mkdir(exist_ok=True)
    tar, n_shards, name = None, 0, ""
    with ExitStack() as opened:
        for sample in samples:
            if tar is None or tar.offset >= SHARD_BYTES:
                opened.close()
                name, n_shards = f"shards/{kind}-{n_shards:05d}.tar", n_shards + 1
                tar = opened.enter_context(tarfile.open(folder / name, "w"))
            text = json.dumps(sample.described).encode()
            _add(tar, f"{sample.key}.json", io.BytesIO(text), len(text))
            for ending, (path, link) in sample.files.items():
                with io.BufferedReader(RangeFile(link)) as file:
                    offset = _add(tar, f"{sample.key}.{ending}", file, size := _size(link))
                yield {"path": path, "shard": name, "offset": offset, "size": size}
            progress.advance()


def _add(tar: tarfile.TarFile, name: str, file: io.BufferedIOBase, size: int) -> int:
    """Add a file and give its offset. It has no time or owner, so equal rows give equal bytes."""
    member = tarfile.TarInfo(name)
    member.size = size
    tar.addfile(member, file)
    return tar.offset - size - -size % tarfile.BLOCKSIZE


def _write_tables(
    folder: Path, tables: Mapping[str, pd.DataFrame], members: list[dict[str, Any]]
) -> None:
    def write(place: str, rows: pd.DataFrame, schema: pa.Schema) -> None:
        table = pa.Table.from_pandas(rows.reindex(columns=schema.names).astype(object), schema)
        write_table(part_path(folder / place), table.replace_schema_metadata())

    write_table(part_path(folder / "members"), pa.Table.from_pylist(members, MEMBERS))
    more = tables["tracks"].drop(columns=TRACKS.names, errors="ignore")
    own = pa.Schema.from_pandas(more, preserve_index=False)
    write("tracks", tables["tracks"], pa.schema([*TRACKS, *own]))
    if "segments" in tables:
        rows = tables["segments"]
        write("segments", rows, segments_schema(sources_of(list(rows))))
    if "excerpts" in tables:
        write("runs", tables["runs"], RUNS)
        for source, rows in tables["excerpts"].groupby("source"):
            write(f"excerpts/source={source}", rows, EXCERPTS.remove(0))
