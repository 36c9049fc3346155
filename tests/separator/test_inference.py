import random
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datasets_catalog.base.errors import DataError, UsageError
from separator.inference.separator import Separator, separate_array
from separator.inference.streams import overlap_add


class Gains(torch.nn.Module):
    sources = ("drums", "bass", "vocals")
    max_segment_s = None

    def __init__(self, gains=(0.5, 0.3, 0.1)):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.tensor(gains))
        self.calls = []

    def forward(self, mixture):
        self.calls.append((mixture.shape[-1], self.training))
        return mixture[:, None] * self.gains[:, None, None]


class Smoother(Gains):
    """Wrong within 100 samples of a segment's ends, as a padded convolution is."""

    def forward(self, mixture):
        return super().forward(torch.nn.functional.avg_pool1d(mixture, 201, 1, 100))


class Noisy(Gains):
    """Its error depends on the position in the segment, so shifts average it away."""

    def forward(self, mixture):
        error = torch.randn(mixture.shape[-1], generator=torch.Generator().manual_seed(0))
        return super().forward(mixture) + error


def noise(*shape):
    return np.random.default_rng(0).uniform(-0.5, 0.5, shape).astype(np.float32)


@given(st.integers(1, 400), st.integers(1, 90), st.floats(0, 0.95), st.integers(1, 5))
def test_overlap_add_of_the_identity_is_the_identity(n_samples, n_segment, overlap, n_blocks):
    audio = noise(2, n_samples)
    blocks = np.array_split(audio, n_blocks, axis=1)
    result = overlap_add(
        lambda xs: (x.copy() for x in xs), blocks, n_segment, int(overlap * n_segment)
    )
    np.testing.assert_allclose(np.concatenate(list(result), axis=1), audio, atol=1e-6)


@pytest.mark.parametrize("n_samples", [0, 1, 4410, 4411, 70_000])
@pytest.mark.parametrize("shifts", [0, 3])
def test_segments_and_shifts_line_up(n_samples, shifts):
    model, mixture = Gains(), torch.from_numpy(noise(2, n_samples))
    stems = separate_array(model, mixture, segment_s=0.1, shifts=shifts)
    torch.testing.assert_close(stems, model(mixture[None])[0])


def test_there_is_no_seam_unless_segments_do_not_overlap():
    model, mixture = Smoother(), torch.from_numpy(noise(2, 150_000)) + 0.5
    whole = model(mixture[None])[0]
    errors = [
        (separate_array(model, mixture, segment_s=1, overlap=overlap) - whole).abs().max()
        for overlap in (0.25, 0)
    ]
    assert errors[0] < 2**-16 and errors[1] > 0.1


def test_shifts_average_errors_away():
    mixture = torch.from_numpy(noise(2, 30_000))
    truth = Gains()(mixture[None])[0]
    error = separate_array(Noisy(), mixture, shifts=4) - truth
    assert error.var().item() == pytest.approx(1 / 4, rel=0.1)


def test_a_model_in_training_and_the_random_state_are_left_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    model, before = Gains().train(), states()
    separate_array(model, torch.ones(2, 100), shifts=2)
    assert model.training and not any(training for _, training in model.calls)
    assert states() == before


def test_the_model_s_longest_segment_is_kept_to():
    model = Gains()
    model.max_segment_s = 0.2
    separate_array(model, torch.ones(2, 30_000), shifts=2)
    assert {length for length, _ in model.calls} == {8820}
    with pytest.raises(UsageError, match=r"up to 0\.2 s"):
        Separator(model, segment_s=1)


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100, 48_000, 192_000])
@pytest.mark.parametrize("n_samples", [1, 3, 65_536, 70_001])
def test_stems_have_the_input_s_length_and_can_sum_to_it(rate, n_samples):
    mixture = noise(1 + n_samples % 2, n_samples)
    stems = Separator(Gains(), sum_to_mixture=True).separate(mixture, rate)
    assert {stem.shape for stem in stems.values()} == {mixture.shape}
    np.testing.assert_allclose(sum(stems.values()), mixture, atol=1e-6)


def test_resampling_adds_no_delay():
    tone = np.sin(np.arange(100_000) / 10)[None]
    drums = Separator(Gains(), segment_s=0.5).separate(tone, 48_000)["drums"]
    np.testing.assert_allclose(drums[:, 500:-500], tone[:, 500:-500] / 2, atol=1e-4)


def test_two_stems():
    mixture = noise(2, 100)
    stems = Separator(Gains(), two_stems="Bass").separate(mixture, 44_100)
    assert list(stems) == ["bass", "no_bass"]
    np.testing.assert_allclose(stems["no_bass"], 0.6 * mixture, atol=1e-6)


def test_two_stems_sums_the_parts_of_the_source():
    model, mixture = Gains(), noise(2, 100)
    model.sources = ("Vocals", "bass", "backing_vocals")
    stems = Separator(model, two_stems="vocals").separate(mixture, 44_100)
    np.testing.assert_allclose(list(stems.values()), [0.6 * mixture, 0.3 * mixture], atol=1e-6)


def test_silence_stays_silent():
    stems = Separator(Noisy()).separate(np.zeros((6, 1000)), 48_000)
    assert all(stem.shape == (2, 1000) and not stem.any() for stem in stems.values())


def test_memory_does_not_grow_with_the_length():
    def peak_bytes(n_blocks):
        separator = Separator(Gains(), segment_s=1, shifts=2)
        tracemalloc.start()
        blocks = (np.ones((1, 65_536), np.float32) for _ in range(n_blocks))
        for _ in separator.separate_blocks(blocks, 44_100):
            pass
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(140) < 1.2 * peak_bytes(70)


@pytest.mark.parametrize(
    "options",
    [{"overlap": 1}, {"shifts": -1}, {"segment_s": 0}, {"segment_s": np.nan}, {"two_stems": "x"}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(UsageError):
        Separator(Gains(), **options)


@pytest.mark.parametrize(
    "audio", [noise(1000, 2), noise(1000), np.ones((2, 9), np.int16), np.full((2, 9), np.nan)]
)
def test_bad_arrays_are_refused(audio):
    with pytest.raises(UsageError):
        Separator(Gains()).separate(audio, 44_100)


def test_a_diverged_model_is_named():
    with pytest.raises(DataError, match="not finite"):
        Separator(Gains((np.nan, 0.0, 0.0))).separate(noise(2, 10), 44_100)
