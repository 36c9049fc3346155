"""The separators' scores, their comparisons and their rounds, as tables and sentences."""

import json
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from datasets_catalog.base.workspace import Workspace
from datasets_catalog.demo import is_demo_folder
from separator.metrics.comparison import BETTER, NOT_ENOUGH, WORSE, Comparison, Differences
from separator.metrics.summary import (
    format_table,
    gaps_text,
    markdown_table,
    summarize,
    track_medians,
    with_tracks,
)

from ..config.project import Project
from ..config.settings import CEILING, FLOOR
from ..experiments.comparison import comparison_of, comparisons
from ..experiments.runs import trained_runs
from ..models.provenance import score_caveats

_TITLES = {FLOOR: "floor (an equal share of the mixture)", CEILING: "ceiling (ideal ratio mask)"}
_ENOUGH_SEEDS = 3
_ENOUGH_SONGS = 15  # with fewer, the songs alone make an interval wider than the usual gains


@dataclass(frozen=True)
class Table:
    """A table between its sentences. `str` gives it as Markdown, and the page as HTML."""

    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()
    lead: str = ""

    def __bool__(self) -> bool:
        """Tell whether the table has any rows."""
        return bool(self.rows)

    def __str__(self) -> str:
        return paragraphs(self.lead, markdown_table(self.header, self.rows), *self.notes)


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty with blank lines."""
    return "\n\n".join(filter(None, parts))


def counted(n: int, noun: str) -> str:
    """Write a number with its noun, such as "1 seed" or "2,000 tracks"."""
    return f"{n:,.0f} {noun}{'' if n == 1 else 's'}"


@dataclass(frozen=True)
class Scores:
    """The SDR on the test songs of every system that has been scored."""

    rows: dict[str, dict[str, float]]
    """By system, the floor first and the ceiling last: `summarize`'s figures."""
    medians: dict[str, pd.DataFrame]
    """By system: `track_medians`, with a row for every test song, scored or not."""

    @classmethod
    def of(cls, workspace: Workspace) -> "Scores":
        """Read a workspace's scores, of which there may be none."""
        medians = {
            name: track_medians(workspace.scores / name)
            for name in (FLOOR, *trained_runs(workspace), CEILING)
            if any((workspace.scores / name).glob("test/*.json"))
        }
        records = (workspace.record(f"evaluate/{name}") or {} for name in medians)
        songs = {song for record in records for song in record.get("result", {}).get("songs", [])}
        songs.update(*(table.index for table in medians.values()))
        medians = {name: with_tracks(table, sorted(songs)) for name, table in medians.items()}
        return cls({name: summarize(table) for name, table in medians.items()}, medians)

    @property
    def title(self) -> str:
        """The words above the table, which say how many songs it rests on."""
        n_songs = max(map(len, self.medians.values()), default=0)
        return f"SDR in dB, the median over {counted(n_songs, 'test song')}"

    @property
    def notes(self) -> list[str]:
        """Sentences on the songs that a figure lacks, and on runs that do worse than the floor."""
        gaps: dict[str, list[str]] = {}
        for name, table in self.medians.items():
            gaps.setdefault(gaps_text(table), []).append(name)
        notes = [f"{', '.join(n)}. " * (len(gaps) > 1) + gap for gap, n in gaps.items() if gap]
        floor = self.rows.get(FLOOR, {})
        for name in (name for name in self.rows if name not in _TITLES):
            under = [key for key, db in self.rows[name].items() if db < floor.get(key, -math.inf)]
            if "all_mean" in under:
                notes.append(
                    f"{name} scores under the floor, so it is worse than not separating at all. "
                    "Train it for longer before you compare it with another run."
                )
            elif sources := [key for key in under if key != "all_median"]:
                notes.append(f"{name} scores under the floor for {', '.join(sources)}.")
        return notes

    def __str__(self) -> str:
        """Give the scores as a Markdown table, with its title and its notes."""
        table = format_table({_TITLES.get(name, name): row for name, row in self.rows.items()})
        return paragraphs(f"{self.title}:", table, *self.notes)


def evaluation_text(project: Project) -> str:
    """Give the scores, each run's comparison with its control, and the test songs left out."""
    compared = comparisons_text(project) or paragraphs(*score_caveats(project))
    return paragraphs(str(Scores.of(project.workspace)), compared)


def comparisons_text(project: Project, pair: Sequence[str] = ()) -> str:
    """Compare the two runs of `pair`, or else each run with its control; "" if there is none."""
    found = [comparison_of(project, *pair)] if pair else comparisons(project).values()
    parts = [comparison_text(each, project.workspace.root, bool(pair)) for each in found]
    if parts and is_demo_music(project):
        parts.append("These songs are synthetic: no figure here is a gain on real music.")
    return paragraphs(*parts, *score_caveats(project)) if parts else ""


