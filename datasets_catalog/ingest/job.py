"""The job that brings the catalog up to date with the collections.

Every step can be repeated, nothing costly is deleted, and `tracks` is written last. So a job that
is killed anywhere is completed by the next.
"""

import logging
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from datasets_catalog.base.files import digest, remove_partial_files
from datasets_catalog.base.progress import Progress
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.catalog.activity import ids_by_part
from datasets_catalog.catalog.jobs import LOCK, NO_ROOM
from datasets_catalog.catalog.mined_audio import stored_paths
from datasets_catalog.catalog.pseudo_stems import whole_record
from datasets_catalog.catalog.stores import write_sounds
from datasets_catalog.catalog.tables import (
    TABLES,
    Update,
    distinct,
    fingerprint_of,
    part_path,
    part_paths,
)
from datasets_catalog.catalog.tracks import (
    DUPLICATE,
    FAILED,
    OK,
    TEST_OVERLAP,
    TOO_SHORT,
    Track,
    TracksState,
    missing_tracks,
    tracks_state,
    write_tracks,
)
from datasets_catalog.catalog.verdicts import follow_lost_tracks, mark_rejected
from datasets_catalog.catalog.verification import noted_damaged
from datasets_catalog.ingest import tables
from datasets_catalog.ingest.due import JOURNAL, Inventory, Outcome, Work, waves
from datasets_catalog.ingest.plan import CURVES, STEMS, Plan
from datasets_catalog.ingest.track import process_tracks
from datasets_catalog.unlabeled.collection import CHANGED
from datasets_catalog.unlabeled.scan import Listing
from datasets_catalog.workers.pool import Runner

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 20


@dataclass(frozen=True)
class Changes:
    """What a job did, in figures."""

    added: int
    """Files that were new, changed or retried, or that a model has heard now, and can be used."""
    moved: int
    unchanged: int
    skipped: dict[str, int]
    """New files that are duplicates, too short or held-out songs, by status."""
    failed: int
    failures: list[dict[str, str]]
    """The "path" and the "error" of each file that failed in this job."""
    missing: int
    """Files that have gone since the job before."""
    to_retry: int
    """Files that were away or being written. The next job takes them up unasked."""
    analysed: int
    """Tracks that a miner heard."""
    analysed_s: float
    labelled: int
    """Tracks that the teacher heard."""
    labelled_s: float
    written_bytes: int
    statuses: dict[str, int]
    """The rows of `tracks`, by status."""
    passed_over: dict[str, int]
    """What the listing left out, which gets no row, by the reason."""
    mined: dict[str, dict[str, float]]
    """The catalog's totals by source, if the job mines."""
    mined_s: float
    """The length of the silent stretches in the tracks that had no run before."""
    segments: dict[str, Any]
    """The figures of that table, if the job labels."""


def run_job(plan: Plan, listing: Listing, runner: Runner, retry_failed: bool = False) -> Changes:
    """List what is due among the files of `listing`, process those tracks, and build the tables."""
    with plan.workspace.writing(LOCK):
        _make_due_again(plan, retry_failed)
        inventory = Inventory(plan, listing, retry_failed)
        _process_due(inventory, runner)
        inventory.find_recordings()
        write_sounds(plan.workspace, inventory.sounds)
        changes = _publish(inventory, runner)
        _remove_leftovers(plan)
    return changes


