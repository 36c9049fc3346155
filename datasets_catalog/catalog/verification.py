"""Check the catalog's tables against each other, and against the audio."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa
import soundfile

from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.base.errors import AudioError, MissingStageError, TacetError
from datasets_catalog.base.files import digest_file, read_record, write_record
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, to_samples
from datasets_catalog.base.workspace import EXCERPTS_FILE, Workspace
from datasets_catalog.catalog.activity import ids_by_part
from datasets_catalog.catalog.mined_audio import stretch_span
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
    read_file,
    read_table,
    row_groups,
)
from datasets_catalog.catalog.tracks import OK, tracks_state

_REBUILD = "Delete catalog/runs and catalog/excerpts, then run `tacet extract`."
_EXTRACT = "Run `tacet extract`, which cuts them from the originals again."
_LABEL = "Run `tacet label`, which labels those tracks again."
_DAMAGED_FILE, _FORMAT_VERSION = "damaged.json", 1
_BLOCK_SAMPLES = 1 << 18
_SHARED = ["track_id", "audio_path", "audio_gain"]
"""The columns in which an excerpt equals its run."""
_PLACE = [*_SHARED, "start_s", "duration_s", "audio_start"]
_HALF_SAMPLE_S = 0.5 / SAMPLE_RATE
_Check = Callable[[str], str | None]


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
        runs = read_table(catalog / "runs", RUNS, ["run_id", *_PLACE]).to_pandas()
        findings = list(_check_tables(opened, runs)) if is_mined else []
        segments = pd.read_parquet(catalog / "segments") if "segments" in tables else None
    mined, audio_fault = set(runs["audio_path"]), partial(_audio_fault, opened.root, decode)
    findings += _check_saved_rows(opened, mined, audio_fault)
    of_audio = _by_fault("Audio", mined, audio_fault, _EXTRACT)
    if segments is not None:
        ends_s = segments["start_s"] + segments["duration_s"]
        ends_s = ends_s.groupby(segments["stems_path"]).max()
        stems_fault = partial(_stems_fault, opened.root, ends_s, decode)
        of_audio += _by_fault("Pseudo-stems", ends_s.index, stems_fault, _LABEL)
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


def _by_fault(subject: str, names: Iterable[str], fault_of: _Check, remedy: str) -> list[Finding]:
    """Check each of `names` with `fault_of`, and return a finding on `subject` for each fault."""
    faulty = defaultdict(list)
    for name in track(sorted(names), "Checking files"):
        if fault := fault_of(name):
            faulty[fault].append(name)
    return [_finding(f"{subject} {fault}", each, remedy) for fault, each in faulty.items()]


def _check_snapshot(root: Path, whole: bool) -> Iterator[Finding]:
    """Compare a snapshot's files with its record: their sizes and, if `whole`, their checksums."""
    record, remedy = read_snapshot_record(root), "Copy the snapshot again, or export it again."

    def fault_of(name: str) -> str | None:
        """Say what is wrong with one of the snapshot's files."""
        if name == RECORD_FILE:
            return None if content_id(record.files) == record.id else "have changed"
        path, expected = root / name, record.files[name]
        if not path.is_file():
            return "are missing"
        is_same = checksum(path) == expected if whole else path.stat().st_size == expected["bytes"]
        return None if is_same else "have changed"

    yield from _by_fault("Files", [*record.files, RECORD_FILE], fault_of, remedy)
    yield _finding("Files do not belong to the snapshot", record.stray_files(root), "Delete them.")


