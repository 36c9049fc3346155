import numpy as np
import pytest
import scipy.signal

from separator.evaluation import floor, ideal_ratio_mask


def test_the_floor_shares_the_mixture_equally():
    estimates = floor(np.float32([[3, 6]]), dict.fromkeys("abc"))
    assert [estimate.tolist() for estimate in estimates.values()] == [[[1, 2]]] * 3


def test_the_mask_matches_one_built_on_scipy_s_transform():
    references = np.random.default_rng(0).normal(size=(3, 2, 10_239)).astype(np.float32)
    mixture = references.sum(axis=0)
    power = np.abs(scipy.signal.stft(references, nperseg=2048)[2]) ** 2
    masked = power / power.sum(axis=0) * scipy.signal.stft(mixture, nperseg=2048)[2]
    expected = scipy.signal.istft(masked)[1][..., :10_239]
    np.testing.assert_allclose(ideal_ratio_mask(mixture, references), expected, atol=1e-4)


@pytest.mark.parametrize("n_samples", [1, 5000])
def test_a_silent_source_gets_nothing(n_samples):
    references = np.zeros((2, 2, n_samples), np.float32)
    references[0, 0] = 0.5
    np.testing.assert_allclose(ideal_ratio_mask(references[0], references), references, atol=1e-6)