def comparison_text(comparison: Comparison, workspace: Path, is_chosen_pair: bool = False) -> str:
    """Show how two runs differ, the gains and the verdict; for a chosen pair, each song's too."""
    run, control, parts = comparison.run, comparison.control or "", []
    if comparison.differences:
        rows = [(key, *map(_as_text, values)) for key, values in comparison.differences.items()]
        parts.append(markdown_table(["Differs in", run, control], rows))
    elif control:
        parts.append(f"{run} and {control} have the same settings.")
    if comparison.overall.seeds and is_chosen_pair:
        table = comparison.by_song.assign(all=comparison.by_song.mean(axis=1))
        cells = table.map(lambda gain_db: "-" if math.isnan(gain_db) else f"{gain_db:+.2f}")
        parts.append(markdown_table([f"{run} - {control}, dB", *table], cells.itertuples()))
    if comparison.overall.seeds:
        gains = [(name, str(g), str(g.songs), g.verdict) for name, g in comparison.gains.items()]
        header = [f"{run} - {control}", "Gain (95% interval)", "Songs", "Verdict"]
        parts += [markdown_table(header, gains), gaps_text(comparison.by_song)]
    return paragraphs(*parts, verdict_text(comparison, workspace, is_chosen_pair))


def verdict_text(comparison: Comparison, workspace: Path, is_chosen_pair: bool = False) -> str:
    """Say whether a run beats its control, on what evidence, and how to get more of it."""
    run, gain, control = comparison.run, comparison.overall, comparison.control or ""
    is_of_two_models = gain.seeds == 1 and gain.verdict != NOT_ENOUGH
    seeds = "" if is_of_two_models else f"{counted(gain.seeds, 'seed')} and "
    basis = f"{gain}, over {seeds}{counted(gain.songs, 'test song')}"
    if gain.verdict in (BETTER, WORSE):
        return f"{run} is {gain.verdict} than {control}: {basis}."
    if gain.verdict != NOT_ENOUGH:
        return f"{run} shows no difference from {control}: {basis}."
    if not control:
        basis = "it has no trained control"
    elif not gain.seeds:
        basis = f"it and {control} have not been scored on the same songs"
    words = ["tacet", "compare", str(workspace), *([run, control] if is_chosen_pair else [])]
    advice = f"`{shlex.join(words)} --seeds {_ENOUGH_SEEDS}` trains the seeds that a verdict needs"
    if gain.songs == 1:
        advice = "A verdict needs more test songs"
    elif 0 < gain.songs < _ENOUGH_SONGS:
        advice += f", but {gain.songs} test songs can show only a large gain"
    return f"{run}: {NOT_ENOUGH} ({basis}). {advice}."


def differences_text(differences: Differences) -> str:
    """List the settings in which two runs differ, as in `separator.steps (500 against 2700)`."""
    pairs = {key: " against ".join(map(_as_text, pair)) for key, pair in differences.items()}
    return ", ".join(f"{key} ({pair})" for key, pair in pairs.items())


def _as_text(value: object) -> str:
    """Write a setting's value as JSON, but text without its quotes."""
    return value if value and isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def history_table(rounds: list[dict[str, Any]]) -> Table:
    """Tabulate what went into each run of each round, and how it scored."""
    rows, notes = [], []
    for each in rounds:
        number = each["round"]
        if added := each.get("added"):
            notes.append(f"Round {number} added {', '.join(added)}.")
        for name, run in each["runs"].items():
            made = ", ".join(run["collections"]) or "-", run["teacher"] or run["miner"] or "-"
            scores_db = run["validation_db"], run["test_db"]
            scores = ("-" if db is None else f"{db:.2f}" for db in scores_db)
            gain = "-"
            if run["gain"] and run["gain"]["gain_db"] is not None:
                gain = "{gain_db:+.2f} over {control}: {verdict}".format(**run["gain"])
            model = f"rounds/{number}/{name}" if run["model"] else "pruned"
            rows.append([str(number), name, *made, *scores, gain, model])
            notes += [
                f"In round {number}, {name} differs from {other} in {differences_text(found)}."
                for other, found in run["differences"].items()
                if found
            ]
    lead = (
        "The figures are SDR in dB. Test is a median over songs, while Gain is a mean, so the two "
        "may disagree."
    )
    header = ["Round", "Run", "Collections", "Miner or teacher", "Validation", "Test", "Gain"]
    return Table([*header, "Model"], rows, notes, lead)


def training_text(name: str, result: dict[str, Any]) -> str:
    """Say how a finished run did in validation, and how many steps of each kind it took."""
    steps = ", ".join(f"{count} {kind}" for kind, count in sorted(result["updates"].items()))
    score = result["validation"].get("score", math.nan)
    said = f"validation SDR {score:.2f} dB at step {result['kept_step']}"
    if held_out := result.get("held_out"):
        said = (
            f"agreement with the teacher {score:.2f} dB, on {len(held_out['songs'])} song(s) held "
            f"out of the collection. It separates at {held_out['student_speed']:.1f} times "
            "real time"
        )
        if speed := held_out.get("teacher_speed"):
            said += f", and the teacher at {speed:.1f}"
    return f"{name}: {said}. Steps: {steps}."


def is_demo_music(project: Project) -> bool:
    """Say whether the labelled songs are the demo's synthetic ones."""
    musdb = project.settings.data.musdb
    return bool(musdb) and is_demo_folder(project.path(musdb))
