import numpy as np
import pytest

from datasets_catalog.audio.conditioning import to_mono

RATE = 16_000  # a hop is 1,024 samples


def mix(seconds=12, width=0.4):
    mid, side = np.random.default_rng(0).normal(0, 0.1, (2, seconds * RATE)).astype(np.float32)
    return np.stack([mid + width * side, mid - width * side])


@pytest.mark.parametrize("width", [0, 0.4, 1, 1.1])
def test_an_ordinary_mix_is_the_mean_of_its_channels(width):
    audio = mix(width=width)
    audio[1, RATE : RATE + 8000] = -audio[0, RATE : RATE + 8000]  # a passing effect
    audio[:, -2 * RATE :] = 0
    np.testing.assert_array_equal(to_mono(audio, RATE), audio.mean(axis=0))


@pytest.mark.parametrize("hops", [(0, None), (0, 50), (40, 90), (30, None)])
@pytest.mark.parametrize(("width", "balance"), [(0, 1), (0, 0.7), (0.4, 1)])
def test_an_inverted_channel_gives_the_mono_of_its_twin(hops, width, balance):
    twin = mix(width=width) * np.float32([[1], [balance]])
    audio = twin.copy()
    audio[1, hops[0] * 1024 : hops[1] and hops[1] * 1024] *= -1
    np.testing.assert_array_equal(to_mono(audio, RATE), twin.mean(axis=0))


@pytest.mark.parametrize("shape", [(1, 5), (2, 0), (2, 1), (3, 5)])
def test_any_shape_has_a_mono(shape):
    assert to_mono(np.ones(shape, np.float32)).tolist() == [1] * shape[1]
