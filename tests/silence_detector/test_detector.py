import math

import librosa.filters
import numpy as np
import pytest
import torch

from datasets_catalog.audio.volume import hop_power, relative_volume, silence_labels, window_power
from datasets_catalog.labelled.crops import CropSampler
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from silence_detector.augmentation import as_backing_vocals, stretch_and_equalize
from silence_detector.detector import Detector
from silence_detector.features.mel import mel_bank, moving_mean
from silence_detector.networks.masking import mask_loss
from silence_detector.settings import DetectorSettings, NetworkSettings
from silence_detector.trainer import (
    DetectorObjective,
    detection_loss,
    train_detector,
)
from tacet_training.settings import ComputeSettings

NOISE = np.random.default_rng(0).normal(0, 0.1, 16_000 * 40).astype(np.float32)
NOISE *= np.repeat(np.random.default_rng(1).random(160), 4000).astype(np.float32)


@pytest.fixture(scope="module")
def songs(music, tmp_path_factory):
    found = find_songs(music / "musdb/train", DEFAULT_SOURCES)
    return SongCache(tmp_path_factory.mktemp("cache")).load(found[:2])


def test_the_papers_network_has_55_million_parameters_and_a_64_ms_stride():
    with torch.device("meta"):
        detector = Detector(NetworkSettings(), DEFAULT_SOURCES)
    assert round(sum(p.numel() for p in detector.parameters()) / 1e6, 1) == 55.3
    small = Detector(NetworkSettings(width=2), DEFAULT_SOURCES)
    assert small(torch.zeros(2, 20 * 1024)).shape == (2, 4, 20)


def test_relative_volume_is_taken_over_centred_windows_of_640_ms():
    source, rest = NOISE[:40_960], NOISE[-40_960:]
    found = relative_volume(*(window_power(hop_power(x)) for x in (source, source + rest)))
    span = slice(20 * 1024 - 5120, 20 * 1024 + 5120)
    expected = 10 * math.log10(np.sum(source[span] ** 2) / np.sum((source + rest)[span] ** 2))
    assert found[20] == pytest.approx(expected, abs=1e-3)


def test_quiet_is_labelled_silent_and_a_silent_mixture_not_at_all():
    volume_db = relative_volume(np.array([0.1, 0.01, 0, 0]), np.array([1, 1, 1, 1e-7]))
    np.testing.assert_array_equal(silence_labels(volume_db, -13), [0, 1, 1, np.nan])
    soft = silence_labels(volume_db, -20, 10)
    np.testing.assert_allclose(soft, [1 / (1 + math.e), 0.5, 1, np.nan], atol=1e-6)


def test_the_loss_sums_sources_and_passes_over_unlabelled_windows():
    labels = torch.tensor([[[1.0, math.nan], [0.0, math.nan]]])
    logits = torch.tensor([[[0.0, 9.0], [0.0, -9.0]]])
    assert detection_loss(logits, labels).item() == pytest.approx(2 * math.log(2) / 2)


@pytest.mark.parametrize("network", ["masking", "compact", "paper"])
def test_chunk_edges_change_nothing(network):
    torch.manual_seed(0)
    detector = Detector(NetworkSettings(network=network, width=4, smoothing_s=0.5), DEFAULT_SOURCES)
    for _ in range(20):  # so that batch normalisation knows the features' scale
        detector(torch.from_numpy(NOISE[: 40 * 1024]).reshape(2, -1))
    [whole], [chunked, short] = (
        detector.eval().probabilities([NOISE], chunk_s=60),
        detector.probabilities([NOISE, NOISE[:10]], chunk_s=7),
    )
    assert whole.shape == (4, 625) and short.shape == (4, 1)
    assert whole.std(axis=1).min() > 1e-4
    np.testing.assert_allclose(chunked, whole, atol=1e-5)


@pytest.mark.parametrize("network", ["masking", "compact"])
def test_a_small_network_is_deaf_to_gain_and_survives_its_file(tmp_path, network):
    detector = Detector(NetworkSettings(network=network, width=4), ["a", "b"]).eval()
    detector.save(tmp_path / "model.safetensors", {})
    [loud], [quiet] = (
        detector.probabilities([NOISE]),
        Detector.load(tmp_path).probabilities([NOISE / 30]),
    )
    np.testing.assert_allclose(quiet, loud, atol=1e-4)


def test_the_mel_bank_is_librosas():
    expected = librosa.filters.mel(sr=16_000, n_fft=1024, n_mels=128, htk=True)
    np.testing.assert_allclose(mel_bank(), expected / expected.max(), atol=1e-4)


def test_without_augmentation_an_example_is_the_extract_itself(songs):
    [update] = DetectorObjective(songs, [], DetectorSettings(extract_s=2.048)).updates(0, range(1))
    song, start_s = CropSampler(songs, 2.048, 0.5).batch(0, 64, 0)[0]
    expected = [song.analysis_source(i, round(start_s * 16_000), 32_768) for i in range(4)]
    np.testing.assert_array_equal(update.batch["mixtures"][0], np.sum(expected, axis=0))


