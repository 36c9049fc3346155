"""The `verdicts` table: spans in which a listener has heard a source that was taken for silent.

A verdict holds for every file of its recording. No job drops one, so they outlive every table.
The column `rejected` of `runs` and `excerpts` follows from it, for those who read without tacet.
"""

from collections.abc import Set
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from datasets_catalog.audio.acoustic_fingerprint import (
    STRIDE,
    AcousticFingerprint,
    acoustic_fingerprint,
)
from datasets_catalog.audio.conditioning import to_mono
from datasets_catalog.audio.decoding import read_standard, resample
from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.audio.twins import align
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import ANALYSIS_RATE, SAMPLE_RATE, Seconds
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog import tables
from datasets_catalog.catalog.mined_audio import stretch_span
from datasets_catalog.catalog.stores import MeasureStore, recording_ids

SPAN = ("track_id", "source", "start_s", "duration_s")
"""The columns by which a verdict finds a row."""
REJECTED = pa.field("rejected", pa.bool_())
_TOUCH_S = 1e-6  # spans that only touch do not overlap, however their ends were rounded
_RUN_SLACK_S = 0.25  # the same run starts and ends a few hops apart in two files of a recording


def read_verdicts(workspace: Workspace) -> pd.DataFrame:
    """Read the verdicts, each once for every track of its recording."""
    return _on_every_twin(workspace, _read(workspace)).reset_index(drop=True)


def _on_every_twin(workspace: Workspace, spans: pd.DataFrame) -> pd.DataFrame:
    """Repeat each verdict for the other tracks of its recording, with its times in those.

    A repeated row keeps its original's index.
    """
    recordings, judged = recording_ids(workspace) if len(spans) else {}, set(spans["track_id"])
    twins: dict[str, list[str]] = {recordings[key]: [] for key in judged & recordings.keys()}
    for key, recording in recordings.items():
        twins.get(recording, []).append(key)
    copies, store = [spans], MeasureStore.of(workspace)
    for key in sorted(judged & recordings.keys()):
        for twin in sorted(set(twins[recordings[key]]) - {key}):
            own = spans[spans["track_id"] == key]
            lag_s = _lag_s(store, key, twin) * np.isfinite(own["end_s"])  # a whole track stays so
            times = {name: own[name] + lag_s for name in ("start_s", "end_s")}
            copies.append(own.assign(track_id=twin, **times))
    return pd.concat(copies)


@lru_cache(maxsize=4096)
def _lag_s(store: MeasureStore, first_id: str, second_id: str) -> Seconds:
    """Measure how much later a moment of one recording comes in its second track than its first."""
    first, second = store.fingerprint(first_id), store.fingerprint(second_id)
    return 0.0 if first is None or second is None else round(align(first, second)[1], 2)


def add_verdict(
    workspace: Workspace, track_id: str, source: str, start_s: Seconds, end_s: Seconds, note: str
) -> None:
    """Record a verdict. A second one on the same span takes the place of the first."""
    row, names = [track_id, source, start_s, end_s, printable(note)], tables.VERDICTS.names
    with workspace.writing("verdicts", wait=True):
        rows = [*_read(workspace).to_numpy().tolist(), [*row, datetime.now(UTC)]]
        _write(workspace, pd.DataFrame(rows, columns=names).drop_duplicates(names[:4], keep="last"))


def follow_lost_tracks(workspace: Workspace, new_ids: Set[str]) -> None:
    """Move each verdict on a track that has no fingerprint to the new track that sounds like it.

    A file may be converted and deleted before a job has fingerprinted it. Its longest stretch of
    mined audio then stands for it. This also creates the table, so that pandas can read it.
    """
    with workspace.writing("verdicts", wait=True):
        rows, store = _read(workspace), MeasureStore.of(workspace)
        clips = _longest_stretches(workspace, lost_track_ids(workspace))
        index, before = SongIndex([(key, clip) for key, (_, clip) in clips.items()]), rows.copy()
        for key in sorted(new_ids) if clips else ():
            if (fingerprint := store.fingerprint(key)) is None:
                continue
            for lost in index.matches(fingerprint):
                (start_s, clip), own = clips[lost], rows["track_id"] == lost
                lag_s = round(align(clip[::STRIDE], fingerprint)[1] - start_s, 2)
                rows.loc[own & np.isfinite(rows["end_s"]), ["start_s", "end_s"]] += lag_s
                rows.loc[own, "track_id"] = key
        if not (rows.equals(before) and tables.part_numbers(workspace.catalog / "verdicts")):
            _write(workspace, rows)


def lost_track_ids(workspace: Workspace) -> set[str]:
    """Return the ids of the tracks that have a verdict, and no fingerprint to be recognised by."""
    store = MeasureStore.of(workspace)
    return {key for key in set(_read(workspace)["track_id"]) if not store.has(key)}


def _longest_stretches(
    workspace: Workspace, track_ids: Set[str]
) -> dict[str, tuple[Seconds, AcousticFingerprint]]:
    """Return by track the start and the fingerprint of its longest stretch of mined audio."""
    found = {}
    for key in sorted(track_ids):
        paths = workspace.audio.glob(f"*/{key}-*.flac")
        with suppress(ValueError, AudioError):  # it has none, or that is damaged
            path = max(paths, key=lambda path: stretch_span(path)[1])
            mono = resample(to_mono(read_standard(path))[None], SAMPLE_RATE, ANALYSIS_RATE)[0]
            found[key] = stretch_span(path)[0] / SAMPLE_RATE, acoustic_fingerprint(mono)
    return found


