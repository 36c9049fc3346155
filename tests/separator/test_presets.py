"""Each preset suits every architecture."""

import pytest

from benchmarks import memory
from benchmarks.common import settings_of
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.models.registry import build_model


@pytest.mark.parametrize("preset", ["cpu", "demo"])
@pytest.mark.parametrize("name", ["scnet", "bs_roformer", "mel_roformer"])
def test_the_small_presets_run_spectral_models_small_and_at_full_bandwidth(preset, name):
    settings = settings_of(preset, [f"separator.model={name}"]).separator
    n_parameters = sum(p.numel() for p in build_model(settings, DEFAULT_SOURCES).parameters())
    assert n_parameters < 3e6 and settings.downsample == 1


def test_the_gpu_preset_fits_its_card_only_in_micro_batches():
    settings = settings_of("gpu", ["separator.model=demucs_v2"]).separator
    assert memory.row("gpu", settings)[-1] == "yes"
    whole = settings.model_copy(update={"batch_size": 32, "micro_batch_size": 32})
    assert memory.row("gpu", whole)[-1] == "no"
