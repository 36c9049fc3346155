"""Check the catalog's tables against each other, and against the audio."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import soundfile

from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.base.errors import AudioError, MissingStageError, TacetError
from datasets_catalog.base.files import digest_file, read_record, write_record
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import to_samples
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.pseudo_stems import audio_sizes, whole_record
from datasets_catalog.catalog.queries import MADE_BY
from datasets_catalog.catalog.snapshot_record import (
    RECORD_FILE,
    checksum,
    content_id,
    is_snapshot,
    read_snapshot_record,
)
from datasets_catalog.catalog.tables import (
    RUNS,
    TABLES,
    TRACKS,
    distinct,
    part_paths,
    read_table,
    row_groups,
)
from datasets_catalog.catalog.tracks import OK, tracks_state

_REBUILD = "Delete catalog/runs and catalog/excerpts, then run `tacet extract`."
_EXTRACT = "Run `tacet extract`, which cuts them from the originals again."
_LABEL = "Run `tacet label`, which labels those tracks again."
_DAMAGED_FILE, _FORMAT_VERSION = "damaged.json", 1
_BLOCK_SAMPLES = 1 << 18


@dataclass(frozen=True)
class Finding:
    """A problem that `verify_catalog` found, the items that have it, and how to repair it."""

    problem: str
    items: tuple[str, ...]
    """What has the problem: ids, or paths within the workspace."""
    remedy: str


def verify_catalog(workspace: str | Path, *, decode: bool = True) -> list[Finding]:
    """Find what is wrong with a workspace or a snapshot. Only `decode` reads all audio.

    It mends nothing, but notes a workspace's damaged audio for the next `extract` or `label`.
    """
    opened = Workspace(Path(workspace).expanduser().absolute())
    if is_snapshot(opened.root):
        return [finding for finding in _check_snapshot(opened.root, decode) if finding.items]
    catalog = opened.catalog
    is_mined = any((catalog / table).is_dir() for table in TABLES if table != "tracks")
    tables = list(TABLES) if is_mined else []
    if (catalog / "segments").is_dir():
        tables.append("segments")
    if not tables:
        raise MissingStageError(
            f"{workspace} has no catalog: run `tacet extract` or `tacet label` first."
        )
    with opened.publishing() if os.access(opened.root, os.W_OK) else nullcontext():
        if unreadable := list(_unreadable_tables(opened, tables)):
            return unreadable
        runs = read_table(catalog / "runs", RUNS, ["track_id", "run_id", "audio_path"]).to_pandas()
        findings = list(_check_tables(opened, runs)) if is_mined else []
        segments = pd.read_parquet(catalog / "segments") if "segments" in tables else None
    of_audio = list(_check_audio(opened, set(runs["audio_path"]), decode))
    of_audio += [] if segments is None else _check_stems(opened, segments, decode)
    stamps = {name: _stamp(opened.root / name) for each in of_audio for name in each.items}
    with suppress(OSError, TacetError):  # a reader may have no right to write
        if stamps := {name: stamp for name, stamp in stamps.items() if stamp}:
            write_record(opened.cache / _DAMAGED_FILE, {"stamps": stamps}, _FORMAT_VERSION)
    return [finding for finding in (*findings, *of_audio) if finding.items]


def _stamp(path: Path) -> list[int]:
    """Return the change times of a file or of a folder's files, which show if it is restored."""
    return sorted(each.stat().st_ctime_ns for each in (path, *path.glob("*")) if each.is_file())


def noted_damaged(workspace: Workspace, within: Path) -> list[Path]:
    """List the files and folders in `within` that are still as damaged as `verify` found them."""
    note = workspace.cache / _DAMAGED_FILE
    stamps = read_record(note, _FORMAT_VERSION)["stamps"] if note.exists() else {}
    paths = {workspace.root / name: stamp for name, stamp in stamps.items() if ".." not in name}
    return [path for path in paths if within in path.parents and _stamp(path) == paths[path]]


def _check_snapshot(root: Path, whole: bool) -> Iterator[Finding]:
    """Compare a snapshot's files with its record: their sizes and, if `whole`, their checksums."""
    record, remedy = read_snapshot_record(root), "Copy the snapshot again, or export it again."
    faulty = defaultdict(list)
    for name, expected in track(list(record.files.items()), "Checking files"):
        if not (path := root / name).is_file():
            faulty["Files are missing"].append(name)
        elif path.stat().st_size != expected["bytes"] or (whole and checksum(path) != expected):
            faulty["Files have changed"].append(name)
    if content_id(record.files) != record.id:
        faulty["Files have changed"].append(RECORD_FILE)
    yield from (_finding(problem, names, remedy) for problem, names in faulty.items())
    yield _finding("Files do not belong to the snapshot", record.stray_files(root), "Delete them.")


def _check_stems(workspace: Workspace, segments: pd.DataFrame, decode: bool) -> Iterator[Finding]:
    """Check the folder of pseudo-stems of each track in `segments`."""
    ends = (segments["start_s"] + segments["duration_s"]).groupby(segments["stems_path"]).max()
    faulty = defaultdict(list)
    for name, end_s in track(list(ends.items()), "Checking pseudo-stems"):
        if fault := _stems_fault(workspace.root / name, to_samples(end_s), decode):
            faulty[fault].append(name)
    return (_finding(f"Pseudo-stems {fault}", names, _LABEL) for fault, names in faulty.items())


