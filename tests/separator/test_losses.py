import librosa
import numpy as np
import pytest
import torch
from torch.nn import functional as F

from datasets_catalog.base.errors import UsageError
from separator.models.settings import LossSettings
from separator.train.objectives.losses import (
    mean_absolute_error,
    multi_resolution_error,
    reconstruction_losses,
    spectral_rmse,
)

SOURCES = ("drums", "other", "vocals")


def reconstruction_loss(estimates, targets, settings, sources):
    return reconstruction_losses(estimates, targets, targets.sum(dim=1), settings, sources).mean()


def constant(*levels):
    return torch.tensor(levels, dtype=torch.bfloat16).view(1, -1, 1, 1).expand(2, -1, 2, 5)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (1 + 0 + 3) / 3),
        ({"distance": "mse"}, (1 + 0 + 9) / 3),
        ({"ignore": ["other"]}, (1 + 3) / 2),
        ({"mixture_weight": 1}, (4 + 2) / 3),
        ({"dissimilarity_weight": 0.1}, (4 - 0.1 * ((1 + 6) + (2 + 5) + (4 + 2))) / 3),
        ({"ignore": ["drums", "other"], "dissimilarity_weight": 0.1}, 3 - 0.1 * (4 + 2)),
    ],
)
def test_losses_worked_out_on_paper(settings, expected):
    estimates, targets = constant(1, 2, 4), constant(0, 2, 7)
    loss = reconstruction_loss(estimates, targets, LossSettings(**settings), SOURCES)
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(expected)


def test_mean_absolute_error_and_its_gradients_equal_torch_s():
    pair = [torch.tensor([x], requires_grad=True) for x in ([1.0, -2.0, 3.0], [0.5, 4.0, 3.0])]
    ours, theirs = mean_absolute_error(*pair), F.l1_loss(*pair)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(3 * loss, pair) for loss in (ours, theirs)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ignore": ["vocal"]}, "Did you mean vocals"),
        ({"ignore": SOURCES}, "every source"),
        ({"dissimilarity_weight": 0.5}, "under 0.5"),
    ],
)
def test_settings_that_do_not_suit_the_sources_are_refused(settings, message):
    with pytest.raises(UsageError, match=message):
        reconstruction_loss(constant(1, 2, 4), constant(0, 2, 7), LossSettings(**settings), SOURCES)


def test_the_spectral_losses_are_those_of_two_separate_transforms():
    """As SCNet's paper and the RoFormers' define them, with librosa's transform."""
    pair = np.random.default_rng(0).normal(size=(2, 2, 9000)).astype(np.float32)

    def error(**framing):
        first, second = (librosa.stft(audio, pad_mode="reflect", **framing) for audio in pair)
        return first - second

    flat = error(n_fft=4096, hop_length=1024, window="boxcar") / 4096**0.5
    rmse = np.sqrt(np.mean(np.abs(flat) ** 2) / 2)
    sizes = (4096, 2048, 1024, 512, 256)
    terms = [np.abs(error(n_fft=max(n, 2048), win_length=n, hop_length=147)).mean() for n in sizes]
    assert spectral_rmse(*torch.from_numpy(pair)).item() == pytest.approx(rmse, rel=1e-4)
    assert multi_resolution_error(*torch.from_numpy(pair)).item() == pytest.approx(
        sum(terms), rel=1e-4
    )
