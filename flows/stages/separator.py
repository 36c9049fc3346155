"""The stage `train`, which makes the model of one run from the audio that passes the gate."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from datasets_catalog.base.errors import DataError, MissingStageError, TacetError, UsageError
from datasets_catalog.base.files import remove_partial_files
from datasets_catalog.base.workspace import EXCERPTS_FILE, MODEL_FILE, SEGMENTS_FILE
from datasets_catalog.held_out.gate import Gate, load_apart, validation_tracks
from datasets_catalog.ingest.plan import mined_sources
from datasets_catalog.labelled.musdb_layout import Splits
from datasets_catalog.labelled.song_cache import CachedSong
from separator.models.settings import ARCHITECTURES, ModelSettings
from separator.teaching.settings import SELF
from separator.train.data.rows import choose_excerpts, choose_segments, rows_id, save_rows
from tacet_training.model_files import model_file, read_description

from ..config.project import Project
from ..config.settings import BASELINE, REMIX
from ..experiments.comparison import INITIAL_MODEL, LEFT_OUT, ROWS, TRAINING_SONGS, VALIDATION_SONGS
from ..experiments.rounds import keep_rounds
from ..experiments.runs import WITHOUT_EFFECT, Data, Run
from ..models.provenance import recording_sounds, sounds_heard, training_sounds
from ..models.teachers import promote_student, succession, teacher_model
from .job import run_labelling
from .stage import Inputs, NothingToDoError, Result, Stage, holding_lock, settings_inputs

if TYPE_CHECKING:
    from separator.train.data.pseudo_stems import PseudoSong
    from separator.train.data.stored_songs import StoredSong

log = logging.getLogger(__name__)

_FILES = {Data.EXCERPTS: EXCERPTS_FILE, Data.PSEUDO_STEMS: SEGMENTS_FILE}
_Songs = tuple[list[CachedSong], list[CachedSong]]


def run_training(project: Project, run: Run) -> Result:
    """Train a run if it is stale, as it also is once a song that it trains on is held out.

    Both its old model and its new one are kept in `rounds/`.
    """
    model = project.workspace.separators / run.name / MODEL_FILE
    with holding_lock(project.workspace, f"train/{run.name}"):
        gate = Gate.of(project.workspace.root, project.cache, project.settings.data)
        stage = separator_stage(project, run, gate)
        if stage.why_run():
            next(sounds_heard(project, model), None)  # records it, while its rows are still there
            keep_rounds(project)
        result = stage.ensure()
    keep_rounds(project)
    return result


def run_student(project: Project, run: Run) -> Result:
    """Train a student. Under `--teacher self`, one that validates better teaches the next."""
    result = run_training(project, run)
    while project.settings.teacher.model == SELF:
        teacher, score_db = succession(project), result["validation"].get("score", -math.inf)
        is_last = teacher.generation + 1 >= project.settings.teacher.generations
        stops = is_last or score_db <= teacher.score_db
        then = "Self-teaching stops here" if stops else "The student teaches next"
        log.info("%s: it has %.2f dB, and its teacher %.2f dB.", then, score_db, teacher.score_db)
        if stops:
            break
        promote_student(project, score_db)
        run_labelling(project)
        result = run_training(project, run)
    return result


def separator_stage(project: Project, run: Run, gate: Gate | None = None) -> Stage:
    """Describe a run's training. Only `run_training` gives a `gate`, and so a stage that can run.

    Without one nothing is decoded: what the gate last stopped is read from the records.
    """
    name, folder = f"train/{run.name}", project.workspace.separators / run.name
    record, splits = project.workspace.record(name) or {"inputs": {}}, _labelled_songs(project, run)
    inputs, started = _settings_inputs(run), run
    inputs[TRAINING_SONGS] = project.cache.fingerprint(splits.train)
    inputs[VALIDATION_SONGS] = project.cache.fingerprint(splits.valid)
    if run.start:
        inputs[INITIAL_MODEL], started = _with_init(project, run, folder)
    left_out, songs = record["inputs"].get(LEFT_OUT, []), None
    if gate:
        songs = load_apart(project.cache, splits.train, splits.valid, splits.test)
        kept = [song.song for split in songs for song in split]
        left_out = [song.name for song in splits.train + splits.valid if song not in kept]
        if left_out and "result" in record and _was_trained_on(folder, songs):
            record["inputs"][LEFT_OUT] = left_out  # the model never had them, so it stays
            project.workspace.save_record(name, record)
    inputs |= {LEFT_OUT: left_out} if left_out else {}
    rows = None
    if run.uses_collection:
        rows = _passing_rows(project, run, _chosen_rows(project, run, record, inputs), gate)
        _check_enough(project, run, rows)
        inputs[ROWS[run.data]] = rows_id(rows)

    def work(fingerprint: str) -> Result:
        assert songs, "Train through run_training."
        result = _train(project, started, songs, rows, fingerprint)
        run.save(folder)
        return result

    return Stage(project.workspace, name, inputs, [folder / MODEL_FILE], work, name, [folder])


def _labelled_songs(project: Project, run: Run) -> Splits:
    """List a run's labelled songs, with the stem set if it trains on that. A student needs none."""
    if run.settings.add_stem_set and not project.stem_songs:
        raise UsageError("separator.add_stem_set needs a stem set: add --stems DIR.")
    if run.data == Data.PSEUDO_STEMS and not project.settings.data.musdb:
        return Splits([], [], [])
    train, valid, test = project.splits.train, project.splits.valid, project.test_songs
    if run.settings.add_stem_set:
        held_out = {song.name.casefold() for song in valid + test}
        train = train + [s for s in project.stem_songs if s.name.casefold() not in held_out]
    return Splits(train, valid, test)


