import subprocess
import sys

import pytest
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.config.keys import fields, parse_assignment
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.config.settings import PRESETS

from datasets_catalog.base.errors import FormatError, UsageError
from tacet_demucs import configure


def set_in(workspace, *assignments, **options):
    overrides = dict(map(parse_assignment, assignments))
    return configure(workspace, overrides=overrides, **{"preset": "cpu"} | options)


def test_the_paper_preset_has_the_papers_numbers():
    paper = preset_settings("paper")
    detector, separator, remix = paper.detector, paper.separator, paper.separator.remix
    assert (detector.epochs, detector.batch_size, detector.learning_rate) == (40, 64, 5e-4)
    assert (detector.silence_db, detector.softness_db, detector.smoothing_s) == (-13, 0, 0)
    assert not detector.augment
    assert (paper.calibration.rule, paper.calibration.precision) == ("paper", 0.95)
    assert (separator.epochs, separator.batch_size, separator.learning_rate) == (400, 128, 5e-4)
    assert separator.decay_every_epochs == 160
    assert (separator.extract_s, separator.stride_s, separator.loss.distance) == (5, 0.5, "l1")
    assert (remix.probability, remix.rate_factor, remix.rest_weight) == (0.25, 0.1, 1e-6)


def test_every_setting_has_a_sentence():
    assert [
        key for key, field in fields().items() if not (field.description or "").endswith(".")
    ] == []


@pytest.mark.parametrize("preset", PRESETS)
def test_settings_come_back_from_the_workspace(tmp_path, preset):
    assert configure(tmp_path, preset=preset) == Project.open(tmp_path).settings


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("separator.epoch=3", "Did you mean separator.epochs?"),
        ("seperator.remix.probability=1", "Did you mean separator.remix.probability?"),
        ("rest_weight=1", "Did you mean separator.remix.rest_weight?"),
        ("separator.remix.probability=2", "less than or equal to 1"),
        ("separator.remix.probability=atuo", "probability cannot be 'atuo'"),
        ("calibration.min_threshold=2", "or 'auto'"),
        ("detector.learning_rate=fast", "valid number"),
        ("detector.learning_rate=nan", "finite"),
        ("separator.model=demux", "Did you mean demucs?"),
        ("separator.remix=0", "a group of settings"),
        ("extraction.sources=vocal", "Did you mean vocals?"),
        ("extraction.thresholds.vocal=0.5", "Did you mean vocals?"),
        ("separator.spectral.tempo=0.1", "Did you mean separator.augment.tempo?"),
        ("preset_revision=3", "There is no setting preset_revision."),
        ("extraction.excerpt_s=0.5", "cannot be more than"),
        ("compute.cluster=localhost", "tcp://HOST:PORT"),
        ("detector.steps", "KEY=VALUE"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, assignment, words):
    with pytest.raises(UsageError) as refusal:
        set_in(tmp_path / "ws", assignment)
    assert words in str(refusal.value) and not (tmp_path / "ws").exists()


def test_values_may_be_typed_loosely(tmp_path):
    settings = set_in(
        tmp_path,
        "Calibration.Rule = PAPER",
        "extraction.sources=bass, vocals",
        "detector.batch-size=3",
    )
    assert settings.calibration.rule == "paper" and settings.detector.batch_size == 3
    assert settings.extraction.sources == ("bass", "vocals")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_file_as_windows_saves_it_with_paths_relative_to_it(tmp_path, encoding):
    (tmp_path / "Musik").mkdir()
    (tmp_path / "Musik" / "a.mp3").touch()
    text = "# Größe\r\n[Detector]\r\nsteps = 7\r\n\r\n[data]\r\nunlabeled = ['Musik']\r\n"
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    settings = configure(tmp_path / "ws", preset="cpu", config=tmp_path / "mine.toml")
    assert settings.detector.steps == 7
    assert settings.data.unlabeled == {"Musik": str(tmp_path / "Musik")}


def test_options_are_remembered_also_across_presets(tmp_path):
    set_in(tmp_path, "separator.seed=5")
    assert set_in(tmp_path).separator.seed == 5
    paper = set_in(tmp_path, preset="paper")
    assert (paper.separator.seed, paper.separator.steps, paper.detector.width) == (5, 0, 128)


def test_collections_are_added_named_and_dropped(tmp_path):
    folders = [tmp_path / disk / "music" for disk in "ab"]
    for folder in (*folders, folders[0]):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "song.flac").touch()
        settings = set_in(tmp_path / "ws", unlabeled=[folder])
    assert settings.data.unlabeled == {"music": str(folders[0]), "music-2": str(folders[1])}
    assert list(set_in(tmp_path / "ws", "data.unlabeled.music=").data.unlabeled) == ["music-2"]


def test_a_named_runs_settings_are_its_own(tmp_path):
    set_in(tmp_path, "separator.demucs.glu=false", name="no-glu")
    settings = set_in(tmp_path, "separator.seed=2", name="no-glu")
    assert not settings.named["no-glu"].demucs.glu and settings.named["no-glu"].seed == 2
    assert settings.separator == preset_settings("cpu").separator
    with pytest.raises(UsageError, match="cannot be called"):
        set_in(tmp_path, name="../x")


def test_a_newer_workspace_is_refused(tmp_path):
    (tmp_path / "tacet.toml").write_text("format_version = 99\nnovelty = true\n")
    with pytest.raises(FormatError, match="upgrade tacet"):
        configure(tmp_path)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import tacet_demucs.flows.cli", {"torch", "numpy", "pandas", "prefect"}),
        ("from datasets_catalog import *", {"torch", "prefect"}),
        (
            "from separator import *; from silence_detector import *",
            {"prefect", "museval", "musdb"},
        ),
    ],
)
def test_heavy_libraries_are_imported_late(code, absent):
    listing = f"{code}; import sys; print(*sys.modules)"
    assert not absent & set(
        subprocess.check_output([sys.executable, "-c", listing], text=True).split()
    )
