"""Step 3 of a job: build the catalog's tables from the stores, at a cost that follows the changes.

File N of `activity`, `runs` and `excerpts` holds the same tracks, and a track stays in its file.
Each file carries a fingerprint of all that its rows follow from. So whatever a kill or a user has
left, the next job knows which rows it can keep.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from datasets_catalog.base.files import digest, size_text
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.catalog.activity import activity_schema, ids_by_part, read_part
from datasets_catalog.catalog.jobs import NO_ROOM
from datasets_catalog.catalog.mined_audio import stored_paths
from datasets_catalog.catalog.pseudo_stems import LEVEL, segments_schema, whole_record
from datasets_catalog.catalog.stores import MeasureStore
from datasets_catalog.catalog.tables import (
    EXCERPTS,
    RUNS,
    TABLES,
    Update,
    fingerprint_of,
    part_numbers,
    part_path,
    part_paths,
    read_file,
    row_groups,
)
from datasets_catalog.catalog.tracks import FAILED, OK, TEST_OVERLAP, TOO_SHORT, Track
from datasets_catalog.catalog.verdicts import REJECTED, read_verdicts, with_rejected
from datasets_catalog.ingest.due import SHORTEST_S, Inventory, Work, can_be_labelled, within_limit
from datasets_catalog.ingest.plan import CURVES, STEMS, Mining, Plan

log = logging.getLogger(__name__)

_PART_SAMPLES = 100 * 3600 * SAMPLE_RATE  # about 128 MB of curves
_PARTITION = EXCERPTS.remove(EXCERPTS.get_field_index("source"))


def write_activity(inventory: Inventory, mining: Mining) -> list[list[str]]:
    """Give `activity` a row for each track that the miners have heard, and return each file's ids.

    New tracks go to the first files that are less than half full. So the number of files follows
    the amount of music, and a day's new music goes into one of them.
    """
    plan, sounds, workspace = inventory.plan, inventory.sounds, inventory.plan.workspace
    measures, curves = MeasureStore.of(workspace), {m: plan.curves(m) for m in mining.miners}

    def is_heard(key: str) -> bool:
        """Say whether all that the track's row is made of is stored."""
        if not (sound := inventory.sound(key)):
            return False
        stores = [measures] if sound.overlaps else [measures, *curves.values()]
        return key in inventory.mined_ids or all(store.has(key) for store in stores)

    wanted, before = set(filter(is_heard, inventory.originals())), ids_by_part(workspace)
    parts = [[key for key in ids if key in wanted] for ids in before]
    waiting, number = sorted(wanted.difference(*parts), reverse=True), 0
    while waiting:
        parts += [[]] * (number == len(parts))
        if (size := sum(sounds[key].n_samples for key in parts[number])) < _PART_SAMPLES / 2:
            while waiting and size < _PART_SAMPLES:
                parts[number].append(key := waiting.pop())
                size += sounds[key].n_samples
        number += 1
    with closing(Update()) as update:
        for number, ids in enumerate(parts):
            path = part_path(workspace.catalog / "activity", number)
            if (is_current := fingerprint_of(path) == mining.basis) and ids == before[number]:
                continue
            kept = set(ids).intersection(before[number] if is_current else ())
            with update.writing(path, activity_schema(mining.offsets), mining.basis) as writer:
                for rows in row_groups(path) if kept else ():
                    writer.add(_of_tracks(rows, kept))
                for key in (key for key in ids if key not in kept):
                    measured = measures.load(key)
                    assert measured
                    own = {miner_id: store.arrays(key) for miner_id, store in curves.items()}
                    writer.add(mining.activity(key, measured, sounds[key].overlaps, own).to_table())
        with workspace.publishing():
            update.commit()
    inventory.mined_ids = wanted
    return parts


def _of_tracks(rows: pa.Table, track_ids: Set[str]) -> pa.Table:
    """Keep the rows of these tracks."""
    return rows.filter(pc.is_in(rows["track_id"], pa.array(track_ids, pa.string())))


def _files_of_part(plan: Plan, mining: Mining, number: int) -> dict[str | None, Path]:
    """Map each source to its `excerpts` file of this part, and None to the part's `runs` file."""
    catalog = plan.workspace.catalog
    sources = {path.name.partition("=")[2] for path in catalog.glob("excerpts/source=*")}
    # pandas cannot read a table of no file, so there is a partition even if nothing is mined.
    names = sorted(sources | mining.criteria.thresholds.keys()) or list(mining.offsets)[:1]
    folders: dict[str | None, Path] = {n: catalog / "excerpts" / f"source={n}" for n in names}
    return {n: part_path(f, number) for n, f in (folders | {None: catalog / "runs"}).items()}


