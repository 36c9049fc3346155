"""A converted model, in its peer's own classes."""

import pymss_core
import pytest
import torch
import yaml
from demucs.pretrained import get_model
from tacet_demucs.flows.cli import app

from benchmarks.sizes import SMALL
from datasets_catalog.base.errors import UsageError
from separator.loading.model_file import save_separator
from separator.models.registry import build_model
from separator.models.settings import ModelSettings

SOURCES = ["drums", "bass", "other", "vocals"]
pytestmark = pytest.mark.filterwarnings("ignore:A window was not provided")


def converted(folder, name, peer, **settings):
    torch.manual_seed(0)
    model = build_model(ModelSettings(model=name, **SMALL, **settings), SOURCES).eval()
    save_separator(folder / "my-run/model.safetensors", model, {})
    arguments = ["convert", folder / "my-run", "--to", peer, "--out", folder / "out"]
    app(list(map(str, arguments)), standalone_mode=False)
    return model


@pytest.mark.parametrize("name", ["demucs_v2", "hybrid_demucs", "htdemucs"])
@torch.no_grad()
def test_the_demucs_package_gives_the_same_output(tmp_path, name):
    ours, mixture = converted(tmp_path, name, "demucs"), 0.1 * torch.randn(1, 2, 20_000)
    theirs = get_model("my_run", tmp_path / "out")
    assert theirs.sources == SOURCES
    torch.testing.assert_close(theirs(mixture), ours(mixture))


@pytest.mark.parametrize("name", ["scnet", "bs_roformer", "mel_roformer"])
@torch.no_grad()
def test_the_yaml_and_the_checkpoint_give_the_same_output(tmp_path, name):
    """In pymss-core's copies of that trainer's classes."""
    ours, mixture = converted(tmp_path, name, "msst"), 0.1 * torch.randn(1, 2, 20_480)
    tree = yaml.full_load((config := tmp_path / "out/config.yaml").read_text())
    more = {"mlp_hidden_layers": tree["model"]["mask_estimator_depth"]} if "mel" in name else None
    theirs, _ = pymss_core.get_model_from_config(tree["training"]["model_type"], str(config), more)
    theirs.load_state_dict(torch.load(tmp_path / "out/model.ckpt", weights_only=True))
    assert tree["training"]["instruments"] == SOURCES
    torch.testing.assert_close(theirs.eval()(mixture), ours(mixture), atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "peer", "settings", "words"),
    [
        ("band_masker", "msst", {}, "--to msst takes scnet"),
        ("demucs", "demucs", {}, "which demucs does not have"),
        ("scnet", "demucs", {}, "which demucs does not have"),
        ("scnet", "msst", {"consistent": True}, "--set separator.consistent=false"),
    ],
)
def test_other_pairs_are_refused(tmp_path, name, peer, settings, words):
    with pytest.raises(UsageError, match=words):
        converted(tmp_path, name, peer, **settings)
    assert not (tmp_path / "out").exists()