def _passing_rows(
    project: Project, run: Run, rows: pd.DataFrame, gate: Gate | None
) -> pd.DataFrame:
    """Drop the rows of the tracks that `gate` stops, or without one of those it last stopped."""
    name = f"held-out-tracks/{run.name}"
    before = set((project.workspace.record(name) or {}).get("result", ()))
    if not gate:
        return rows[~rows["track_id"].isin(before)]
    passing = gate.rows(project.training_catalog(), rows)
    if (stopped := (before | set(rows["track_id"])) - set(passing["track_id"])) != before:
        project.workspace.save_record(name, {"inputs": {}, "result": sorted(stopped)})
    return passing


def _settings_inputs(run: Run) -> Inputs:
    """Give those of a run's settings that can change its weights."""
    ignore = {*WITHOUT_EFFECT, "init", *ARCHITECTURES} - {run.settings.model}
    ignore |= ModelSettings.model_fields.keys() if run.start else set()
    inputs = settings_inputs("separator", run.settings, ignore)
    for saved_rows in ("separator.remix.excerpts", "separator.student.segments"):
        inputs.pop(saved_rows, None)  # the rows count, and not the name of their file
    return inputs


def _with_init(project: Project, run: Run, folder: Path) -> tuple[str, Run]:
    """Give the initial model's fingerprint, and the run with that model named from any folder."""
    reference = project.model(run.start, run.settings.init_config, run.settings.trusted_class)
    changes = {"init": reference.name, "init_config": reference.config}
    started = replace(run, settings=run.settings.model_copy(update=changes))
    if not reference.is_path:
        return reference.identity() if reference.is_class else reference.name, started
    file = model_file(Path(reference.name))
    own = [project.workspace.separators / name for name in (BASELINE, REMIX)]
    if file.parent == folder or (folder in own and file.parent in own):
        raise UsageError(
            f"Training would overwrite {reference.name}, which it starts from: give the new run a "
            "--name."
        )
    if reference.config:
        return reference.identity(), started
    return project.cache.file_digest(file) if file.is_file() else run.start, started


def _was_trained_on(folder: Path, songs: _Songs) -> bool:
    """Tell whether the model in `folder` names exactly these training and validation songs."""
    if not (folder / MODEL_FILE).exists():
        return False
    made = read_description(folder, "separator")["provenance"]
    names = [[song.name for song in split] for split in songs]
    return names == [made.get("songs"), made.get("validation_songs", names[1])]


def _chosen_rows(project: Project, run: Run, record: Result, inputs: Inputs) -> pd.DataFrame:
    """Read a run's excerpts or segments. An unfinished run keeps the rows that it began with."""
    remix, saved = run.settings.remix, project.workspace.separators / run.name / _FILES[run.data]
    given = remix.excerpts or run.settings.student.segments
    if "result" not in record and saved.exists() and not (given or project.settings.data.snapshot):
        rows = pd.read_parquet(saved)
        if record["inputs"] == inputs | {ROWS[run.data]: rows_id(rows)}:
            return rows
    if run.data == Data.EXCERPTS:
        remix = remix.model_copy(update={"excerpts": given and str(project.path(given))})
        rows = choose_excerpts(project.training_catalog(), remix)
        return rows[rows["source"].isin(project.settings.data.sources)]  # a miner may know others
    if not project.has_table("segments"):
        raise MissingStageError("There are no pseudo-stems to learn from: run `tacet label` first.")
    hours = project.settings.teacher.student_hours
    return choose_segments(
        project.training_catalog(), project.path(given) if given else None, hours
    )