def table_files(plan: Plan) -> list[Path]:
    """List the files that the plan's tables should have, and refuse any of a newer format."""
    catalog = plan.workspace.catalog
    for name in TABLES if plan.mining else ["segments"]:
        part_paths(catalog / name)
    if not plan.mining:
        return [part_path(catalog / "segments")]
    paths = [part_path(catalog / "tracks")]
    for number in range(1 + max(part_numbers(catalog), default=0)):
        paths += [part_path(catalog / "activity", number)]
        paths += _files_of_part(plan, plan.mining, number).values()
    return paths


def write_runs(
    inventory: Inventory,
    mining: Mining,
    parts: Sequence[Sequence[str]],
    before: Sequence[Sequence[str]],
    update: Update,
) -> tuple[list[Work], float]:
    """Write the files of `runs` and `excerpts` that are out of date.

    Args:
        parts: The ids in each file of `activity`.
        before: The same before this job.

    Returns:
        The work that cuts the audio which the rows lack, and the seconds of silent stretches in the
        tracks that had no run before.
    """
    plan, originals, uncut, n_new = inventory.plan, inventory.originals(), [], 0
    stored, verdicts = stored_paths(plan.workspace.root), read_verdicts(plan.workspace)

    def content(ids: Iterable[str]) -> str:
        """Digest all that the rows of these tracks follow from, but for their files' places."""
        return digest([mining.basis, mining.kind, vars(mining.criteria), sorted(ids)])

    for number, ids in enumerate(parts):
        tracks = {key: originals[key] for key in ids if key in originals}
        places = digest([(track.collection, track.path) for track in tracks.values()])
        wanted, paths = f"{content(tracks)}-{places}", _files_of_part(plan, mining, number)
        first, *others = set(map(fingerprint_of, paths.values()))
        earlier = before[number] if number < len(before) else ()
        had_runs, outdated = _read_runs(paths[None], tracks, stored)
        if not others and first == wanted and not outdated:
            continue
        is_whole = not others and first.startswith(content(earlier))
        kept = (tracks.keys() & earlier) - outdated if is_whole else set()
        with ExitStack() as files:
            writers = {}
            for source, path in paths.items():
                schema = (_PARTITION if source else RUNS).append(REJECTED)
                writers[source] = files.enter_context(update.writing(path, schema, wanted))
                for rows in row_groups(path) if kept else ():
                    writers[source].add(with_rejected(_of_tracks(rows, kept), verdicts, source))
            path = part_path(plan.workspace.catalog / "activity", number)
            for activity in read_part(path, tracks.keys() - kept):
                track, mined = tracks[activity.track_id], mining.mined(activity)
                for source in mining.criteria.thresholds:
                    if rows := mined.rows(source, track):
                        writers[None].add(with_rejected(rows[0], verdicts))
                        writers[source].add(with_rejected(rows[1], verdicts, source))
                if absent := [each for each in mined.stretches if each.path not in stored]:
                    uncut.append(Work(inventory.files[track.path], track, stretches=absent))
                if track.track_id not in had_runs:
                    n_new += sum(each.stop - each.start for each in mined.stretches)
    return uncut, n_new / SAMPLE_RATE


def _read_runs(
    path: Path, tracks: Mapping[str, Track], stored: Set[str]
) -> tuple[set[str], set[str]]:
    """Return the ids in a file of `runs`, and those whose file has moved or whose audio is gone."""
    if not path.exists():
        return set(), set()
    rows = read_file(path, ["track_id", "collection", "path", "audio_path"]).to_pydict()
    return set(rows["track_id"]), {
        key
        for key, *place, audio_path in zip(*rows.values(), strict=True)
        if (track := tracks.get(key))
        if place != [track.collection, track.path] or audio_path not in stored
    }


def mined_totals(plan: Plan, mining: Mining) -> dict[str, dict[str, float]]:
    """Count the catalog's "tracks", "runs", "excerpts" and distinct "hours" of each source."""
    totals = {source: Counter[str]() for source in mining.criteria.thresholds}
    for number in part_numbers(plan.workspace.catalog / "runs"):
        paths = _files_of_part(plan, mining, number)
        runs = read_file(paths[None], ["source", "track_id", "duration_s"])
        for source, total in totals.items():
            own = runs.filter(pc.equal(runs["source"], source))
            total["tracks"] += len(own["track_id"].unique())
            total["runs"] += len(own)
            total["excerpts"] += pq.read_metadata(paths[source]).num_rows
            total["hours"] += pc.sum(own["duration_s"], min_count=0).as_py() / 3600
    return {source: dict(total) for source, total in totals.items()}


