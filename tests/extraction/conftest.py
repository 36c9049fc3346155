import shutil

import pytest
import torch

from datasets_catalog.ingest.thresholds import SourceCalibration, Thresholds
from silence_detector.detector import Detector
from silence_detector.miner import detector_id
from silence_detector.settings import NetworkSettings
from tests.extraction.support import mine, write_song


@pytest.fixture(scope="session")
def detector(tmp_path_factory):
    """Random weights. Drums rest wherever there is sound, bass never; vocals are not mined."""
    folder = tmp_path_factory.mktemp("other") / "detector"
    thresholds = {"drums": 0.0, "bass": 1.0, "other": None, "vocals": None}
    torch.manual_seed(0)
    model = Detector(NetworkSettings(network="compact", width=4), list(thresholds))
    model.save(folder / "model.safetensors", {})
    Thresholds(
        detector_id=detector_id(folder / "model.safetensors"),
        rule="paper",
        calibrated_on="nothing",
        songs=[],
        sources={s: SourceCalibration(threshold=p, reason="no") for s, p in thresholds.items()},
    ).save(folder)
    return folder


@pytest.fixture(scope="session")
def album(tmp_path_factory):
    """Three songs that no test changes."""
    folder = tmp_path_factory.mktemp("album") / "music"
    for seed, name in enumerate("abc"):
        write_song(folder / f"{name}.flac", seed)
    return folder


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, album, detector):
    """The album's workspace after one undisturbed run."""
    workspace = tmp_path_factory.mktemp("unbroken")
    mine(workspace, album, detector, real=True)
    return workspace


@pytest.fixture
def music(album, tmp_path):
    return shutil.copytree(album, tmp_path / "music")


@pytest.fixture
def workspace(tmp_path):
    (tmp_path / "ws").mkdir()
    return tmp_path / "ws"
