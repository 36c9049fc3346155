"""Find what is stored and can be freed: what was superseded, and what missing tracks have left."""

import shutil
from collections.abc import Iterable, Iterator, Set
from pathlib import Path

from datasets_catalog.base.workspace import EXCERPTS_FILE, SEGMENTS_FILE, Workspace
from datasets_catalog.catalog.jobs import LOCK
from datasets_catalog.catalog.mined_audio import stored_paths
from datasets_catalog.catalog.stores import StemStore, Store, curve_store
from datasets_catalog.catalog.tables import distinct, part_paths
from datasets_catalog.catalog.tracks import FAILED, MISSING, read_tracks
from datasets_catalog.catalog.verdicts import lost_track_ids
from datasets_catalog.ingest.due import read_journal, within_limit
from datasets_catalog.ingest.plan import Labelling


def prune(
    workspace: Workspace,
    miner_ids: Set[str] | None = None,
    labelling: Labelling | None = None,
    *,
    missing: bool = False,
    dry_run: bool = False,
) -> dict[str, dict[str, int]]:
    """Delete what no table, no model's saved rows and no present miner or teacher needs.

    What belongs to a track whose file is missing or cannot be read goes only with `missing`, as an
    unmounted disk looks just so. If `miner_ids` is None, every miner counts as in use.

    Returns:
        The "items" and "bytes" of each kind, and under "missing" those that have been spared.
    """
    with workspace.writing(LOCK), workspace.publishing():  # a run saves its rows under the second
        rows = [t.without_step_failure() for t in read_tracks(workspace).values()]
        rows += read_journal(workspace)
        present = {track.track_id for track in rows if track.status not in (MISSING, FAILED)}
        spared = set() if missing else {track.track_id for track in rows} - present
        unused = {
            "pseudo-stems": list(_unused_stems(workspace, present, labelling)),
            "mined audio": list(_unused_audio(workspace)),
            "curves": list(_unused_curves(workspace, present, miner_ids)),
        }
        freed = {kind: [p for key, p in each if key not in spared] for kind, each in unused.items()}
        kept = [path for each in unused.values() for key, path in each if key in spared]
        sizes = {kind: _size(paths) for kind, paths in (freed | {"missing": kept}).items()}
        for path in () if dry_run else (path for paths in freed.values() for path in paths):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    return sizes


def _size(paths: list[Path]) -> dict[str, int]:
    """Count these files and folders, and their bytes."""
    files = (file for path in paths for file in (path, *path.glob("*")) if file.is_file())
    return {"items": len(paths), "bytes": sum(file.stat().st_size for file in files)}


def _unused_audio(workspace: Workspace) -> Iterator[tuple[str, Path]]:
    """Yield the track and path of each audio file that neither `runs` nor a separator refers to.

    That of a judged track with no fingerprint stays, as its verdicts follow it by this audio.
    """
    unused = stored_paths(workspace.root)
    of_runs = workspace.separators.glob(f"*/{EXCERPTS_FILE}")
    for path in (*part_paths(workspace.catalog / "runs"), *of_runs):
        unused -= distinct(path, "audio_path")
    files = ((Path(name).name.partition("-")[0], workspace.root / name) for name in unused)
    judged = lost_track_ids(workspace)
    return ((key, path) for key, path in files if key not in judged)


def _unused_curves(
    workspace: Workspace, present: Set[str], miner_ids: Iterable[str] | None
) -> Iterator[tuple[str, Path]]:
    """Yield the track and path of the curves of absent tracks, and of miners not in use."""
    in_use = {curve_store(workspace, key).folder for key in miner_ids or ()}
    for folder in workspace.analysis.glob("curves/*/"):
        is_used = miner_ids is None or folder in in_use
        entries = Store(folder).entries()
        yield from ((key, path) for key, path in entries if not (is_used and key in present))


def _unused_stems(
    workspace: Workspace, present: Set[str], labelling: Labelling | None
) -> Iterator[tuple[str, Path]]:
    """Yield the track and path of the pseudo-stems that nothing needs.

    Needed are those in `segments` or in a student's saved rows, and those that the next `label`
    would take.
    """
    of_runs = workspace.separators.glob(f"*/{SEGMENTS_FILE}")
    tables = [*part_paths(workspace.catalog / "segments"), *of_runs]
    used = {workspace.root / name for path in tables for name in distinct(path, "stems_path")}
    if labelling:
        store = labelling.store(workspace)
        sizes = {key: n_bytes for key in present if (n_bytes := store.n_bytes(key))}
        used |= set(map(store.path, within_limit(sizes, labelling.settings)))
        used |= {path for key, path in store.entries() if key in present and path.is_file()}
    for folder in workspace.pseudo_stems.glob("*-????/"):
        yield from (each for each in StemStore(folder).entries() if each[1] not in used)
