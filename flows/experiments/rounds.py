"""Keep every model that a run has had, with what went into it and its scores.

A round has at most one model of each run, so a run that is trained again begins the next round.
"""

import math
import shutil
import statistics
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from datasets_catalog.base.files import read_record, write_record
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from datasets_catalog.catalog.tables import part_path, write_table
from separator.metrics.comparison import Comparison
from separator.metrics.summary import summarize

from ..config.project import Project
from ..config.settings import BASELINE
from ..models.pinning import copy_model
from ..models.provenance import sounds_path
from .comparison import TrainedRun, TrainedRuns
from .runs import RUN_FILE, Run

FORMAT_VERSION = 1
_RECORD_FILE = "round.json"
SCORES = pa.schema(
    {"run": pa.string(), "round": pa.int64(), "seed": pa.int64()}
    | {"song": pa.string(), "source": pa.string(), "sdr_db": pa.float64()}
)
_Scores = dict[str, dict[str, dict[str, float | None]]]
"""SDR by seed, song and source."""


@dataclass(frozen=True)
class Entry:
    """One run's model in one round, with the scores that it and its control had then."""

    round: int
    run: str
    model_id: str
    finished: str
    collections: list[str]
    miner: str | None
    teacher: str | None
    validation_db: float | None
    scores: _Scores = field(default_factory=dict)
    control: str | None = None
    control_scores: _Scores = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        """Its folder, relative to the workspace."""
        return Path("rounds", str(self.round), self.run)


def read_rounds(workspace: Workspace) -> list[Entry]:
    """Read every round's entries, the oldest first."""
    paths = workspace.rounds.glob(f"*/*/{_RECORD_FILE}")
    entries = (Entry(**read_record(path, FORMAT_VERSION)) for path in paths)
    return sorted(entries, key=lambda entry: (entry.round, entry.finished, entry.run))


def keep_rounds(project: Project) -> None:
    """Enter each finished run and its scores in `rounds/` and in the table `scores`."""
    workspace = project.workspace
    with workspace.writing("rounds", wait=True):
        trained, table = TrainedRuns(project), part_path(workspace.catalog / "scores")
        before = read_rounds(workspace)
        for each in trained.runs:
            own = (e for e in before[::-1] if (e.run, e.model_id) == (each.run.name, each.model_id))
            entry = next(own, None) or _new_entry(project, each)
            # Scores stay when their files go stale, as they do when the control is trained anew.
            if scores := trained.scores(each, like=each):
                entry = replace(entry, scores=_as_json(scores))
                control = trained.control_of(each)
                if control and (scores := trained.scores(control, like=each)):
                    entry = replace(
                        entry, control=control.run.name, control_scores=_as_json(scores)
                    )
            if entry not in before:
                path = workspace.root / entry.folder / _RECORD_FILE
                write_record(path, asdict(entry), FORMAT_VERSION)
        if (entries := read_rounds(workspace)) != before or not table.exists():
            _write_scores(table, entries)


def _new_entry(project: Project, trained: TrainedRun) -> Entry:
    """Choose a new model's round, and keep it there with its `run.json` and what it has heard."""
    workspace, name, result = project.workspace, trained.run.name, trained.record["result"]
    entries, made_of = read_rounds(workspace), result.get("made_of", {})
    last = max((entry.round for entry in entries), default=1)
    is_in_last = any(name in (e.run, e.control) for e in entries if e.round == last)
    entry = Entry(
        last + (is_in_last and any(e.run == name for e in entries)),
        *(name, trained.model_id, trained.record["finished"]),
        *(made_of.get("collections", []), made_of.get("miner"), made_of.get("teacher")),
        result.get("validation", {}).get("score"),
    )
    model, kept = workspace.separators / name / MODEL_FILE, workspace.root / entry.folder
    shutil.rmtree(kept, ignore_errors=True)
    trained.run.save(kept)
    for file in filter(Path.exists, (model, sounds_path(project, model))):
        try:  # These files are only ever replaced by a rename, so a link is as good as a copy.
            (kept / file.name).hardlink_to(file)
        except OSError:
            copy_model(file, kept / file.name)
    return entry


