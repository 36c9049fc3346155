"""A snapshot: chosen rows and their audio, frozen in a folder that needs nothing else.

The audio files go into WebDataset shards byte for byte, and the table `members` says where each
lies. So other libraries stream the shards, and `Catalog` reads any crop in place.
"""

import io
import json
import os
import re
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from datasets_catalog.audio.container import ByteRange, RangeFile
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import check_new, filling, size_text, write_record, write_text
from datasets_catalog.base.progress import track
from datasets_catalog.catalog.pseudo_stems import MIXTURE, segments_schema, sources_of
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.snapshot_record import (
    CARD_FILE,
    FORMAT_VERSION,
    MEMBERS,
    RECORD_FILE,
    Provenance,
    SnapshotRecord,
    checksum,
    content_id,
)
from datasets_catalog.catalog.tables import EXCERPTS, RUNS, TRACKS, part_path, write_table
from datasets_catalog.catalog.tracks import OK
from datasets_catalog.export.rows import usable_excerpts
from datasets_catalog.held_out.gate import passing_rows
from datasets_catalog.held_out.sounds import write_snapshot_sounds

SHARD_BYTES = 300_000_000
_READING = """\
## Reading it

With tacet, `tacet verify FOLDER` checks it and `tacet train WORKSPACE --data FOLDER` trains on it.
`tacet_demucs.Catalog(FOLDER)` and `tacet_demucs.RemixDataset(FOLDER)` read it from Python.

Without tacet, `pandas.read_parquet("catalog/NAME")` reads each table, and the files in `shards/`
are WebDataset tars:

- A sample of `excerpts-*.tar` is a stretch of a track (`flac`), and the excerpts in it (`json`).
  An excerpt starts at the sample `audio_start`. Divide by `audio_gain` for the original level.
- A sample of `stems-*.tar` is a track's original file (`mixture.audio`), a file for each source
  but one, and the chosen segments (`json`, whose `mixture` names the original's format). Divide the
  sources by `gain` in `segments.json`, if it has one. The source with no file is the mixture, at
  44.1 kHz, less the others. `index.json` is only for tacet.

`snapshot.json` has the settings, and each file's SHA-256.

## Rights

The audio comes from a private collection, and stays under the terms of its owners.
"""

_Tables = dict[str, pd.DataFrame]
_Sample = tuple[str, dict[str, Any], dict[str, tuple[str, ByteRange]]]
"""A WebDataset sample: its key, its JSON, and by field each file's workspace path and bytes."""


def write_snapshot(
    catalog: Catalog,
    folder: Path,
    excerpts: pd.DataFrame | None = None,
    segments: pd.DataFrame | None = None,
    provenance: Provenance | None = None,
) -> SnapshotRecord:
    """Fill a new folder with these rows and their audio, or with neither given with all rows."""
    check_new(folder)
    with catalog.frozen():
        tables = _chosen_tables(catalog, excerpts, segments)
    rows = pd.concat(tables[name] for name in ("excerpts", "segments") if name in tables)
    rows = passing_rows(catalog, rows)
    tables = _narrowed(tables, rows["track_id"])
    kinds = {
        "excerpts": [*_excerpt_samples(catalog, tables)],
        "stems": [*_stem_samples(catalog, tables)],
    }
    parts = (part for some in kinds.values() for *_, own in some for _, part in own.values())
    n_bytes = sum((part.stop or part.path.stat().st_size) - part.start for part in parts)
    with filling(folder, n_bytes, RECORD_FILE, "choose fewer rows") as aside:
        members = [row for kind in kinds for row in _write_shards(aside, kind, kinds[kind])]
        _write_tables(aside / "catalog", tables, members)
        write_snapshot_sounds(aside, catalog, rows)
        paths = sorted(path for path in aside.rglob("*") if path.is_file())
        files = {path.relative_to(aside).as_posix(): checksum(path) for path in paths}
        made = provenance or catalog.snapshot or Provenance()
        fields: dict[str, Any] = vars(made) | {"id": content_id(files), "files": files}
        record = SnapshotRecord(**fields)
        write_text(aside / CARD_FILE, "\n".join(_card_lines(record, tables)))
        write_record(aside / RECORD_FILE, {"id": record.id} | vars(record), FORMAT_VERSION)
    return record