def _stems_fault(folder: Path, n_samples: int, read_whole: bool) -> str | None:
    """Say what is wrong with a folder of pseudo-stems whose segments end at `n_samples`."""
    if not folder.is_dir():
        return "are missing"
    if not (record := whole_record(folder)):
        return "lack a file, or have one of the wrong size"
    if not read_whole:
        return None
    if record.digests:
        is_sound = all(digest_file(folder / name) == d for name, d in record.digests.items())
    else:  # a decoder passes over a damaged page in silence, but then gives too little
        is_sound = all(_decoded_length(folder / name) >= n_samples for name in audio_sizes(folder))
    return None if is_sound else "are damaged"


def _decoded_length(path: Path) -> int:
    """Count the samples that a file decodes to, which are none if it cannot be read."""
    try:
        with AudioReader(path) as reader:
            return sum(block.shape[-1] for block in reader.standard_blocks())
    except AudioError:
        return 0


def _finding(problem: str, items: Iterable[str], remedy: str = _REBUILD) -> Finding:
    """Make a `Finding` with each item once, in order."""
    return Finding(problem, tuple(sorted(set(items))), remedy)


def _can_be_read(path: Path) -> bool:
    """Say whether every row of a Parquet file can be read."""
    try:
        sum(map(len, row_groups(path)))
    except (pa.ArrowException, OSError):
        return False
    return True


def _unreadable_tables(workspace: Workspace, tables: Iterable[str]) -> Iterator[Finding]:
    """Yield a finding for each of these tables that is missing or damaged."""
    for table in (*tables, "verdicts"):
        command = f"`tacet {MADE_BY.get(table, 'extract')}`"
        folder, name = workspace.catalog / table, f"catalog/{table}"
        paths = sorted(folder.rglob("part-*.parquet"))
        if not paths and table != "verdicts":
            yield _finding("A table is missing", [name], f"Run {command}.")
        elif damaged := [path for path in paths if not _can_be_read(path)]:
            then = "reject those excerpts again" if table == "verdicts" else f"run {command}"
            remedy = f"Restore it from a backup; or delete {name}, then {then}."
            names = (path.relative_to(workspace.root).as_posix() for path in damaged)
            yield _finding("A table is damaged", names, remedy)


def _check_tables(workspace: Workspace, runs: pd.DataFrame) -> Iterator[Finding]:
    """Check that `tracks`, `activity`, `runs` and `excerpts` speak of the same tracks and runs.

    They do not if a file of one was lost, or was copied or restored without the others.
    """
    if not tracks_state(workspace).is_mined:
        problem = "`label` has changed the tracks since they were mined"
        yield _finding(problem, ["catalog/runs"], "Run `tacet extract`.")
        return

    def values(table: str, column: str) -> set[str]:
        """Read the distinct values of one column of a table."""
        return set().union(*(distinct(p, column) for p in part_paths(workspace.catalog / table)))

    tracks = read_table(workspace.catalog / "tracks", TRACKS).to_pandas()
    ids = tracks["track_id"][(tracks["status"] == OK) | (tracks["failed_step"] == "stems")]
    run_ids, of_excerpts = runs["run_id"], values("excerpts", "run_id")
    yield _finding("Tracks are listed as `ok` twice", ids[ids.duplicated()])
    yield _finding("Tracks have no row in `activity`", set(ids) - values("activity", "track_id"))
    yield _finding("Runs are listed twice", run_ids[run_ids.duplicated()])
    yield _finding("Runs belong to no `ok` track", run_ids[~runs["track_id"].isin(ids)])
    yield _finding("Runs have no excerpt", set(run_ids) - of_excerpts)
    yield _finding("Excerpts belong to runs that are not listed", of_excerpts - set(run_ids))


def _check_audio(workspace: Workspace, needed: set[str], decode: bool) -> Iterator[Finding]:
    """Check these files of mined audio, and yield a finding for each kind of fault."""
    faulty = defaultdict(list)
    for name in track(sorted(needed), "Checking audio"):
        if fault := _audio_fault(workspace.root / name, decode):
            faulty[fault].append(name)
    return (_finding(f"Audio {fault}", names, _EXTRACT) for fault, names in faulty.items())


def _audio_fault(path: Path, decode: bool) -> str | None:
    """Say what is wrong with a file of mined audio whose name ends in its number of samples."""
    n_samples = int(path.stem.rpartition("-")[2])
    if not path.is_file():
        return "is missing"
    try:
        with soundfile.SoundFile(os.fsencode(path)) as file:
            if file.frames != n_samples:
                return "has the wrong length"
            while decode and (n_read := len(file.read(_BLOCK_SAMPLES, dtype="int16"))):
                n_samples -= n_read
    except soundfile.LibsndfileError:
        return "is damaged"
    return "is damaged" if decode and n_samples else None
