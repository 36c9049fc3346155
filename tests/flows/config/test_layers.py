"""The preset, the model's recipe and the user's choice, and `tacet settings`."""

import json
import tomllib
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.config.keys import fields
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.experiments.runs import planned_run

from datasets_catalog.base.errors import MissingStageError, UsageError
from separator.loading.model_file import save_separator
from separator.models.registry import build_model
from tacet_demucs import configure


@pytest.fixture
def ws(tmp_path):
    configure(tmp_path / "ws", preset="cpu")
    return tmp_path / "ws"


def test_only_the_users_choices_are_stored(ws):
    configure(ws, overrides={"separator.steps": "30"})
    assert tomllib.loads((ws / "tacet.toml").read_text()) == {
        "format_version": 5,
        "preset": "cpu",
        "separator": {"steps": 30},
    }


def test_a_choice_stays_although_it_equals_a_presets_value(ws):
    configure(ws, overrides={"separator.model": "band_masker"})
    assert configure(ws, preset="gpu").separator.model == "band_masker"
    steps = preset_settings("cpu", model="demucs").separator.steps
    assert steps != preset_settings("cpu").separator.steps
    configure(ws, preset="cpu", overrides={"separator.steps": steps})
    configure(ws, overrides={"separator.model": "demucs"})
    assert configure(ws, overrides={"separator.model": "band_masker"}).separator.steps == steps


def test_a_model_brings_its_recipe_however_it_is_chosen(ws, tmp_path):
    demucs = preset_settings("cpu", model="demucs").separator
    assert configure(ws, overrides={"with_teacher.model": "demucs"}).student_separator == demucs
    assert configure(ws, name="a", overrides={"separator.model": "demucs"}).named["a"] == demucs
    with (ws / "tacet.toml").open("a") as file:
        file.write('[separator]\nmodel = "demucs"\n')
    assert Project.open(ws).settings.separator == demucs

    save_separator(tmp_path / "m.safetensors", build_model(demucs, ["drums", "bass"]), {})
    init = {"separator.init": tmp_path / "m.safetensors"}
    tuned = configure(tmp_path / "other", preset="cpu", overrides=init).separator
    assert (tuned.learning_rate, tuned.steps) == (demucs.learning_rate, demucs.steps)


@pytest.mark.parametrize("table", ["separator", "with_teacher", "named.a"])
def test_a_typed_path_is_read_from_the_current_folder(ws, tmp_path, monkeypatch, table):
    model = build_model(preset_settings("demo").separator, ["drums", "bass"])
    save_separator(tmp_path / "x", model, {})
    monkeypatch.chdir(tmp_path)
    configure(ws, overrides={f"{table}.init": "./x"})
    run = {"separator": "baseline", "with_teacher": "student", "named.a": "a"}[table]
    assert planned_run(Project.open(ws), run).start == str(tmp_path / "x")


def test_settings_shows_each_value_and_its_layer(ws, tacet):
    def shown(*arguments):
        found = json.loads(tacet("settings", ws, *arguments, "--json"))
        return {key: (each["value"], each["from"]) for key, each in found.items()}

    steps = preset_settings("cpu").separator.steps
    assert shown("separator.steps", "Separator.Seed") == {
        "separator.steps": (steps, "recipe"),
        "separator.seed": (0, "preset"),
    }
    assert shown("--set=separator.steps=9") == {"separator.steps": (9, "user")}
    assert shown("--run=a", "--set=separator.steps=5") == {"separator.steps": (5, "user")}
    assert shown("separator.steps") == {"separator.steps": (9, "user")}
    assert shown("--unset=separator.steps") == {"separator.steps": (steps, "recipe")}
    assert shown("separator.steps", "--run=a") == {"separator.steps": (5, "user")}
    assert shown("separator.seed", "--run=a@2")["separator.seed"][0] == 2
    assert shown().keys() == fields().keys() - {"named", "with_teacher"} | {"named.a.steps"}
    assert all(key.startswith("miner.") for key in shown("miner"))
    assert tomllib.loads(tacet("settings", ws))["named"] == {"a": {"steps": 5}}
    for wrong in (["separator.step"], ["--unset=separator.step"]):
        with pytest.raises(UsageError, match=r"Did you mean separator\.steps"):
            shown(*wrong)
    with pytest.raises(UsageError, match="no run 'b'"):
        shown("--run=b")


def test_settings_shows_what_it_has_changed(ws, tacet):
    assert "= {}" in tacet("settings", ws, "--unset=separator.remix.collections.rock")
    assert "augment.tempo = 0.1 " in tacet("settings", ws, "--set=separator.augment.tempo=0.1")
    tacet("settings", ws, "--set=separator.remix.probability=0.5")
    shown = tacet("settings", ws, "separator.remix.probability", "--run=baseline")
    assert "= 0.0" in shown and "learns from labelled songs" in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--run=typo --unset=separator.steps", "no run 'typo'"),
        ("--run=control --set=teacher.model=self", "the student's control is baseline"),
        ("--run=control~a --set=separator.steps=1", "tacet compare --seeds"),
        ("separator.typo --set=separator.steps=1", "no setting separator.typo"),
        ("--set=named.baseline.steps=1", "cannot be called 'baseline'"),
        ("--set=named.a/b.steps=1", "cannot be called 'a/b'"),
        ("--set=named.a=1", "such as named.a.model"),
        ("--set=with_teacher.step=1", "Did you mean with_teacher.steps?"),
        ("--set=with_teacher.steps=-1", "with_teacher.steps cannot be -1"),
    ],
)
def test_a_refused_settings_command_stores_nothing(ws, tacet, arguments, words):
    before = (ws / "tacet.toml").read_text()
    with pytest.raises(UsageError) as refusal:
        tacet("settings", ws, *arguments.split())
    assert words in str(refusal.value) and (ws / "tacet.toml").read_text() == before


def test_taking_a_choice_back_creates_no_workspace(tmp_path, tacet):
    with pytest.raises(MissingStageError, match="not a workspace"):
        tacet("settings", tmp_path / "typo", "--unset=separator.steps")
    assert not (tmp_path / "typo").exists()


def test_a_built_in_name_is_not_taken_silently_for_a_run_of_ones_own(ws, caplog):
    configure(ws, name="mine", overrides={"separator.steps": 5})
    assert not caplog.text
    configure(ws, name="remix", overrides={"separator.steps": 5})
    assert "changes not only remix" in caplog.text
    configure(ws, name="student")
    assert "no --teacher, so 'student' is only the name" in caplog.text


def test_runs_that_start_together_keep_their_own_settings(tmp_path):
    names, barrier = "abcdef", Barrier(6)

    def start(name):
        barrier.wait()
        configure(tmp_path, preset="cpu", name=name, overrides={"separator.seed": ord(name)})

    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(start, names))
    named = Project.open(tmp_path).settings.named
    assert {name: own.seed for name, own in named.items()} == {name: ord(name) for name in names}