def _chosen_tables(
    catalog: Catalog, excerpts: pd.DataFrame | None, segments: pd.DataFrame | None
) -> _Tables:
    """Gather a snapshot's tables, in a fixed order: the usable rows, their runs and tracks."""
    if excerpts is None and segments is None:
        excerpts = catalog.excerpts() if catalog.has("excerpts") else None
        segments = catalog.segments() if catalog.has("segments") else None
    tables = {}
    if excerpts is not None and len(rows := usable_excerpts(catalog, excerpts)):
        tables["excerpts"] = rows.reindex(columns=EXCERPTS.names).sort_values("excerpt_id")
        runs = catalog.runs(rejected=True, run_id=rows["run_id"].unique())
        tables["runs"] = runs[RUNS.names].sort_values("run_id")
    if segments is not None and len(segments):
        tables["segments"] = catalog.current_segments(segments).sort_values(["track_id", "start_s"])
    if not tables:
        raise DataError("No excerpt and no segment is chosen: widen the choice.")
    tracks = pd.concat(rows[["track_id", "collection", "path"]] for rows in tables.values())
    tracks = tracks.drop_duplicates("track_id").assign(status=OK)
    if catalog.has("tracks"):
        found = catalog.tracks(track_id=tracks["track_id"], status=OK)
        tracks = pd.concat([found, tracks[~tracks["track_id"].isin(found["track_id"])]])
    # A copy of the collection has other times, and must give the same id.
    tracks = tracks.drop(columns=["mtime_ns", "etag"], errors="ignore")
    return tables | {"tracks": tracks.sort_values("track_id")}


def _narrowed(tables: _Tables, track_ids: pd.Series) -> _Tables:
    """Keep only these tracks' rows, and make each path relative to its collection's folder."""
    if track_ids.empty:
        raise DataError("Every chosen track is a test or validation song: widen the choice.")
    tables = {name: rows[rows["track_id"].isin(track_ids)] for name, rows in tables.items()}
    paths: dict[str, str] = {}
    for _, own in tables["tracks"].groupby("collection"):
        n_shared = os.path.commonprefix(own["path"].tolist()).rfind("/") + 1  # noqa: RUF071 (URLs)
        paths |= dict(zip(own["track_id"], own["path"].str[n_shared:], strict=True))
    return {
        k: rows.assign(path=rows["track_id"].map(paths)) for k, rows in tables.items() if len(rows)
    }


def _excerpt_samples(catalog: Catalog, tables: _Tables) -> Iterator[_Sample]:
    """Yield a sample for each mined file. Its excerpts overlap, so they are listed and not cut."""
    if (rows := tables.get("excerpts")) is None:
        return
    listed = rows[["excerpt_id", "source", "audio_start", "duration_s"]].to_dict("records")
    shared = rows[["track_id", "audio_gain"]]
    for path, places in sorted(rows.groupby("audio_path").indices.items()):
        described = shared.iloc[places[0]].to_dict() | {"excerpts": [listed[i] for i in places]}
        yield Path(path).stem, described, {"flac": (path, catalog.stored_audio(path))}


def _stem_samples(catalog: Catalog, tables: _Tables) -> Iterator[_Sample]:
    """Yield a sample for each track. All have the same fields, as Hugging Face's reader needs."""
    for path, rows in tables["segments"].groupby("stems_path") if "segments" in tables else ():
        _ = catalog.stored_stems(path).index  # a folder that lacks one gets one
        files = {name: (f"{path}/{name}", p) for name, p in catalog.stored_files(path).items()}
        mixture = next(name for name in files if Path(name).stem == MIXTURE)
        files[f"{MIXTURE}.audio"] = files.pop(mixture)
        key, spans = rows["track_id"].iloc[0], rows[["start_s", "duration_s", "confidence"]]
        described = {"track_id": key, "sources": catalog.stem_sources, "mixture": mixture}
        yield key, described | {"segments": spans.to_dict("records")}, files


