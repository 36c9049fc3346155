"""Each setting changes what is made, or gets the reason why it cannot."""

from dataclasses import replace
from functools import reduce
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
import torch
from tacet_demucs.flows.config.checks import why_idle
from tacet_demucs.flows.config.choices import Choices
from tacet_demucs.flows.config.keys import fields, nested, path_of
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.doctor.samples import SongPool
from tacet_demucs.flows.experiments.runs import WITHOUT_EFFECT
from tacet_demucs.flows.plan import stage_statuses

from datasets_catalog.base.settings_group import merged, value_at
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.models.settings import ARCHITECTURES
from separator.settings import SeparatorSettings
from separator.train.data.pseudo_stems import PseudoSong
from separator.train.data.sampler import Material
from separator.train.trainer import prepare
from tacet_demucs import configure
from tacet_training.optimization import Learner, total_steps
from tests import bands

TINY = {
    **{"steps": 2, "batch_size": 6, "extract_s": 0.25, "remix.excerpt_s": 0.25},
    **{"remix.probability": 1, "band_masker.channels": [4, 8, 16], "demucs.channels": 8},
    "demucs.depth": 2,
}
# They act in validation or on the catalog's rows, or name another model. Other tests cover them.
ELSEWHERE = (
    *("model", "init", "custom", "validations", "keep", "add_stem_set", *ARCHITECTURES),
    *("remix.excerpts", "remix.collections", "remix.track_cap_s", "student.segments"),
    *WITHOUT_EFFECT,
)
CHANGED = {
    "remainder": {"remainder": "other"},
    "loss.ignore": {"loss.ignore": ["other"]},
    "loss.distance": {"loss.distance": "l1"},
    "loss.dissimilarity_weight": {"loss.dissimilarity_weight": 0.1},
    "remix.probability": {"remix.probability": 0.1},
    "remix.distance": {"remix.distance": "l1"},
    "schedule": {"schedule": "step"},
    "downsample": {"downsample": 2},
    "clip_norm": {"clip_norm": 1e-9},
    "stride_s": {"stride_s": 0.1},
    "augment.pseudo_pitch_semitones": {"augment.pseudo_pitch_semitones": 3},
}
KEYS = [k for k in fields(SeparatorSettings) if not {k, k.split(".")[0]} & set(ELSEWHERE)]


@pytest.fixture(scope="module")
def materials(tmp_path_factory):
    folder = tmp_path_factory.mktemp("effects")
    bands.write_song(folder / "songs/a", 1, 3, [("vocals", 0, 2)])
    bands.write_song(folder / "songs/b", 2, 8, [("bass", 0, 5)])
    cache = SongCache(folder / "cache")
    songs = cache.load(find_songs(folder / "songs", DEFAULT_SOURCES))
    two = cache.load(find_songs(folder / "songs", ("vocals", "accompaniment")))[1]
    pseudo = [PseudoSong(two, np.array([0.2] * 4 + [1] * 4))]
    return Material(songs, (), {"bass": SongPool(songs[0])}), Material(songs, pseudo)


def choices_with(values):
    trees = (nested(f"separator.{key}", value) for key, value in values.items())
    return Choices("cpu", user=reduce(merged, trees, {"teacher": {"model": "self"}}))


def outcome(choices, material):
    """What the trained model gives, and for how many steps it would be trained."""
    settings = choices.settings
    (_, objective), own = prepare(material, [], settings.separator), settings.separator
    learner = Learner(objective.trained, objective, own, settings.compute)
    for step in range(2):
        for update in objective.updates(step, range(own.batch_size)):
            learner.learn(update, step)
        learner.end_step()
    kept = getattr(learner.kept_model, "model", learner.kept_model).eval()
    with torch.no_grad():
        estimates = kept(torch.linspace(0, 999, 4000).sin().expand(1, 2, -1))
    return estimates.flatten().tolist(), total_steps(own, objective.n_crops)


def another_value(key, value):
    field = fields(SeparatorSettings)[key]
    if isinstance(value, bool | int):
        return not value if isinstance(value, bool) else value + 1
    is_share = any(
        getattr(m, "le", None) == 1 or getattr(m, "lt", None) == 1 for m in field.metadata
    )
    return (0.1 if value > 0.5 else 0.9) if is_share else 2 * value + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", ["band_masker", "demucs"])
def test_a_setting_takes_effect_or_says_why_not(model, materials):
    base, ignored = TINY | {"model": model}, []
    unchanged = [outcome(choices_with(base), material) for material in materials]
    values = choices_with(base).settings.separator.model_dump()
    for key in KEYS:
        before = base | {"remainder": "other"} if key == "loss.ignore" else base
        change = CHANGED.get(key) or {key: another_value(key, value_at(values, key.split(".")))}
        choices, is_students = choices_with(before | change), "student" in key or "pseudo" in key
        if why_idle(choices.settings, path_of(f"separator.{key}")):
            continue
        material = materials[is_students]
        same = unchanged[is_students] if before is base else outcome(choices_with(before), material)
        ignored += [key] * (outcome(choices, material) == same)
    assert not ignored


@pytest.mark.slow
def test_any_other_number_or_choice_makes_a_stage_stale_or_says_why_not(finished):
    workspace = Project.open(finished).workspace
    stored, ignored = Choices.read(workspace), set()
    values = stored.settings.model_dump()
    for key, field in fields().items():
        value = value_at(values, key.split("."))
        if key.startswith(("separator.", "compute.", "preset")):
            continue
        if get_origin(field.annotation) is Literal:
            value = next(choice for choice in get_args(field.annotation) if choice != value)
        elif isinstance(value, bool | int):
            value = not value if isinstance(value, bool) else value + 1
        elif isinstance(value, float):
            value = 0.9 * value or 0.1
        else:
            continue
        choices = replace(stored, user=merged(stored.user, nested(key, value)))
        if not why_idle(choices.settings, path_of(key)):
            statuses = stage_statuses(Project(workspace, choices.settings))
            if all(s.state == "done" or s.stage.startswith(("train/", "report")) for s in statuses):
                ignored.add(key)
    limits = ("max_track_s", "timeout_s")  # they act on the next job
    assert ignored == {f"extraction.{name}" for name in limits}


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ({"separator.demucs.depth": 3}, "demucs.depth has no effect: the model is band_masker"),
        ({"separator.epochs": 3}, "separator.epochs has no effect: steps is not 0"),
        ({"with_teacher.steps": 3}, "with_teacher.steps has no effect: no --teacher"),
        ({"miner.kind": "separator", "detector.width": 4}, "detector.width has no effect"),
    ],
)
def test_the_reason_is_given_when_the_setting_is_made(tmp_path, caplog, overrides, warning):
    configure(tmp_path, preset="cpu", overrides=overrides)
    assert warning in caplog.text
    caplog.clear()
    configure(tmp_path, overrides={"separator.seed": 1})
    assert not caplog.text