def remove_verdicts(
    workspace: Workspace,
    track_id: str,
    source: str,
    start_s: Seconds,
    end_s: Seconds,
    note: str | None = None,
) -> int:
    """Withdraw the verdicts that overlap a span, and have `note` if it is given. Count them."""
    with workspace.writing("verdicts", wait=True):
        rows = _on_every_twin(workspace, stored := _read(workspace))
        hit = (rows["track_id"] == track_id) & (rows["source"] == source)
        hit &= (start_s < rows["end_s"] - _TOUCH_S) & (end_s > rows["start_s"] + _TOUCH_S)
        if note is not None:
            hit &= rows["note"] == printable(note)
        if hit.any():
            _write(workspace, stored.drop(index=rows.index[hit]))
    return int(hit.sum())


def _read(workspace: Workspace) -> pd.DataFrame:
    """Read the table as it is stored: each verdict on the one track that was listened to."""
    return tables.read_table(workspace.catalog / "verdicts", tables.VERDICTS).to_pandas()


def _write(workspace: Workspace, rows: pd.DataFrame) -> None:
    """Replace the stored verdicts with `rows`."""
    table = pa.Table.from_pandas(rows, tables.VERDICTS, preserve_index=False, safe=False)
    tables.write_table(tables.part_path(workspace.catalog / "verdicts"), table)


def is_rejected(
    rows: pd.DataFrame, verdicts: pd.DataFrame, wholly: bool = False
) -> NDArray[np.bool_]:
    """Say of each row whether it overlaps a verdict on its source or, `wholly`, lies within one."""
    rows, rejected = rows[list(SPAN)].reset_index(drop=True), np.zeros(len(rows), bool)
    near = rows[rows["track_id"].isin(verdicts["track_id"])]
    if near.empty:
        return rejected
    keys = ["track_id", "source"]
    pairs = near.astype({"source": str}).reset_index().merge(verdicts, on=keys, suffixes=("", "_v"))
    start_s, end_s = pairs["start_s"], pairs["start_s"] + pairs["duration_s"]
    hit = (start_s < pairs["end_s"] - _TOUCH_S) & (end_s > pairs["start_s_v"] + _TOUCH_S)
    if wholly:
        hit &= np.maximum(pairs["start_s_v"] - start_s, end_s - pairs["end_s"]) <= _RUN_SLACK_S
    rejected[pairs.loc[hit, "index"]] = True
    return rejected


def drop_rejected(rows: pd.DataFrame, verdicts: pd.DataFrame) -> pd.DataFrame:
    """Keep the excerpts that overlap no verdict on their source."""
    return rows[~is_rejected(rows, verdicts)].reset_index(drop=True)


def with_rejected(rows: pa.Table, verdicts: pd.DataFrame, source: str | None = None) -> pa.Table:
    """Give runs, or excerpts of `source`, the column `rejected` as the verdicts have it."""
    rows = rows.select([name for name in rows.schema.names if name != REJECTED.name])
    rejected = np.zeros(len(rows), bool)
    if len(verdicts):
        judged = pc.is_in(rows["track_id"], pa.array(verdicts["track_id"]).cast(pa.string()))
        if len(places := np.flatnonzero(judged.to_numpy())):
            frame = rows.take(places).to_pandas().assign(**({"source": source} if source else {}))
            rejected[places] = is_rejected(frame, verdicts, wholly=source is None)
    return rows.append_column(REJECTED, pa.array(rejected))


def mark_rejected(workspace: Workspace, track_ids: Set[str] | None = None) -> None:
    """Rewrite the files of `runs` and `excerpts` whose column `rejected` is absent or outdated.

    If only the verdicts of some `track_ids` have changed, the others' excerpts are not compared.
    """
    with workspace.publishing():
        verdicts = read_verdicts(workspace)
        changed = pd.DataFrame({"track_id": list(track_ids or ()), "start_s": 0, "end_s": np.inf})
        judged = set((_on_every_twin(workspace, changed) if track_ids else verdicts)["track_id"])
        for runs in tables.part_paths(workspace.catalog / "runs"):
            # File N of `excerpts` holds the tracks of file N of `runs`, which is far smaller.
            is_judged = not judged.isdisjoint(tables.distinct(runs, "track_id"))
            for path in (*workspace.catalog.glob(f"excerpts/source=*/{runs.name}"), runs):
                source = path.parent.name.partition("=")[2] or None
                rows = tables.read_file(path, [REJECTED.name])
                is_right = bool(rows.num_columns)
                if is_right and (is_judged or (not track_ids and pc.any(rows[0]).as_py())):
                    fresh = with_rejected(tables.read_file(path, SPAN), verdicts, source)
                    is_right = fresh[REJECTED.name].equals(rows[0])
                if not is_right:
                    schema = with_rejected(pq.read_schema(path).empty_table(), verdicts).schema
                    with tables.writing_table(path, schema, tables.fingerprint_of(path)) as writer:
                        for rows in tables.row_groups(path):
                            writer.add(with_rejected(rows, verdicts, source))