def _stems_fault(root: Path, ends_s: pd.Series, read_whole: bool, name: str) -> str | None:
    """Say what is wrong with a folder of pseudo-stems, whose segments end at `ends_s[name]`."""
    folder, n_samples = root / name, to_samples(ends_s[name])
    if not folder.is_dir():
        return "are missing"
    if not (record := whole_record(folder)):
        return "lack a file, or have one of the wrong size"
    if not read_whole:
        return None
    if record.digests:
        is_sound = all(digest_file(folder / file) == d for file, d in record.digests.items())
    else:  # a decoder passes over a damaged page in silence, but then gives too little
        is_sound = all(_decoded_length(folder / file) >= n_samples for file in audio_sizes(folder))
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
    """Check that `tracks`, `activity`, `runs` and `excerpts` agree on each track and run.

    They do not if a file of one was lost, or was copied or restored without the others.
    """
    if not tracks_state(workspace).is_mined:
        problem = "`label` has changed the tracks since they were mined"
        yield _finding(problem, ["catalog/runs"], "Run `tacet extract`.")
        return

    tracks = read_table(workspace.catalog / "tracks", TRACKS).to_pandas()
    tracks = tracks[(tracks["status"] == OK) | (tracks["failed_step"] == "stems")]
    ids, run_ids = tracks["track_id"], runs["run_id"]
    yield _finding("Tracks are listed as `ok` twice", ids[ids.duplicated()])
    yield _finding("Tracks have no row in `activity`", set(ids).difference(*ids_by_part(workspace)))
    yield _finding("Runs are listed twice", run_ids[run_ids.duplicated()])
    yield _finding("Runs belong to no `ok` track", run_ids[~runs["track_id"].isin(ids)])
    track_s = runs["track_id"].map(tracks.groupby("track_id")["duration_s"].first()).astype(float)
    is_late = runs["start_s"] + runs["duration_s"] > track_s + _HALF_SAMPLE_S
    yield _finding("Runs end after their track", run_ids[is_late])
    starts, lengths = runs["audio_start"], [stretch_span(Path(p))[1] for p in runs["audio_path"]]
    is_outside = (starts < 0) | (starts + (runs["duration_s"] * SAMPLE_RATE).round() > lengths)
    yield _finding("Runs reach outside their audio file", run_ids[is_outside])
    yield from _check_excerpts(workspace, runs.drop_duplicates("run_id").set_index("run_id"))


def _check_excerpts(workspace: Workspace, runs: pd.DataFrame) -> Iterator[Finding]:
    """Check that each excerpt lies once within its run, which `runs` has under its id.

    A large catalog has tens of millions, so it reads a file at a time. No run is in two files.
    """
    used: set[str] = set()
    strays, twice = list[str](), list[str]()
    for path in part_paths(workspace.catalog / "excerpts"):
        names = read_file(path, ["excerpt_id", "run_id"]).to_pandas()
        is_repeated = names["excerpt_id"].duplicated() | names["run_id"].isin(used)
        twice += names["excerpt_id"][is_repeated].tolist()
        used.update(names["run_id"].unique())
        for group in row_groups(path, ["excerpt_id", "run_id", *_PLACE]):
            rows = group.to_pandas()
            run = runs.reindex(rows["run_id"]).reset_index(drop=True)
            offset_s, shift = (rows[name] - run[name] for name in ("start_s", "audio_start"))
            fits = (rows[_SHARED] == run[_SHARED]).all(axis=1) & (shift >= 0)
            fits &= (offset_s * SAMPLE_RATE).round() == shift
            fits &= offset_s + rows["duration_s"] <= run["duration_s"] + _HALF_SAMPLE_S
            strays += rows["excerpt_id"][~fits].tolist()
    yield _finding("Excerpts do not lie within a run", strays)
    yield _finding("Excerpts are listed twice", twice)
    yield _finding("Runs have no excerpt", set(runs.index) - used)


def _check_saved_rows(
    workspace: Workspace, checked: Set[str], fault_of: _Check
) -> Iterator[Finding]:
    """Check the audio that only the separators' saved excerpts need, which no job cuts again."""
    for path in sorted(workspace.separators.glob(f"*/{EXCERPTS_FILE}")):
        name = path.relative_to(workspace.root).as_posix()
        remedy = (
            f"Restore it from a backup, or delete {name}: a finished model does not need it, and "
            "an unfinished run starts over on today's catalog."
        )
        if not _can_be_read(path):
            yield _finding("A separator's excerpts are damaged", [name], remedy)
        elif own := distinct(path, "audio_path") - checked:
            yield from _by_fault(f"Audio that only {name} needs", own, fault_of, remedy)
            checked = checked | own


def _audio_fault(root: Path, decode: bool, name: str) -> str | None:
    """Say what is wrong with a file of mined audio whose name ends in its number of samples."""
    if not (path := root / name).is_file():
        return "is missing"
    n_samples = stretch_span(path)[1]
    try:
        with soundfile.SoundFile(os.fsencode(path)) as file:
            if (file.samplerate, file.channels) != (SAMPLE_RATE, CHANNELS):
                return "is not 44.1 kHz stereo"
            if file.frames != n_samples:
                return "has the wrong length"
            while decode and (n_read := len(file.read(_BLOCK_SAMPLES, dtype="int16"))):
                n_samples -= n_read
    except soundfile.LibsndfileError:
        return "is damaged"
    return "is damaged" if decode and n_samples else None