def why_tables_are_stale(plan: Plan, listing: Listing, result: Mapping[str, Any]) -> str | None:
    """Say why a job must run although its inputs are those of the last one, which gave `result`."""
    workspace, state = plan.workspace, tracks_state(plan.workspace)
    if result.get("to_retry"):
        return "some files were away or being written"
    if state.listing not in ("", digest(listing.fingerprints())):
        return "catalog/tracks is of other files"
    if noted_damaged(workspace, workspace.audio if plan.mining else workspace.pseudo_stems):
        return f"`tacet verify` has found damaged {'audio' if plan.mining else 'pseudo-stems'}"
    if plan.mining:
        # Tables of another basis still hold if they were built from stores that still do.
        is_old = fingerprint_of(part_path(workspace.catalog / "activity")) != plan.mining.basis
        if is_old and Inventory(plan, listing).due():
            return "the way that curves are computed has changed"
        stored, runs = stored_paths(workspace.root), part_paths(workspace.catalog / "runs")
        lost = (name for path in runs for name in distinct(path, "audio_path") - stored)
    else:
        has_limit = plan.labelling and plan.labelling.settings.max_disk_gb
        if result["statuses"].get(NO_ROOM) and not has_limit:
            return "some files had no room on the disk"
        names = distinct(part_path(workspace.catalog / "segments"), "stems_path")
        lost = (name for name in names if not whole_record(workspace.root / name))
    if name := next(lost, None):
        return f"{name} is gone, or not whole"
    return "`tacet label` has changed the tracks" if plan.mining and not state.is_mined else None


def _make_due_again(plan: Plan, retry_failed: bool) -> None:
    """Delete what `verify` has found damaged, and on request the models' recorded failures."""
    stores = [*map(plan.curves, plan.miners), *([plan.stems] if plan.labelling else [])]
    for store in stores if retry_failed else ():
        store.forget_failures()
    for path in noted_damaged(plan.workspace, plan.workspace.audio) if plan.mining else ():
        path.unlink()
    if plan.wants_stems():
        for path in noted_damaged(plan.workspace, plan.workspace.pseudo_stems):
            shutil.rmtree(path)


def _remove_leftovers(plan: Plan) -> None:
    """Delete the journal, and the unfinished files of this job or of an earlier one."""
    workspace = plan.workspace
    for folder in (*workspace.pseudo_stems.glob("*/.partial"), workspace.root / JOURNAL):
        shutil.rmtree(folder, ignore_errors=True)
    with workspace.publishing():  # a listener's verdict rewrites tables too
        for name in (*TABLES, "segments"):
            remove_partial_files(workspace.catalog / name)
    for folder in (workspace.audio, workspace.analysis, workspace.pseudo_stems):
        remove_partial_files(folder)


def _process_due(inventory: Inventory, runner: Runner) -> None:
    """Process what is due: first the tracks whose pseudo-stems fit on the disk, then the rest."""
    plan, works = inventory.plan, {work.file.path: work for work in inventory.due()}
    if wanting := [work for work in works.values() if work.stems]:
        shutil.rmtree(plan.stems.aside, ignore_errors=True)
        for wave in waves(inventory, wanting):
            taken = [works.pop(work.file.path) for work in wave]
            inventory.add(_process(plan, runner, "Labelling", taken))
    rest = [
        replace(work, stems=False)
        for work in works.values()
        if work.miner_ids
        or not (work.stems and work.track and inventory.sound(work.track.track_id))
    ]
    inventory.add(_process(plan, runner, "Detecting silence" if plan.mining else "Reading", rest))


def _process(plan: Plan, runner: Runner, label: str, works: list[Work]) -> Iterator[Outcome]:
    """Hand `works` to the runner, show the progress under `label`, and yield each outcome."""
    if not works:
        return
    # A long file must not be left for last, and copies of one file should not run side by side.
    works.sort(key=lambda work: (-work.file.size_bytes.bit_length(), digest(work.file.path)))
    log.info("%s: %d file(s).", label, len(works))
    with (
        Progress(label, len(works)) as bar,
        closing(runner.map(process_tracks, plan, works)) as done,
    ):
        for outcomes in done:
            yield from outcomes
            bar.advance(len(outcomes))