def test_stretching_moves_the_pitch_and_keeps_the_level():
    tone = np.sin(2 * np.pi * 400 * np.arange(20_000) / 16_000).astype(np.float32)
    found = stretch_and_equalize(tone, 16_000, 0, np.random.default_rng(0))
    np.testing.assert_allclose(
        found, np.sin(2 * np.pi * 500 * np.arange(16_000) / 16_000), atol=1e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_backing_vocals_sing_in_harmony_below_the_lead_and_silence_stays(seed):
    rng = np.random.default_rng(seed)
    lead = np.sin(2 * np.pi * 400 * np.arange(64_000) / 16_000).astype(np.float32)
    choir = as_backing_vocals(lead, rng)
    assert -8 <= 20 * np.log10(choir.std() / lead.std()) <= 0
    power = np.abs(np.fft.rfft(choir)) ** 2  # four bins to a hertz
    assert power[4 * 190 : 4 * 410].sum() > 0.95 * power.sum() > power[4 * 390 :].sum()
    assert not as_backing_vocals(0 * lead, rng).any()


def test_labels_come_from_the_augmented_sources(songs, monkeypatch):
    """With all but one source muted, that one is the mixture, whatever the song had."""
    monkeypatch.setattr("silence_detector.augmentation._MUTE_CHANCE", 1)
    settings = DetectorSettings(batch_size=8, extract_s=1, augment=True)
    _, labels = DetectorObjective(songs, [], settings).updates(0, range(8))[0].batch.values()
    playing = (1 - labels).sum(dim=1)
    assert playing[~playing.isnan()].unique().tolist() == [1]


def test_a_masking_network_gives_the_released_curves(tmp_path):
    """The expected values are from the code of the last release."""
    detector = Detector(NetworkSettings(network="masking", width=2), ["a", "b"])
    for index, (_, weight) in enumerate(sorted(detector.named_parameters())):
        weight.data = 0.3 * torch.sin(index + torch.arange(weight.numel())).view_as(weight)
    detector.save(tmp_path / "model.safetensors", {})
    [curves] = Detector.load(tmp_path).fused().probabilities([NOISE[:48_000]])
    expected = [[0.299971, 0.299345, 0.299137], [0.466736, 0.467041, 0.467291]]
    np.testing.assert_allclose(curves[:, ::20], expected, atol=3e-6)


def test_the_masks_loss_is_least_at_the_true_shares_and_deaf_to_gain():
    cells = torch.tensor([3.0, 1.0]).view(1, 2, 1, 1) * torch.arange(1, 7).view(2, 3)
    true, even = (cells / cells.sum(dim=1)).log(), torch.full_like(cells, math.log(0.5))
    entropy = -0.75 * math.log(0.75) - 0.25 * math.log(0.25)
    assert mask_loss(true, cells) == pytest.approx(entropy) == mask_loss(true, 100 * cells)
    assert mask_loss(even, cells) == pytest.approx(math.log(2))


def test_a_masking_network_learns_its_masks_from_the_stems(songs, tmp_path):
    small = {"width": 8, "steps": 25, "batch_size": 4, "extract_s": 1, "learning_rate": 0.01}
    settings = DetectorSettings(network="masking", muon_factor=1, validations=1, **small)
    train_detector(songs, [], settings, ComputeSettings(), tmp_path, "key")
    batch = DetectorObjective(songs, [], settings).updates(99, range(4))[0].batch
    detector, truth = Detector.load(tmp_path), batch["sources"]
    right, swapped = (detector(batch["mixtures"], x)[1] for x in (truth, truth.roll(1, dims=1)))
    assert right < math.log(4) / 2 < swapped


@pytest.mark.parametrize(("frames", "length"), [(1, 5), (11, 40), (63, 200), (63, 3)])
def test_the_moving_mean_is_that_of_pooling(frames, length):
    x = torch.rand(2, 3, length, generator=torch.Generator().manual_seed(0))
    pooled = torch.nn.functional.avg_pool1d(x, frames, 1, frames // 2, count_include_pad=False)
    torch.testing.assert_close(moving_mean(x, frames), pooled)


@pytest.mark.parametrize("network", ["masking", "compact", "paper"])
def test_fusing_keeps_the_curves(network):
    torch.manual_seed(0)
    detector = Detector(NetworkSettings(network=network, width=4), DEFAULT_SOURCES)
    detector(torch.from_numpy(NOISE[None, :32_768]))  # moves the batch norms from their start
    [before] = detector.eval().probabilities([NOISE[:48_000]])
    np.testing.assert_allclose(detector.fused().probabilities([NOISE[:48_000]])[0], before, 1e-4)