def write_segments(inventory: Inventory, update: Update) -> dict[str, Any]:
    """Write `segments` from the stored pseudo-stems, and return the table's figures.

    If no track is labelled, the table stays as it is, and the only figure is "statuses".
    """
    plan, sizes = inventory.plan, {t.track_id: n for t, n in inventory.labelled().items()}
    assert plan.labelling
    settings, originals = plan.labelling.settings, inventory.originals()
    chosen = {key: originals[key] for key in within_limit(sizes, settings)}
    statuses = Counter(
        _stem_status(inventory, t) if t.status == OK and t.track_id not in chosen else t.status
        for t in inventory.tracks.values()
    )
    if statuses[NO_ROOM]:
        where = "on the disk: make room, as `tacet prune` may, and run the command again"
        if settings.max_disk_gb:
            where = f"in {size_text(settings.max_disk_gb * 1e9)}: raise teacher.max_disk_gb"
        log.warning("%d file(s) are not labelled, as they do not fit %s.", statuses[NO_ROOM], where)
    if not chosen:
        return {"statuses": dict(statuses)}
    records = filter(None, (whole_record(plan.stems.path(key)) for key in chosen))
    sources = list(next((each["level_db"] for record in records for each in record.segments), ()))
    schema, n_rows, duration_s, confidence = segments_schema(sources), 0, 0.0, 0.0
    with update.writing(part_path(plan.workspace.catalog / "segments"), schema) as writer:
        for track in sorted(chosen.values(), key=lambda track: track.path):
            record = whole_record(folder := plan.stems.path(track.track_id))
            rows = [
                {
                    "segment_id": f"{track.track_id}-{each['start']}-{each['n_samples']}",
                    **{name: getattr(track, name) for name in ("collection", "track_id", "path")},
                    "start_s": each["start"] / SAMPLE_RATE,
                    "duration_s": each["n_samples"] / SAMPLE_RATE,
                    "teacher_id": plan.labelling.teacher_id,
                    "confidence": each["confidence"],
                    "stems_path": folder.relative_to(plan.workspace.root).as_posix(),
                    **{LEVEL + source: level for source, level in each["level_db"].items()},
                }
                for each in (record.segments if record else ())
            ]
            writer.add(pa.Table.from_pylist(rows, schema))
            n_rows += len(rows)
            duration_s += sum(row["duration_s"] for row in rows)
            confidence += sum(row["confidence"] for row in rows)
    return {
        "statuses": dict(statuses),
        "segments": n_rows,
        "hours": duration_s / 3600,
        "confidence": confidence / max(1, n_rows),
        "sources": sources,
        "bytes": sum(sizes[key] for key in chosen),
    }


def _stem_status(inventory: Inventory, track: Track) -> str:
    """Say why a track whose file can be read is not in `segments`."""
    if _step_failure(inventory, track, STEMS):
        return FAILED
    sound = inventory.sounds[track.track_id]
    return NO_ROOM if can_be_labelled(sound) else TEST_OVERLAP if sound.overlaps else TOO_SHORT


def _step_failure(inventory: Inventory, track: Track, step: str) -> str | None:
    """Return why a step has failed on a track. One that this job does not take stays as it was."""
    plan, key = inventory.plan, track.track_id
    if not (plan.mining if step == CURVES else plan.wants_stems()):
        row = inventory.published.get(track.path)
        return row.error if row and (row.track_id, row.failed_step) == (key, step) else None
    is_done = key in inventory.mined_ids if step == CURVES else inventory.stem_bytes(key)
    if is_done and inventory.sound(key):
        return None
    stores = map(plan.curves, plan.miners) if step == CURVES else [plan.stems]
    unreached = "its folder cannot be listed" if key in inventory.unreached else None
    return next(filter(None, (store.failure(key) for store in stores)), unreached)


def track_rows(inventory: Inventory) -> dict[str, Track]:
    """Return the present files' rows of `tracks` by path, with what decoding and models found."""
    plan, rows = inventory.plan, {}
    is_mined = plan.mining or part_numbers(plan.workspace.catalog / "runs")
    shortest_s = plan.settings.excerpt_s if is_mined else SHORTEST_S
    inventory.originals()
    for path, track in inventory.tracks.items():
        if track.status != FAILED and (sound := inventory.sounds.get(track.track_id)):
            duration_s = sound.n_samples / SAMPLE_RATE
            track = track.changed(duration_s=duration_s, recording_id=sound.recording_id)
            if track.status == OK and sound.overlaps:
                reason = f"it holds the test or validation song {sound.overlaps}"
                track = replace(track, status=TEST_OVERLAP, error=reason)
            elif track.status == OK and duration_s < shortest_s:
                track = replace(track, status=TOO_SHORT)
        for step in (CURVES, STEMS):
            if track.status == OK and (failure := _step_failure(inventory, track, step)):
                track = replace(track.failed(failure), failed_step=step)
        rows[path] = track
    return rows
