"""Checkpoints laid out as Music-Source-Separation-Training's, against the packages' own output."""

import collections

import numpy as np
import pytest
import torch
import yaml

from datasets_catalog.base.errors import DataError, FormatError, TacetError, UsageError
from datasets_catalog.labelled.sources import standard_names
from separator.loading.model_file import save_separator
from separator.loading.reference import ModelReference, load_separator, open_model

pymss_core = pytest.importorskip("pymss_core")
pytestmark = pytest.mark.filterwarnings("ignore:A window was not provided")

N_SAMPLES = 64 * 31
STEMS = ["vocals", "bass", "drums", "other"]
ROFORMER = {
    **{"dim": 8, "depth": 1, "heads": 2, "dim_head": 4, "stereo": True},
    **{"stft_n_fft": 128, "stft_win_length": 128, "stft_hop_length": 64},
    "multi_stft_resolutions_window_sizes": (256, 128),
}
MODELS = {
    "bs_roformer": ROFORMER | {"freqs_per_bands": (5, 20, 40), "num_stems": 4},
    "mel_band_roformer": ROFORMER | {"num_bands": 4, "num_stems": 4, "mask_estimator_depth": 2},
    "scnet": {"sources": STEMS, "dims": [4, 8, 8], "num_dplayer": 2}
    | {"nfft": 256, "win_size": 256, "hop_size": 64},
    "mdx23c": {"act": "gelu", "norm": "InstanceNorm", "bottleneck_factor": 2, "growth": 4}
    | {"num_blocks_per_scale": 1, "num_channels": 4, "num_scales": 2, "num_subbands": 2}
    | {"scale": [2, 2]},
}
# Where the trainer's classes differ from the package's when a YAML says nothing.
TRAINER_S_DEFAULTS = {
    "bs_roformer": {"zero_dc": True},
    "mel_band_roformer": {"mlp_hidden_layers": 2},
}


def write_config(folder, model, training=(), **tables):
    audio = {"chunk_size": N_SAMPLES, "num_channels": 2, "sample_rate": 44_100}
    tree = {
        "audio": audio | {"n_fft": 128, "hop_length": 64, "dim_f": 64},
        "model": model,
        "training": {"instruments": STEMS, "target_instrument": None, **dict(training)},
        **tables,
    }
    (folder / "config.yaml").write_text(yaml.dump(tree))
    return ModelReference(str(folder / "model.ckpt"), str(folder / "config.yaml"))


def write_checkpoint(folder, kind, changes=(), training=(), **tables):
    reference = write_config(folder, MODELS[kind] | dict(changes), training, **tables)
    torch.manual_seed(0)
    peer, _ = pymss_core.get_model_from_config(kind, reference.config, TRAINER_S_DEFAULTS.get(kind))
    metrics = collections.defaultdict(list, {"sdr": [np.float32(1), np.zeros(2)]})
    checkpoint = {"best_metric": np.float64(9), "all_metrics": metrics}
    torch.save(checkpoint | {"model_state_dict": peer.state_dict()}, reference.name)
    return reference, peer.eval()


@pytest.mark.parametrize("kind", MODELS)
@torch.no_grad()
def test_a_checkpoint_separates_as_its_class_does(tmp_path, kind):
    reference, peer = write_checkpoint(tmp_path, kind)
    model, mixture = open_model(reference), torch.randn(2, 2, N_SAMPLES)
    assert model.sources == reference.sources() == tuple(STEMS)
    assert model.max_segment_s == N_SAMPLES / 44_100
    save_separator(tmp_path / "tuned" / "model.safetensors", model, {})
    for ours in (model, load_separator(tmp_path / "tuned")):
        torch.testing.assert_close(ours(mixture), peer(mixture))
        assert ours(mixture[..., :7]).shape == (2, 4, 2, 7)


@torch.no_grad()
def test_a_demucs_checkpoint_separates_as_its_class_does(tmp_path):
    cls = pytest.importorskip("demucs.htdemucs").HTDemucs
    options = {"channels": 8, "nfft": 256, "depth": 2, "t_layers": 1, "t_heads": 2}
    written = options | {"num_subbands": 1, "dconv_init": "1e-3"}
    reference = write_config(tmp_path, "htdemucs", {"segment": 1}, htdemucs=written)
    path = tmp_path / "config.yaml"
    path.write_text(path.read_text().replace("'1e-3'", "1e-3"))
    peer = cls(STEMS, use_train_segment=False, **options).eval()
    torch.save(torch.nn.DataParallel(peer).state_dict(), reference.name)
    mixture = torch.randn(1, 2, N_SAMPLES)
    torch.testing.assert_close(open_model(reference)(mixture), peer.cpu()(mixture))


@torch.no_grad()
def test_the_input_is_standardised_if_the_yaml_says_so(tmp_path):
    reference, peer = write_checkpoint(tmp_path, "scnet", inference={"normalize": True})
    mixture = 0.1 * torch.randn(1, 2, N_SAMPLES) + 0.05
    mean, std = mixture.mean(1).mean(), mixture.mean(1).std()
    expected = peer((mixture - mean) / std) * std + mean
    torch.testing.assert_close(open_model(reference)(mixture), expected)