def _write_shards(folder: Path, kind: str, samples: list[_Sample]) -> Iterator[dict[str, Any]]:
    """Write samples into the tar shards `KIND-00000.tar` and on, and yield rows of `members`."""
    (folder / "shards").mkdir(exist_ok=True)
    tar, n_shards, name = None, 0, ""
    with ExitStack() as opened:
        for key, described, files in track(samples, f"Exporting {kind}"):
            if tar is None or tar.offset >= SHARD_BYTES:
                opened.close()
                name, n_shards = f"shards/{kind}-{n_shards:05d}.tar", n_shards + 1
                tar = opened.enter_context(tarfile.open(folder / name, "w"))
            text = json.dumps(described).encode()
            _add(tar, f"{key}.json", io.BytesIO(text), len(text))
            for field, (path, part) in files.items():
                with io.BufferedReader(raw := RangeFile(part)) as file:
                    offset = _add(tar, f"{key}.{field}", file, raw.size)
                yield {"path": path, "shard": name, "offset": offset, "size": raw.size}


def _add(tar: tarfile.TarFile, name: str, file: io.BufferedIOBase, size: int) -> int:
    """Add a file and give its offset. It has no time or owner, so equal rows give equal bytes."""
    member = tarfile.TarInfo(name)
    member.size = size
    tar.addfile(member, file)
    return tar.offset - size - -size % tarfile.BLOCKSIZE


def _write_tables(folder: Path, tables: _Tables, members: list[dict[str, Any]]) -> None:
    """Write the tables as a catalog has them, with no metadata that would change their bytes."""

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


def _card_lines(record: SnapshotRecord, tables: _Tables) -> Iterator[str]:
    """Yield the lines of a snapshot's README: what it holds, how that was made, how to read it."""
    size = size_text(sum(file["bytes"] for file in record.files.values()))
    yield f"# Snapshot {record.id}\n\nA frozen data set for music source separation, made by tacet"
    yield f"from {len(tables['tracks']):,} track(s). It takes {size}."
    if "excerpts" in tables:
        yield "\n## Excerpts\n\nIn each, one source is taken to be silent."
        yield f"Mined by: {_plain(record.miner.get('name', 'a miner'))}.\n"
        yield "| Without | Excerpts | Tracks | Purity, with its 95% interval |\n|---|---|---|---|"
        for source, own in tables["excerpts"].groupby("source"):
            purities = record.purity.get(source, [])
            told = ("{purity:.2f} ({low:.2f} to {high:.2f}), {from}".format(**p) for p in purities)
            cells = source, f"{len(own):,}", f"{own['track_id'].nunique():,}", "; ".join(told)
            yield f"| {' | '.join(_plain(cell or 'not measured') for cell in cells)} |"
    if (rows := tables.get("segments")) is not None:
        yield (
            f"\n## Pseudo-stems\n\n{len(rows):,} segments, {rows['duration_s'].sum() / 3600:.2f} "
            f"hours in all, are model-labelled by {_plain(record.teacher.get('name', 'a teacher'))}"
            f" as {_plain(', '.join(sources_of(list(rows))))}. They are estimates, and not true "
            f"stems. Their mean confidence is {rows['confidence'].mean():.2f}."
        )
    yield f"\n{_READING}"


def _plain(text: object) -> str:
    """Escape a user's text, so that it cannot become Markdown or HTML."""
    return re.sub(r"[\\`*\[\]<>|&]", r"\\\g<0>", " ".join(str(text).split()))
