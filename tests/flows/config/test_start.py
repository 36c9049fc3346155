"""A command's options are checked first, written once, and never taken back."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import torch
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.steps import started

from datasets_catalog.base.errors import DataError, TacetError, UsageError, WorkspaceBusyError
from separator.loading.model_file import save_separator
from separator.models.registry import build_model
from silence_detector.detector import Detector
from tacet_demucs import configure
from tests import command_line
from tests.released.music import write_music


@pytest.fixture
def songs(tmp_path):
    write_music(tmp_path / "music")
    return tmp_path / "music"


def tacet(*arguments):
    app(list(map(str, arguments)), standalone_mode=False)


@pytest.mark.parametrize("error", [TacetError("Stopped."), WorkspaceBusyError("Busy.")])
def test_a_first_command_that_fails_leaves_the_workspace(tmp_path, songs, monkeypatch, error):
    """Ctrl+C in training and a workspace that another command holds both end in such an error."""

    def fail(*_, **__):
        (tmp_path / "ws/notes.txt").write_text("mine")
        raise error

    monkeypatch.setattr("silence_detector.trainer.train_detector", fail)
    with pytest.raises(type(error)):
        tacet("train-detector", tmp_path / "ws", "--preset=demo", "--musdb", songs / "musdb")
    assert (tmp_path / "ws/notes.txt").read_text() == "mine"
    assert Project.open(tmp_path / "ws").settings.data.musdb == str(songs / "musdb")


@pytest.mark.parametrize("option", ["--miner", "--teacher", "--init", "--detector"])
def test_a_model_that_gives_nan_is_not_stored(tmp_path, songs, option):
    settings = configure(tmp_path / "ws", preset="demo", unlabeled=[songs / "unlabeled"])
    path, sources = tmp_path / "bad/model.safetensors", settings.data.sources
    is_detector = option == "--detector"
    model = (
        Detector(settings.detector, sources)
        if is_detector
        else build_model(settings.separator, sources)
    )
    for weights in model.parameters():
        torch.nn.init.constant_(weights, torch.nan)
    model.save(path, {}) if is_detector else save_separator(path, model, {})
    with pytest.raises(TacetError) as refusal:
        tacet("extract", tmp_path / "ws", option, path.parent)
    assert Project.open(tmp_path / "ws").settings == settings
    assert str(path.parent) in str(refusal.value) and "finite" in str(refusal.value)
    if option == "--miner":  # a command that has not loaded torch tries the model in a worker
        refused = command_line.tacet("extract", tmp_path / "ws", option, path.parent)
        assert refused.returncode == 1 and "finite" in refused.stderr
        assert "Traceback" not in refused.stderr


@pytest.mark.parametrize(
    "option", ["--devices=64", "--devices=63,", "--set=compute.device=cuda:63"]
)
def test_a_device_that_is_not_there_is_not_stored(tmp_path, songs, option):
    settings = configure(tmp_path / "ws", preset="demo", unlabeled=[songs / "unlabeled"])
    with pytest.raises(UsageError, match="no cuda:63"):
        tacet("extract", tmp_path / "ws", option)
    assert Project.open(tmp_path / "ws").settings == settings


def test_a_command_keeps_its_settings_while_another_changes_them(tmp_path):
    configure(tmp_path, preset="cpu")
    with suppress(DataError), started(tmp_path, overrides={"separator.seed": 1}):
        with ThreadPoolExecutor(1) as other:
            other.submit(configure, tmp_path, overrides={"separator.seed": 2}).result()
        with started(tmp_path) as nested:
            assert nested.settings.separator.seed == 1
        raise DataError("A song cannot be read.")
    assert Project.open(tmp_path).settings.separator.seed == 2