def _check_enough(project: Project, run: Run, rows: pd.DataFrame) -> None:
    """Refuse rows that are too few to train on."""
    if run.data == Data.EXCERPTS:
        if rows.empty:
            raise NothingToDoError(
                f"There is no excerpt to remix, so {run.name} is not trained. If `tacet calibrate` "
                "shows no threshold, it says what would help. Otherwise add more music with "
                "--unlabeled."
            )
    elif rows.empty:
        raise DataError("A student has no segment to learn from: add music to the collection.")
    elif not (project.settings.data.musdb or validation_tracks(project.training_catalog(), rows)):
        raise DataError(
            "Without --musdb, a student needs two different tracks, one of them to validate on: "
            "add music to the collection."
        )


def _train(
    project: Project, run: Run, songs: _Songs, rows: pd.DataFrame | None, fingerprint: str
) -> Result:
    """Train the model, record what it has heard beside it, and give the figures of its training."""
    from separator.train.trainer import SavedExcerpts, train_separator
    from tacet_training.devices import require_gpu
    from tacet_training.launch import on_all_devices

    folder, compute = project.workspace.separators / run.name, project.settings.compute
    if project.settings.is_for_a_gpu:
        require_gpu(compute)
    remove_partial_files(folder)
    (train, valid), settings, figures = songs, run.settings, {}
    excerpts, pseudo, kept_back = None, list["PseudoSong"](), list["StoredSong"]()
    if rows is not None:
        with project.workspace.publishing():
            save_rows(folder / _FILES[run.data], rows)
        figures["made_of"] = _made_of(project, run, rows)
        if run.data == Data.EXCERPTS:
            _log_excerpts(project, rows)
            excerpts = SavedExcerpts(folder / EXCERPTS_FILE, project.training_data)
        else:
            pseudo, kept_back = _student_tracks(project, rows, keep_back=not valid)
    if kept_back:  # they give the figure that is reported, so they must not choose the model
        settings = settings.model_copy(update={"keep": "last"})
    data = train, valid or kept_back, excerpts
    job = partial(train_separator, *data, settings, compute, folder, fingerprint, pseudo)
    with recording_sounds(
        project, folder, training_sounds(project, train + valid, rows, run.start)
    ):
        result = on_all_devices(job, compute)
    if kept_back:
        figures["held_out"] = _timed(project, run, kept_back)
    return result | figures


def _made_of(project: Project, run: Run, rows: pd.DataFrame) -> Result:
    """Name the collections that a run's rows come from, and their miner or their teacher."""
    first, made_of = rows.iloc[0], {"collections": sorted(rows["collection"].unique())}
    if run.data == Data.EXCERPTS:
        return made_of | {"miner": f"{first.get('miner', 'detector')} {first['detector_id']}"}
    labelled = (project.workspace.record("label") or {}).get("result", {})
    snapshot = project.training_catalog().snapshot
    title = snapshot.teacher.get("name", "") if snapshot else labelled.get("teacher", "")
    return made_of | {"teacher": f"{title} {first['teacher_id']}".strip()}


def _log_excerpts(project: Project, rows: pd.DataFrame) -> None:
    """Say how many excerpts each source has, and warn of a mined source that has none."""
    counts = rows["source"].value_counts()
    log.info("Remixing with %s.", ", ".join(f"{n} excerpts of D_{s}" for s, n in counts.items()))
    for source in mined_sources(project.settings.data.sources, project.settings.extraction):
        if source not in counts:
            log.warning("D_%s is empty, so the remix step leaves %s out.", source, source)


def _student_tracks(
    project: Project, rows: pd.DataFrame, keep_back: bool
) -> tuple[list["PseudoSong"], list["StoredSong"]]:
    """Open the tracks that a student learns from, and with `keep_back` others to validate on."""
    from separator.train.data.stored_songs import pseudo_songs

    catalog = project.training_catalog()
    tracks = pseudo_songs(catalog, rows)
    kept_back = (
        [tracks.pop(id).song for id in validation_tracks(catalog, rows)] if keep_back else []
    )
    hours = rows["duration_s"][rows["track_id"].isin(tracks)].sum() / 3600
    log.info("Learning from %.1f hours of pseudo-stems, in %d tracks.", hours, len(tracks))
    return list(tracks.values()), kept_back


def _timed(project: Project, run: Run, kept_back: list["StoredSong"]) -> Result:
    """Name a student's validation tracks, and time the student and its teacher on the first."""
    from separator.evaluation import separation_speed

    speed = partial(separation_speed, kept_back[0].mixture(), project.settings.compute.device)
    student = project.model(f"separators/{run.name}", "", run.settings.trusted_class)
    figures = {"songs": [song.name for song in kept_back], "student_speed": speed(student)}
    if not project.settings.data.snapshot:
        with suppress(TacetError):  # a machine that only trains may lack the teacher
            figures["teacher_speed"] = speed(teacher_model(project))
    return figures
