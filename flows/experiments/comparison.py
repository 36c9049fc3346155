"""Compare a trained run with its control, or any two runs or models.

Only the stages' records are asked, so a pair of runs is judged by what each was really trained
with, whatever the settings say today.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from datasets_catalog.base.errors import MissingStageError, UsageError, did_you_mean
from datasets_catalog.base.workspace import MODEL_FILE
from separator.loading.bags import PUBLISHED
from separator.loading.reference import ModelReference
from separator.metrics.comparison import Comparison, Differences
from separator.metrics.summary import track_medians
from tacet_training.model_files import read_description

from ..config.project import Project
from ..config.settings import BASELINE
from .runs import RUN_FILE, Data, Run, is_repeat, planned_run, trained_runs

# The names of inputs of the stages `train` and `evaluate`.
ROWS = {Data.EXCERPTS: "the excerpts", Data.PSEUDO_STEMS: "the pseudo-stems"}
TRAINING_SONGS, VALIDATION_SONGS = "the training songs", "the validation songs"
LEFT_OUT, INITIAL_MODEL, MODEL = "the songs left out", "the initial model", "the model"


class TrainedRun(NamedTuple):
    """A run whose training has finished, with the record of that stage."""

    run: Run
    record: dict[str, Any]
    model_id: str
    scored_on: dict[str, Any] | None
    """The test songs and the way of scoring; None unless this very model has been scored."""

    @property
    def as_trained(self) -> Run:
        """The run with its start named by content, since a path may hold several models in turn."""
        start = self.record["inputs"].get(INITIAL_MODEL, "")
        return replace(self.run, settings=self.run.settings.model_copy(update={"init": start}))

    def had_the_same(self, other: "TrainedRun", *inputs: str) -> bool:
        """Tell whether both were trained on the same labelled songs, and these further inputs."""
        keys = (TRAINING_SONGS, VALIDATION_SONGS, LEFT_OUT, *inputs)
        return all(self.record["inputs"].get(k) == other.record["inputs"].get(k) for k in keys)


class TrainedRuns:
    """A workspace's finished runs: `by_name` has every seed, and `runs` each run's first."""

    def __init__(self, project: Project) -> None:
        """Load each finished run, and note what its present model was scored on, if anything."""
        self._workspace = workspace = project.workspace
        self.by_name: dict[str, TrainedRun] = {}
        for name in trained_runs(workspace, seeds=True):
            record, folder = workspace.record(f"train/{name}") or {}, workspace.separators / name
            if "result" in record:
                model_id = project.cache.file_digest(folder / MODEL_FILE)
                scoring = workspace.record(f"evaluate/{name}") or {"inputs": {}}
                is_scored = scoring["inputs"].pop(MODEL, None) == model_id and "result" in scoring
                is_there = any((workspace.scores / name).glob("test/*.json"))
                scored_on = scoring["inputs"] if is_scored and is_there else None
                self.by_name[name] = TrainedRun(Run.load(folder), record, model_id, scored_on)
        self.runs = [each for each in self.by_name.values() if not each.run.repeats]

    def named(self, name: str) -> TrainedRun:
        """Give the finished run or seed of this name, and refuse any other name."""
        if name not in self.by_name:
            raise MissingStageError(
                f"No run called {name!r} has finished training. Trained so far: "
                f"{', '.join(self.by_name) or 'none'}.{did_you_mean(name, self.by_name)}"
            )
        return self.by_name[name]

    def control_of(self, trained: TrainedRun) -> TrainedRun | None:
        """Find the run that was trained as this one was, but without the collection."""
        for other in self.runs:
            has_its_songs = other.had_the_same(trained) or not trained.run.uses_collection
            if has_its_songs and other.as_trained.is_control_of(trained.as_trained):
                return other
        return None

    def scores(self, trained: TrainedRun, like: TrainedRun) -> dict[int, pd.DataFrame]:
        """Read the `track_medians` of each of a run's seeds that was scored as `like` was."""
        repeats = [
            other
            for other in self.by_name.values()
            if other.run.repeats == trained.run.name
            and other.had_the_same(trained, *ROWS.values())
            and other.as_trained.is_like(trained.as_trained, ["seed"])
        ]
        return {
            each.run.seed: track_medians(self._workspace.scores / each.run.name)
            for each in (trained, *repeats)
            if each.scored_on == like.scored_on is not None
        }

    def compare(self, a: TrainedRun, b: TrainedRun | None) -> Comparison:
        """Give the gain of `a` over `b`, from all their seeds."""
        if b is None:
            return Comparison.of(a.run.name, None, {}, {}, {})
        own, other = self.scores(a, like=a), self.scores(b, like=a)
        return Comparison.of(a.run.name, b.run.name, own, other, a.run.differences(b.run))


