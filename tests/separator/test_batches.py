"""Batches, memory and precision, with stand-ins for what a GPU would do."""

import numpy as np
import pytest
import torch

from datasets_catalog.base.errors import UsageError
from separator.inference.separator import Separator
from tests.separator.test_inference import Smoother, noise

AUDIO = noise(2, 44_100)


class SmallCard(Smoother):
    def __init__(self, fits=100, under_autocast=lambda stems: stems):
        super().__init__()
        self.fits, self.under_autocast, self.sizes, self.halves = fits, under_autocast, [], []

    def forward(self, mixture):
        self.sizes.append(len(mixture))
        if len(mixture) > self.fits:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        self.halves.append(torch.is_autocast_enabled("cpu"))
        stems = super().forward(mixture)
        return self.under_autocast(stems) if self.halves[-1] else stems


def drums(model, audio=AUDIO, **options):
    return Separator(model, device="cpu", segment_s=0.1, **options).separate(audio, 44_100)["drums"]


def test_a_lack_of_memory_halves_the_batch_and_changes_no_sample():
    audio = AUDIO.copy()
    audio[:, 30_000:39_000] = 0
    model = SmallCard(fits=3)
    np.testing.assert_array_equal(drums(model, audio, batch_size=8), drums(Smoother(), audio))
    assert model.sizes[:3] == [8, 4, 2] and max(model.sizes[3:]) == 2
    with pytest.raises(UsageError, match="ran out of memory"):
        drums(SmallCard(fits=0), batch_size=4)


def test_a_segment_that_does_not_fit_alone_is_heard_in_shorter_ones(caplog):
    class ShortMemory(Smoother):
        def forward(self, mixture):
            if mixture.shape[-1] > 3 * 44_100:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return super().forward(mixture)

    audio = noise(2, 14 * 44_100)
    found, whole = (Separator(m).separate(audio, 44_100) for m in (ShortMemory(), Smoother()))
    np.testing.assert_allclose(found["drums"], whole["drums"], atol=1e-5)
    assert "half as long" in caplog.text


def unsupported(stems):
    raise RuntimeError("Unsupported dtype BFloat16")


@pytest.mark.parametrize("spoil", [unsupported, lambda x: x + 0.003, lambda x: x * np.nan])
def test_half_precision_is_given_up_where_the_model_does_not_allow_it(spoil):
    model = SmallCard(under_autocast=spoil)
    np.testing.assert_array_equal(drums(model, precision="bfloat16"), drums(Smoother()))
    assert sum(model.halves) == 1


def test_half_precision_is_kept_where_it_agrees():
    drums(model := SmallCard(), precision="bfloat16")
    assert model.halves[0] is False and all(model.halves[1:])


def test_a_model_gets_the_segment_that_it_asks_for():
    model = Smoother()
    model.max_segment_s = 11
    assert Separator(model, device="cpu").n_segment == 11 * 44_100
