"""Each preset suits every architecture."""

import pytest

from benchmarks import memory
from benchmarks.common import settings_of
from separator.models.settings import SMALL


@pytest.mark.parametrize("preset", ["cpu", "demo"])
@pytest.mark.parametrize("name", ["scnet", "bs_roformer", "mel_roformer"])
def test_the_small_presets_have_the_small_size_at_full_bandwidth(preset, name):
    settings = settings_of(preset, [f"separator.model={name}"]).separator
    section = getattr(settings, name)
    assert section == type(section)(**SMALL[name]) and settings.downsample == 1


def test_the_gpu_preset_fits_its_card_only_in_micro_batches():
    settings = settings_of("gpu", ["separator.model=demucs_v2"]).separator
    assert memory.row("gpu", settings)[-1] == "yes"
    whole = settings.model_copy(update={"batch_size": 32, "micro_batch_size": 32})
    assert memory.row("gpu", whole)[-1] == "no"