def _write_scores(path: Path, entries: list[Entry]) -> None:
    """Write the table `scores`. A control is repeated in each round that it serves."""
    rows = [
        (run, entry.round, int(seed), song, source, sdr_db)
        for entry in entries
        for run, scores in ((entry.run, entry.scores), (entry.control, entry.control_scores))
        for seed, songs in scores.items()
        for song, by_source in songs.items()
        for source, sdr_db in by_source.items()
    ]
    if rows:
        frame = pd.DataFrame(rows, columns=SCORES.names).drop_duplicates(SCORES.names[:-1])
        frame = frame.sort_values(["round", "run", "seed"], kind="stable")
        write_table(path, pa.Table.from_pandas(frame, SCORES, preserve_index=False))


def prune_rounds(workspace: Workspace, keep: int) -> int:
    """Delete the models of all but the last `keep` rounds, and count them. The scores stay."""
    with workspace.writing("rounds", wait=True):
        entries = read_rounds(workspace)
        old = (workspace.root / e.folder for e in entries if e.round <= entries[-1].round - keep)
        folders = [folder for folder in old if (folder / MODEL_FILE).exists()]
        for folder in folders:
            Run.load(folder).save(folder)  # its settings stay
            (folder / MODEL_FILE).unlink()
    return len(folders)


def history(workspace: Workspace) -> list[dict[str, Any]]:
    """Describe each round: its collections, those that it `added`, and each run's figures."""
    entries, rounds, known = read_rounds(workspace), [], set[str]()
    for number in sorted({entry.round for entry in entries}):
        runs = {e.run: _figures(workspace, e, entries) for e in entries if e.round == number}
        collections = {name for run in runs.values() for name in run["collections"]}
        made = {k: next((r[k] for r in runs.values() if r[k]), None) for k in ("miner", "teacher")}
        data = {"collections": sorted(collections), "added": sorted(collections - known)}
        rounds.append({"round": number, **data, **made, "runs": runs})
        known |= collections
    return rounds


def _figures(workspace: Workspace, entry: Entry, entries: list[Entry]) -> dict[str, Any]:
    """Describe one run of one round, as `tacet history --json` prints it."""
    folder, own = workspace.root / entry.folder, _as_tables(entry.scores)
    means = list(filter(math.isfinite, (summarize(table)["all_mean"] for table in own.values())))
    differences, control = _differences(workspace, entry, entries), _as_tables(entry.control_scores)
    gain = Comparison.of(entry.run, entry.control, own, control, differences.get(entry.control, {}))
    return {
        **{key: getattr(entry, key) for key in ("finished", "collections", "miner", "teacher")},
        "validation_db": entry.validation_db,
        "test_db": statistics.fmean(means) if means else None,
        "seeds": len(own),
        "gain": gain.to_json() if entry.control else None,
        "differences": differences,
        "model": str(folder) if (folder / MODEL_FILE).exists() else None,
    }


def _differences(workspace: Workspace, entry: Entry, entries: list[Entry]) -> dict[Any, Any]:
    """Give the settings in which a run differs from its control, and from its previous model."""

    def run_of(each: Entry) -> Run | None:
        """Read an entry's run, unless neither its model nor its `run.json` is left."""
        folder = workspace.root / each.folder
        is_known = any((folder / name).exists() for name in (RUN_FILE, MODEL_FILE))
        return Run.load(folder) if is_known else None

    control, others = entry.control or BASELINE, {}
    if controls := [e for e in entries if e.run == control != entry.run]:
        # The model of that time, or the first one if it was trained later.
        others[control] = next((e for e in controls[::-1] if e.round <= entry.round), controls[0])
    if earlier := [e for e in entries if e.run == entry.run and e.round < entry.round]:
        others[earlier[-1].folder.as_posix()] = earlier[-1]
    return {
        name: {key: list(values) for key, values in own.differences(run).items()}
        for name, other in others.items()
        if (own := run_of(entry)) and (run := run_of(other))
    }


def _as_json(tables: Mapping[int, pd.DataFrame]) -> _Scores:
    """Turn each seed's `track_medians` into nested dictionaries, with None for NaN."""
    return {
        str(seed): table.astype(object).where(table.notna(), None).to_dict("index")
        for seed, table in sorted(tables.items())
    }


def _as_tables(scores: _Scores) -> dict[int, pd.DataFrame]:
    """Turn the nested dictionaries of `_as_json` back into each seed's table of scores."""
    return {int(k): pd.DataFrame.from_dict(v, "index", dtype=float) for k, v in scores.items()}
