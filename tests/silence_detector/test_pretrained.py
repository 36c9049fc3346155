import shutil

import numpy as np
import pytest
import safetensors.torch
import torch

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.workspace import MODEL_FILE
from silence_detector.detector import Detector
from silence_detector.features.whisper import BLOCK_SAMPLES, REPOSITORY, REVISION, WhisperEncoder
from silence_detector.settings import NetworkSettings
from silence_detector.trainer import train_head
from tacet_demucs import configure
from tests.command_line import TINY, tacet

NOISE = np.random.default_rng(0).normal(0, 0.1, 16_000 * 30).astype(np.float32)
NOISE *= np.repeat(np.random.default_rng(1).random(120), 4000).astype(np.float32)


def write_whisper(folder):
    """Write a narrow model with made-up weights, under the names of the published ones."""
    shapes = {name: weight.shape for name, weight in WhisperEncoder(128).named_parameters()}
    shapes |= {name.replace("s.2.", "s.3."): shape for name, shape in shapes.items()}
    shapes["embed_positions.weight"] = (1500, 128)
    rng = np.random.default_rng(0)
    weights = {
        f"model.encoder.{name}": torch.tensor(rng.normal("norm.weight" in name, 0.1, shape)).float()
        for name, shape in sorted(shapes.items())
    }
    folder.mkdir()
    safetensors.torch.save_file(weights, folder / "model.safetensors")
    return folder


@pytest.fixture
def whisper(tmp_path):
    return write_whisper(tmp_path / "whisper")


def test_the_features_are_those_of_whispers_own_library(whisper):
    """The expected values are from the feature extractor and the encoder of `transformers`."""
    encoder = WhisperEncoder.pretrained(str(whisper), "float32")
    [features] = encoder(torch.from_numpy(NOISE[None, :BLOCK_SAMPLES]))
    assert features.shape == (3 * 128, 16)
    expected = [
        [-0.47849, -0.44442, -0.56567],
        [1.30856, 1.27833, 1.27985],
        [0.96366, 1.00241, 0.90897],
    ]
    np.testing.assert_allclose(features[5::128, ::7], expected, atol=2e-4)


def test_bfloat16_changes_the_features_a_little_and_is_used_where_it_is_native(
    whisper, monkeypatch
):
    block = torch.from_numpy(NOISE[None, :BLOCK_SAMPLES])
    exact, fast = (
        WhisperEncoder.pretrained(str(whisper), p)(block) for p in ("float32", "bfloat16")
    )
    assert fast.dtype == torch.float32 and 0 < (fast - exact).abs().max() < 0.05
    for has_it, expected in (False, exact), (True, fast):
        found = {"avx512_bf16": has_it}
        monkeypatch.setattr(torch.cpu, "get_capabilities", found.copy, raising=False)
        assert torch.equal(WhisperEncoder.pretrained(str(whisper))(block), expected)


def test_the_download_is_pinned_and_its_failure_names_the_way_out(whisper, monkeypatch):
    hub = {(REPOSITORY, "model.safetensors", REVISION): whisper / "model.safetensors"}
    monkeypatch.setattr(
        "huggingface_hub.hf_hub_download", lambda *key, revision: hub[*key, revision]
    )
    assert WhisperEncoder.pretrained("whisper-base").n_features == 3 * 128
    hub.clear()
    with pytest.raises(DataError, match=r"Cannot download .* --set detector.encoder=FOLDER\.$"):
        WhisperEncoder.pretrained("whisper-base")


@pytest.mark.parametrize("content", [None, b"text", safetensors.torch.save({"x": torch.ones(1)})])
def test_a_folder_without_whisper_is_refused(tmp_path, content):
    if content:
        (tmp_path / "model.safetensors").write_bytes(content)
    with pytest.raises(DataError, match="is missing, or is no Whisper model"):
        WhisperEncoder.pretrained(str(tmp_path))


def test_a_source_is_as_silent_as_the_less_sure_network_says():
    torch.manual_seed(0)
    detector = Detector(NetworkSettings(network="compact", width=2), ["drums", "vocals"]).eval()
    [alone] = detector.probabilities([NOISE])
    last = detector.add_head(WhisperEncoder(64))[-2]
    last.weight.data.zero_()
    last.bias.data = torch.tensor([9.0, -9.0])
    [joint] = detector.probabilities([NOISE])
    assert (joint[0] == alone[0]).all() and joint[1].max() < 2e-4 < alone[1].min()


def test_the_file_holds_the_encoder_and_neither_gain_nor_batches_matter(whisper, monkeypatch):
    torch.manual_seed(0)
    detector = Detector(NetworkSettings(network="compact", width=2), ["drums", "vocals"]).eval()
    [alone] = detector.probabilities([NOISE])
    head = detector.add_head(WhisperEncoder.pretrained(str(whisper), "float32"))
    head[-2].bias.data -= 1  # so that the head decides
    [joint] = detector.probabilities([NOISE])
    assert np.abs(joint - alone).mean() > 1e-3
    detector.save(whisper / MODEL_FILE, {})  # in place of the encoder's own file
    monkeypatch.setattr("silence_detector.detector._CPU_BLOCKS", 1)
    loaded = Detector.load(whisper, "float32")
    quiet, short, silent = loaded.probabilities([NOISE / 30, NOISE[:9], 0 * NOISE])
    np.testing.assert_allclose(quiet, joint, atol=1e-4)
    assert short.shape == (2, 1) and np.isfinite(silent).all()


def test_the_head_learns_a_label_that_its_features_hold():
    torch.manual_seed(0)
    head = Detector(NetworkSettings(width=2), ["a"]).add_head(WhisperEncoder(64))
    labels = torch.randint(2, (240, 1, 1)).float()
    features = torch.randn(240, 192, 16) + labels
    train_head(head, features[:200], labels[:200].expand(-1, -1, 80))
    assert ((head.eval()(features[200:]) > 0) == labels[200:].bool()).float().mean() > 0.95


@pytest.mark.slow
def test_by_default_extract_trains_only_a_detector_and_then_needs_no_songs(music, tmp_path):
    ws, songs = tmp_path / "ws", shutil.copytree(music / "musdb", tmp_path / "musdb")
    configure(ws, preset="cpu", musdb=songs, unlabeled=music / "unlabeled")
    folder = write_whisper(ws / "whisper")  # so its stored path is relative to the workspace
    original = WhisperEncoder.pretrained(str(folder))
    small = (option for option in TINY[1:] if "rule" not in option)
    result = tacet("extract", ws, *small, f"--set=detector.encoder={folder}")
    assert result.returncode == 0, result.stderr
    assert not (ws / "separators").exists()
    stored = Detector.load(ws / "detector").pretrained
    torch.testing.assert_close(stored.encoder.state_dict(), original.state_dict())
    assert stored.head[0].num_batches_tracked > 0

    shutil.rmtree(songs)
    shutil.rmtree(folder)
    result = tacet("extract", ws)
    assert result.returncode == 0, result.stderr
