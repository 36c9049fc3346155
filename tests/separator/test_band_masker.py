"""The band masker's shortcuts give what the long way does."""

from contextlib import closing

import numpy as np
import pytest
import torch

from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.volume import hop_power, level_db, window_power
from separator.inference.levels import Levels
from separator.inference.separator import separate_array
from separator.models.band_masker import bands
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from separator.train.data.batches import band_sums
from separator.train.objectives.separation import band_distances
from tests.bands import BANDS_HZ, RATE, stems


@pytest.fixture
def model():
    torch.manual_seed(0)
    return build_model(ModelSettings(model="band_masker"), list(BANDS_HZ)).eval()


def test_the_stems_add_up_and_the_treble_is_separated(model):
    treble = torch.sin(2 * torch.pi * 18_000 * torch.arange(RATE) / RATE).expand(1, 2, -1)
    with torch.no_grad():
        model.network.masks.head.bias[:2] += 20  # the first source takes every band
        estimates = model(treble)
    torch.testing.assert_close(estimates.sum(1), treble)
    torch.testing.assert_close(estimates[:, 0], treble, atol=1e-3, rtol=0)


def test_the_loss_from_three_sums_is_that_of_the_audio():
    """Below 2.8 kHz, where every bin is measured, and with masks that do not change."""
    notes = stems(0, 2)
    audio = torch.tensor(np.stack([notes["bass"].T, notes["other"].T]), dtype=torch.float32)
    padded = torch.nn.functional.pad(bands.mid_side(audio), (bands.N_FFT, bands.N_FFT))
    sums = {k: v[None] for k, v in band_sums(bands.measured(bands.stft(padded))).items()}
    shares = torch.tensor([0.8, 0.2])
    masks = shares.view(1, 2, 1, 1, 1).expand(1, 2, *sums["power"].shape[1:])
    mixture = audio.sum(0)
    errors = [(share * mixture - true).norm() for share, true in zip(shares, audio, strict=True)]
    expected = (sum(errors) / 2 / mixture.norm()).item()
    assert band_distances(masks, sums).mean().item() == pytest.approx(expected, rel=1e-3)


def test_levels_from_the_masks_are_those_of_the_estimates(model, monkeypatch):
    song = stems(1, 21, [("bass", 4, 12), ("other", 8, 20)])
    mixture = (song["bass"] + song["other"] + 0.1 * song["vocals"]).T.astype(np.float32)
    masks = torch.full((4, 2, 1, bands.N_BANDS), 0.05)
    masks[0, ..., :20] = masks[1, ..., 20:72] = masks[2, ..., 72:] = 0.85  # bass, other, vocals
    monkeypatch.setattr(
        model.network.masks, "forward", lambda x: masks.repeat(1, 1, 1, x.shape[1], 1)
    )
    with closing(TemporaryAudio(2)) as stored:
        stored.append(mixture)
        quick = level_db(window_power(Levels(model).hop_powers(stored, lambda: None)))
    audio = np.concatenate([separate_array(model, torch.from_numpy(mixture)), mixture[None]])
    slow = level_db(window_power(hop_power(audio, RATE).mean(axis=1)))
    quick, slow = (levels[:-1] - levels[-1] for levels in (quick, slow))
    assert np.ptp(slow, axis=1).max() > 3
    assert np.abs(quick - slow).mean() < 0.3