@pytest.mark.parametrize(
    ("instruments", "sources"),
    [(["other", "Vocals"], ("other", "Vocals")), (["Vocals", "a", "b"], ("Vocals", "no_Vocals"))],
)
@torch.no_grad()
def test_one_target_gives_the_target_and_the_rest(tmp_path, instruments, sources):
    training = {"instruments": instruments, "target_instrument": "vocals"}
    reference, peer = write_checkpoint(tmp_path, "bs_roformer", {"num_stems": 1}, training)
    model, mixture = open_model(reference), torch.randn(1, 2, N_SAMPLES)
    assert model.sources == reference.sources() == sources
    torch.testing.assert_close(model(mixture)[:, sources.index("Vocals")], peer(mixture))
    torch.testing.assert_close(model(mixture).sum(dim=1), mixture)


def test_the_yaml_is_found_beside_the_checkpoint_or_asked_for(tmp_path):
    reference, _ = write_checkpoint(tmp_path, "scnet")
    identity, alone = reference.identity(), ModelReference(reference.name)
    with pytest.raises(UsageError, match="--model-config"):
        alone.identity()
    with pytest.raises(UsageError, match="name the checkpoint as the model"):
        ModelReference(reference.config).identity()
    config = (tmp_path / "config.yaml").rename(tmp_path / "model.yaml")
    assert alone.identity() == identity
    config.write_text(config.read_text().replace("drums", "percussion"))
    assert alone.identity() != identity


def test_a_yaml_saved_on_windows_reads_the_same(tmp_path):
    reference, _ = write_checkpoint(tmp_path, "bs_roformer")
    clean, path = reference.find(), tmp_path / "config.yaml"
    assert "!!python/tuple" in path.read_text()
    path.write_text(path.read_text(), "utf-8-sig", newline="\r\n")
    assert reference.find() == clean


def test_a_yaml_runs_no_code(tmp_path):
    reference, _ = write_checkpoint(tmp_path, "scnet")
    with (tmp_path / "config.yaml").open("a") as file:
        file.write(f"extra: !!python/object/apply:os.mkdir ['{tmp_path}/made']\n")
    with pytest.raises(DataError, match=r"without running code.*os\.mkdir.*line"):
        open_model(reference)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
        "model: &a [*a]",
        "model: " + "[" * 600,
        "# padding\n" * 30_000,
    ],
    ids=["aliases", "cycle", "nesting", "length"],
)
def test_a_yaml_that_stands_for_too_much_is_refused(tmp_path, text):
    reference = write_config(tmp_path, {})
    (tmp_path / "model.ckpt").touch()
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(DataError, match="far larger"):
        reference.identity()


@pytest.mark.parametrize(
    ("changes", "training", "message"),
    [
        ({"stereo": False}, {}, "mono"),
        ({"num_stems": 2}, {}, "4 instruments for a model that estimates 2"),
        ({"depth": 10**9}, {}, "depth of bs_roformer"),
        ({"time_transformer_depth": 10**9}, {}, "at most 64"),
        ({"novelty": 1}, {}, "novelty"),
        ({}, {"instruments": ["../a", "b", "c", "d"]}, "plain names"),
        ({}, {"model_type": "bandit"}, "describes a bandit"),
    ],
)
def test_a_wrong_yaml_is_explained(tmp_path, changes, training, message):
    torch.save({}, tmp_path / "model.ckpt")
    with pytest.raises(TacetError, match=message):
        open_model(write_config(tmp_path, MODELS["bs_roformer"] | changes, training))


def test_another_model_s_yaml_is_refused_before_any_memory_is_taken(tmp_path):
    write_checkpoint(tmp_path, "bs_roformer")
    with pytest.raises(FormatError, match=r"is \(8,\) in the file and \(1000000,\) in the model"):
        open_model(write_config(tmp_path, MODELS["bs_roformer"] | {"dim": 10**6}))


@torch.no_grad()
def test_a_lightning_checkpoint_loads(tmp_path):
    reference, peer = write_checkpoint(tmp_path, "bs_roformer")
    weights = {f"model.{key}": value for key, value in peer.state_dict().items()}
    torch.save({"epoch": 3, "state_dict": weights | {"loss.window": torch.ones(3)}}, reference.name)
    mixture = torch.randn(1, 2, N_SAMPLES)
    torch.testing.assert_close(open_model(reference)(mixture), peer(mixture))


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("scnet", lambda w: {"state": w, "best_state": w}, "starrytong/SCNet"),
        ("scnet", lambda w: w | {"pos_embed_f": torch.ones(1)}, "a scnet_masked"),
        ("mdx23c", lambda w: w | {"first_conv.weight": torch.ones(4, 4, 1, 1)}, "a mdx23c_stht"),
    ],
)
def test_a_variant_that_would_load_wrongly_is_named(tmp_path, kind, change, words):
    reference, peer = write_checkpoint(tmp_path, kind)
    torch.save(change(dict(peer.state_dict())), reference.name)
    with pytest.raises(DataError, match=words):
        open_model(reference)


def test_a_yaml_that_is_not_supported_says_what_it_is(tmp_path):
    reference, _ = write_checkpoint(tmp_path, "bs_roformer")
    write_config(tmp_path, MODELS["bs_roformer"] | {"linear_transformer_depth": 1})
    with pytest.raises(DataError, match="linear_transformer_depth: 1, which is not supported"):
        open_model(reference)
    tree = {"data": {"sources": STEMS}, "model": MODELS["scnet"]}
    (tmp_path / "config.yaml").write_text(yaml.dump(tree))
    with pytest.raises(DataError, match="starrytong/SCNet"):
        open_model(reference)


def test_the_four_stem_other_keeps_its_name(tmp_path):
    training = {"target_instrument": "other"}
    reference, _ = write_checkpoint(tmp_path, "bs_roformer", {"num_stems": 1}, training)
    assert standard_names(reference.sources()) == ("other", "no_other")
