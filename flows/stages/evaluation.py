"""The stage `evaluate`, which scores each model, the floor and the ceiling on unheard songs."""

import logging
from collections.abc import Sequence
from pathlib import Path

from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.labelled.songs import Song
from separator.loading.reference import ModelReference, open_model

from ..config.project import Project
from ..config.settings import CEILING, FLOOR
from ..experiments.comparison import MODEL, given_model, scores_name
from ..experiments.rounds import keep_rounds
from ..experiments.runs import trained_runs, trusted_class
from ..models.provenance import HEARD_SONGS, heard_test_songs, songs_left_out
from .stage import NothingToDoError, Result, Stage, holding_lock, settings_inputs

log = logging.getLogger(__name__)


def run_evaluation(project: Project, only: Sequence[str] = ()) -> None:
    """Score every trained run, or `only` these runs and models.

    A test song that any run has heard is left out for all of them, so that their scores compare.
    """
    workspace = project.workspace
    given = {name: model for name in only if (model := given_model(project, name))}
    wants_runs = not only or len(given) < len(only)
    if wants_runs:
        evaluation_stages(project, only)  # refuses to go on without a run or a test song
    with holding_lock(workspace, "evaluate"):
        runs = {name: workspace.separators / name for name in trained_runs(workspace, seeds=True)}
        heard = heard_test_songs(project, runs)
        if heard != songs_left_out(workspace):
            workspace.save_record(HEARD_SONGS, {"inputs": {}, "result": heard})
        # Once a song is left out, no run may keep a score that counts it.
        stages = evaluation_stages(project, () if heard else only) if heard or wants_runs else []
        heard |= heard_test_songs(project, {name: Path(m.name) for name, m in given.items()})
        for warning in filter(None, (model.test_songs_warning() for model in given.values())):
            log.warning("%s", warning)
        songs = [song for song in project.test_songs if song.name not in heard]
        stages += [_scoring_stage(project, scores_name(m), songs, m) for m in given.values()]
        for stage in stages:
            stage.ensure()
    keep_rounds(project)
    if not songs:
        raise NothingToDoError(
            "Every test song has been heard in training, so there is no score: add others to "
            "test/, or run `tacet train`, which trains without them."
        )


def evaluation_stages(project: Project, only: Sequence[str] = ()) -> list[Stage]:
    """Describe the scoring of every trained run, or `only` of these and their other seeds."""
    runs = trained_runs(project.workspace, seeds=True)
    runs = [run for run in runs if not only or run in only or run.partition("@")[0] in only]
    if not runs:
        raise MissingStageError("There is no separator to score: run `tacet train` first.")
    if not project.test_songs:
        raise NothingToDoError(f"{project.settings.data.musdb} has no test/ folder to score on.")
    heard = songs_left_out(project.workspace)
    songs = [song for song in project.test_songs if song.name not in heard]
    return [_scoring_stage(project, name, songs) for name in (FLOOR, *runs, CEILING)]


def _scoring_stage(
    project: Project, name: str, songs: Sequence[Song], given: ModelReference | None = None
) -> Stage:
    """Describe the scoring of one system: the floor, the ceiling, a run, or a `given` model."""
    workspace, settings = project.workspace, project.settings
    folder, is_model = workspace.scores / name / "test", name not in (FLOOR, CEILING)

    def work(fingerprint: str) -> Result:
        from separator import evaluation
        from separator.loading.opening import with_sources
        from tacet_training.devices import choose_device

        system: evaluation.System = evaluation.floor if name == FLOOR else evaluation.ceiling
        if is_model:
            sources = settings.data.sources
            named = given or project.model(f"separators/{name}", "", trusted_class(project, name))
            model = with_sources(open_model(named, sources), sources, named.name)
            model.to(choose_device(settings.compute.device))
            system = evaluation.model_system(model, settings.evaluation)
        evaluation.evaluate(system, project.cache.load(songs), settings.evaluation, folder)
        return {"songs": [song.name for song in songs]}

    inputs = settings_inputs("evaluation", settings.evaluation)
    inputs["the test songs"] = project.cache.fingerprint(songs)
    inputs["the test mixtures"] = project.cache.mixtures_fingerprint(songs)
    if is_model and not given:
        inputs[MODEL] = project.cache.file_digest(workspace.separators / name / MODEL_FILE)
    return Stage(workspace, f"evaluate/{name}", inputs, [folder], work, lock="evaluate")