def comparisons(project: Project) -> dict[str, Comparison]:
    """Compare each trained run with its control. `baseline` and the added controls have none."""
    trained = TrainedRuns(project)
    return {
        each.run.name: trained.compare(each, trained.control_of(each))
        for each in trained.runs
        if each.run.name != BASELINE
        and (each.run.name in project.settings.named or each.run.uses_collection)
    }


def comparison_of(project: Project, a: str, b: str) -> Comparison:
    """Give the gain of `a` over `b`, which are scored runs or single models.

    Two runs are two ways of training, and luck plays a part, so their verdict needs seeds. Which
    of two given models is better depends on the songs alone, so its interval is over songs.
    """
    workspace, models = project.workspace, {name: given_model(project, name) for name in (a, b)}
    if not any(model or is_repeat(name) for name, model in models.items()):
        trained = TrainedRuns(project)
        return trained.compare(trained.named(a), trained.named(b))
    scores = (scores_name(model) if model else name for name, model in models.items())
    own, other = (track_medians(workspace.scores / name) for name in scores)
    folders = [Path(m.name) if m else workspace.separators / name for name, m in models.items()]
    differences: Differences = {"model": (a, b)}
    if all((folder / RUN_FILE).exists() for folder in folders):
        differences = Run.load(folders[0]).differences(Run.load(folders[1]))
        if (first := _collections(folders[0])) != (second := _collections(folders[1])):
            differences = {"collections": (first, second), **differences}
    # Two equal seeds add nothing to the interval, which leaves the one over songs.
    found = Comparison.of(a, b, {0: own, 1: own}, {0: other, 1: other}, differences)
    return replace(found, gains={name: replace(g, seeds=1) for name, g in found.gains.items()})


def _collections(folder: Path) -> str:
    """Name the collections whose excerpts the model in `folder` has learnt from."""
    mined = read_description(folder, "separator")["provenance"].get("snapshot") or {}
    return ", ".join(mined.get("collections", []))


def given_model(project: Project, name: str) -> ModelReference | None:
    """Give the model that `name` means, or None if it can only be the name of a run.

    A path is looked for in the workspace first, as `rounds/1/remix` is.
    """
    if name in trained_runs(project.workspace, seeds=True):
        return None
    trusted = project.settings.separator.trusted_class or None
    is_inside = "/" in name and (name.startswith("rounds/") or project.path(name).exists())
    model = ModelReference(str(project.path(name)) if is_inside else name, "", trusted)
    return model.absolute() if model.is_path or model.is_class or name in PUBLISHED else None


def scores_name(model: ModelReference) -> str:
    """Name the folder in `scores/` of a model that is no run, by the model's content."""
    return f"model~{model.identity()}"


def check_pair(project: Project, names: Sequence[str], n_seeds: int) -> int:
    """Refuse two names that cannot be compared, and give how many seeds to train of each.

    That is `n_seeds`, or none if either name is a single model, such as `remix@1` or a path.
    """
    if isinstance(names, str) or len(names) != 2:
        raise UsageError("Name two runs, as in `tacet compare ws remix baseline`, or none.")
    if names[0] == names[1]:
        raise UsageError(f"Both runs are {names[0]}: name two different ones.")
    models = {name: given_model(project, name) for name in names}
    if single := [name for name in names if models[name] or is_repeat(name)]:
        if n_seeds > 1:
            raise UsageError(f"{single[0]} is a single model, so it does not go with --seeds.")
        n_seeds = 0
    for name, model in models.items():
        if model:
            model.find()
        elif n_seeds:
            planned_run(project, name)
        else:
            TrainedRuns(project).named(name)
    return n_seeds
