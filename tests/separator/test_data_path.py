"""The augmentations, and the band masker's shortcut beside the general way."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from benchmarks.sizes import SMALL
from separator.models.band_masker import bands
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from separator.settings import AugmentationSettings
from separator.train.data import effects
from separator.train.data.augmentation import augmented
from separator.train.data.batches import Bands, Waveforms, finished_targets
from separator.train.data.examples import Example, Target
from tacet_training.optimizers import WeightAverage

RATE = 44_100
TIME_S = np.arange(6 * RATE) / RATE


@dataclass
class Tone:
    """Its right channel is half of its left."""

    hz: float
    n_samples = len(TIME_S)

    def crop(self, stems, start, n_samples):
        wave = np.sin(2 * np.pi * self.hz * TIME_S[start : start + n_samples], dtype=np.float32)
        return [np.stack([wave, wave / 2])]


def pitch_hz(wave):
    return np.abs(np.fft.rfft(wave * np.hanning(len(wave)))).argmax() * RATE / len(wave)


def test_tempo_keeps_the_pitch_and_transposing_changes_it():
    note = Tone(440).crop([0], 0, 4 * RATE)[0] * (TIME_S[: 4 * RATE] < 1.5).astype(np.float32)
    faster = effects.stretched(note, 1.25, 2 * RATE)[0]
    assert pitch_hz(faster[:RATE]) == pytest.approx(440, abs=2)
    assert np.flatnonzero(np.abs(faster) > 0.1)[-1] / RATE == pytest.approx(1.2, abs=0.04)
    assert pitch_hz(effects.transposed(note, 12)[0, : RATE // 2]) == pytest.approx(880, abs=3)


@pytest.mark.parametrize("seed", range(6))
def test_the_shortcut_gives_the_pitch_level_and_width_of_the_general_way(seed):
    settings = AugmentationSettings(
        coherent=True, gain_db=6, pitch_semitones=5, tempo=0.15, equalizer_db=3.5, width_db=6
    )
    example = Example([Target(Tone(hz), 0.5, (0,), (i,)) for i, hz in enumerate((700, 1500))])
    passages = augmented(example, settings, np.random.default_rng(seed))
    audio = finished_targets(Waveforms(2, 2.0).fields([passages]))[0]
    general = bands.measured(bands.stft(bands.mid_side(audio))).abs().square().mean(-2)
    quick = Bands(2, 2.0).spectra(passages).abs().square().mean(-2)
    torch.testing.assert_close(
        10 * quick.sum(-1).log10(), 10 * general.sum(-1).log10(), atol=0.7, rtol=0
    )
    # The shortcut rounds its FFT size up to a fast one, and so its pitch by up to 1.1 semitones.
    ours, theirs = (bands.measured_bins()[x[:, 0].argmax(-1)].float() for x in (quick, general))
    torch.testing.assert_close(ours, theirs, atol=1, rtol=0.07)


@pytest.mark.parametrize("decay", [0.9, 0.95, 0.9995, 0.9999])
def test_averaging_leaves_integer_buffers_whole(decay):
    model = build_model(ModelSettings(model="mel_roformer", **SMALL), ["a", "b"])
    average = WeightAverage(model, decay)
    for _ in range(3):
        average.update(model)
    assert any(not buffer.is_floating_point() for buffer in model.buffers())
    for ours, theirs in zip(average.module.buffers(), model.buffers(), strict=True):
        assert torch.equal(ours, theirs)


def test_a_short_run_forgets_its_start_however_slow_the_average():
    average = WeightAverage(model := torch.nn.Linear(1, 1), 0.9995)
    for step in range(100):
        torch.nn.init.constant_(model.weight, step)
        average.update(model)
    assert average.module.weight.item() == pytest.approx(50, abs=1)
