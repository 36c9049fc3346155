"""Files of format version 1 open whole.

The archive was written by commit 1f2c502, on synthetic music: the settings of a `cpu` workspace, a
tiny detector, its checkpoint of step 3 of 4, and what that release computed from them.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from tacet_demucs.flows.config.layers import preset_settings
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.config.trees import flattened
from tacet_demucs.flows.stages.stage import settings_inputs

from silence_detector import Detector
from silence_detector.trainer import train_detector
from tacet_demucs import configure
from tacet_training.checkpoints import Checkpoints


@pytest.fixture
def old(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("version-1.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def expected(old):
    return json.loads((old / "expected.json").read_text())


def test_a_detector_gives_what_it_gave(old, expected):
    t = np.arange(16_000) / 16_000
    chirp = (0.1 * np.sin(2 * np.pi * (100 + 1500 * t) * t)).astype(np.float32)
    [found] = Detector.load(old / "detector").probabilities([chirp])
    np.testing.assert_allclose(found, expected["chirp"], atol=1e-5)


def test_the_same_command_changes_no_setting_and_makes_no_stage_stale(old, expected):
    before = (old / "tacet.toml").read_text()
    settings = configure(old, preset="cpu")
    assert (old / "tacet.toml").read_text() == before
    for name, inputs in expected["inputs"].items():
        assert settings_inputs(name, getattr(settings, name)) == inputs


def test_the_first_revision_of_the_presets_is_as_it_was(expected):
    for name, tree in expected["presets"].items():
        now = flattened(preset_settings(name, 1).model_dump(mode="json"))
        released = flattened(tree) | {"compute.devices": "auto"}  # which trains on one
        assert {key: now[key] for key in released} == released


@pytest.mark.parametrize(
    ("preset", "overrides"), [("gpu", {}), ("cpu", {"preset_revision": 4})], ids=["gpu", "revision"]
)
def test_another_preset_or_revision_keeps_the_users_changes_alone(old, preset, overrides):
    configure(old, overrides={"separator.seed": 5})  # saves it in today's format
    own = {"width": 2, "steps": 4, "batch_size": 2, "validations": 1}
    settings = configure(old, preset=preset, overrides=overrides)
    assert settings.detector == preset_settings(preset).detector.model_copy(update=own)
    assert (settings.preset_revision, settings.separator.seed) == (4, 5)


def test_a_checkpoint_resumes_with_its_optimiser(old, finished):
    project, settings = Project.open(finished), configure(old)
    songs = project.cache.load(project.splits.train)
    checkpoints = Checkpoints(old / "detector" / "checkpoints", "run")
    before = checkpoints.load()["outcome"]["train_s"]
    summary = train_detector(
        songs, [], settings.detector, settings.compute, old / "detector", "run"
    )
    state = checkpoints.load()
    assert summary["step"] == 4 and summary["train_s"] > before
    assert state["learner"]["optimizer/main"]["state"][0]["step"] == 4
    assert Detector.load(old / "detector").settings.network == "compact"