def _publish(inventory: Inventory, runner: Runner) -> Changes:
    """Build the tables and cut the audio that they lack, and put them in place together."""
    plan, workspace, mining = inventory.plan, inventory.plan.workspace, inventory.plan.mining
    mined_s, segments = 0.0, {}
    with closing(Update()) as update:
        if mining:
            follow_lost_tracks(workspace, inventory.originals().keys() - inventory.mined_ids)
            before, n_present = ids_by_part(workspace), -1
            parts = tables.write_activity(inventory, mining)
            while n_present != len(inventory.originals()):  # again without a track whose cut fails
                n_present = len(inventory.originals())
                update.close()
                uncut, mined_s = tables.write_runs(inventory, mining, parts, before, update)
                inventory.add(_process(plan, runner, "Cutting audio", uncut), are_needed=True)
        if plan.wants_stems():
            segments = tables.write_segments(inventory, update)
        tracks = tables.track_rows(inventory)
        gone = missing_tracks(tracks, inventory.before)
        is_mined = bool(mining) or (
            tracks_state(workspace).is_mined and _places(tracks) == _places(inventory.published)
        )
        state = TracksState(digest(inventory.listing.fingerprints()), is_mined)
        write_tracks(workspace, update, [*tracks.values(), *gone], inventory.files, state)
        with workspace.publishing():
            update.commit()
    if mining:
        mark_rejected(workspace)
    totals = tables.mined_totals(plan, mining) if mining else {}
    return _changes(inventory, tracks, gone, mined=totals, mined_s=mined_s, segments=segments)


def _places(tracks: Mapping[str, Track]) -> set[tuple[str, str]]:
    """Return the id and the path of each track that can have runs."""
    return {(t.track_id, path) for path, t in tracks.items() if t.status == OK or t.failed_step}


def _changes(
    inventory: Inventory, tracks: Mapping[str, Track], gone: Sequence[Track], **figures: Any
) -> Changes:
    """Count how the new rows of `tracks` differ from the old, and log the failed and the gone."""
    before, kept, outcomes = inventory.published, inventory.kept, inventory.outcomes
    mined = {o.track.track_id: o.sound.n_samples for o in outcomes if o.mined and o.sound}
    labelled = {o.track.track_id: o.sound.n_samples for o in outcomes if o.labelled and o.sound}
    left = before.keys() - tracks.keys() - {track.path for track in gone}
    moved_ids, heard = {before[path].track_id for path in left}, mined | labelled
    tried = {outcome.track.path for outcome in outcomes}
    failed = {
        path: track
        for path, track in tracks.items()
        if track.status == FAILED
        and (path in tried or path not in kept or before[path].status != FAILED)
    }
    new = [
        track
        for path, track in tracks.items()
        if path not in kept or path in failed or (track.status == OK and track.track_id in heard)
    ]
    counts = Counter(track.status for track in new if track.track_id not in moved_ids)
    for path in sorted(failed)[:_FAILURES_SHOWN]:
        verb = {CURVES: "mine", STEMS: "label"}.get(failed[path].failed_step or "", "read")
        log.warning("Cannot %s %s: %s.", verb, path, failed[path].error)
    if len(failed) > _FAILURES_SHOWN:
        log.warning("%d more failed: see `error` in catalog/tracks.", len(failed) - _FAILURES_SHOWN)
    if n_missing := sum(before[track.path].status != track.status for track in gone):
        kept_until = "What was made of them stays on disk until `tacet prune --missing`."
        log.warning(
            "%d file(s) are gone or excluded, and leave the tables. %s", n_missing, kept_until
        )
    return Changes(
        added=counts[OK],
        moved=sum(track.track_id in moved_ids and track.status != FAILED for track in new),
        unchanged=len(tracks) - len(new),
        skipped={s: counts[s] for s in (DUPLICATE, TOO_SHORT, TEST_OVERLAP) if counts[s]},
        failed=len(failed),
        failures=[{"path": path, "error": failed[path].error or ""} for path in sorted(failed)],
        missing=n_missing,
        to_retry=sum(track.error == CHANGED for track in failed.values()),
        analysed=len(mined),
        analysed_s=sum(mined.values()) / SAMPLE_RATE,
        labelled=len(labelled),
        labelled_s=sum(labelled.values()) / SAMPLE_RATE,
        written_bytes=sum(outcome.n_bytes for outcome in outcomes),
        statuses=dict(Counter(track.status for track in (*tracks.values(), *gone))),
        passed_over=inventory.listing.passed_over,
        **figures,
    )
