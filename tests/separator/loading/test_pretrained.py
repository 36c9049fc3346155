"""Models of the `demucs` package, saved by its code, against its own output."""

import json
import random
import sys
import types
from fractions import Fraction

import numpy as np
import pytest
import safetensors.torch
import torch

from datasets_catalog.base.errors import DataError, TacetError, UsageError
from separator import Separator
from separator.loading.model_file import save_separator
from separator.loading.reference import ModelReference, load_separator, open_model

pytest.importorskip("demucs")

SOURCES = ["vocals", "accompaniment"]
OPTIONS = {"sources": SOURCES, "channels": 8, "nfft": 256, "depth": 2, "t_layers": 1, "t_heads": 2}


def opened(name):
    return open_model(ModelReference(name))


def save(model, path):
    from demucs.states import get_state, save_with_checksum

    args, kwargs = model._init_args_kwargs
    metrics = {"best": np.float64(7.5), "history": np.arange(3), "epoch": np.int64(3)}
    state = get_state(model, None, half=True)
    package = {"klass": type(model), "args": args, "kwargs": kwargs, "state": state}
    save_with_checksum(package | {"metrics": metrics}, path)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """One model in both of the package's formats, and in old/ a bag of its three classes."""
    from demucs.demucs import Demucs
    from demucs.hdemucs import HDemucs
    from demucs.htdemucs import HTDemucs
    from demucs.states import get_state

    folder = tmp_path_factory.mktemp("repository")
    (old := folder / "old").mkdir()
    torch.manual_seed(0)
    model = HTDemucs(**OPTIONS, segment=Fraction(1, 10))
    save(model, old / "abc.th")
    save(HDemucs(SOURCES, channels=4, nfft=256, depth=4), old / "hybrid.th")
    save(Demucs(SOURCES, channels=4, depth=2, lstm_layers=1), old / "waveform.th")
    segment = {"_type": "fraction", "numerator": 1, "denominator": 10}
    metadata = {
        "klass": "demucs.htdemucs.HTDemucs",
        "args": "[]",
        "kwargs": json.dumps(OPTIONS | {"segment": segment}),
    }
    state = get_state(model, None, half=True)
    safetensors.torch.save_file(state, folder / "abc.safetensors", metadata)
    for place in (folder, old):
        (place / "mine.yaml").write_text("models: ['abc']")
    (old / "bag.yaml").write_text(
        "models: [abc, hybrid, waveform]\nweights: [[1., 0.], [.5, 2.], [0., 1.]]\nsegment: 44"
    )
    return folder


def assert_separates_as_the_package(name, theirs, repository, tmp_path):
    from demucs.api import Separator

    model = opened(str(repository / name))
    assert (list(model.sources), model.max_segment_s) == (SOURCES, 0.1)
    save_separator(tmp_path / "model.safetensors", model, {})
    peer = Separator(theirs, repository / "old", device="cpu", shifts=0, split=False)
    for n_samples in (4410, 3001):
        mixture = 0.1 * torch.randn(2, n_samples) + 0.05
        expected = torch.stack(list(peer.separate_tensor(mixture.clone())[1].values()))
        with torch.no_grad():
            for ours in (model, load_separator(tmp_path)):
                torch.testing.assert_close(ours(mixture[None])[0], expected)


@pytest.mark.parametrize("name", ["", "abc.safetensors", "mine", "mine.yaml", "old/abc"])
def test_a_model_separates_as_in_its_package(repository, tmp_path, name):
    assert_separates_as_the_package(name, "mine", repository, tmp_path)


def test_a_bag_separates_as_in_its_package(repository, tmp_path):
    assert_separates_as_the_package("old/bag", "bag", repository, tmp_path)


def test_an_early_waveform_model_loads(repository, tmp_path):
    [path] = repository.glob("old/waveform*")
    model = opened(str(path))
    peer = model.network.model
    early = {key.replace(".3.", ".2."): value for key, value in peer.state_dict().items()}
    early = {key: value for key, value in early.items() if key.startswith("decoder")}
    rest = {key: value for key, value in peer.state_dict().items() if key[:7] != "decoder"}
    args, kwargs = peer._init_args_kwargs
    package = {"klass": type(peer), "args": args, "kwargs": kwargs, "state": early | rest}
    assert early.keys() - peer.state_dict().keys()
    torch.save(package, tmp_path / "early.th")
    torch.testing.assert_close(opened(str(tmp_path)).state_dict(), model.state_dict())


@pytest.mark.parametrize("weights", ["[[1., 1.]]", "[[1., 0.], [1., 0.]]", "[[a, b], [c, d]]"])
def test_a_bag_s_wrong_weights_are_refused(repository, weights):
    (repository / "wrong.yaml").write_text(f"models: [abc, abc]\nweights: {weights}")
    with pytest.raises(DataError, match="weights"):
        opened(str(repository / "wrong"))


def test_published_names_are_fetched_from_the_hub(repository, monkeypatch):
    hub = {
        ("adefossez/HTDemucs", "955717e8.safetensors"): repository / "abc.safetensors",
        ("adefossez/HTDemucs-ft", "04573f0d.safetensors"): repository / "abc.safetensors",
    }
    for signature in ("e51eebcc", "a1d90b5c", "5d2d6c55", "cfa93e08"):
        key = ("adefossez/Demucs-mdx_extra", f"{signature}.safetensors")
        hub[key] = repository / "abc.safetensors"
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *key: hub[key])
    for name in ("htdemucs", "04573f0d"):
        assert opened(name).settings.htdemucs.options["channels"] == 8
    assert len(opened("mdx_extra").members) == 4
    assert ModelReference("htdemucs").sources() == tuple(SOURCES)
    with pytest.raises(UsageError, match="Did you mean htdemucs"):
        opened("htdemux")
    with pytest.raises(UsageError, match=r"quantised: use mdx\."):
        opened("mdx_q")
    with pytest.raises(DataError, match="Cannot download"):
        opened("hdemucs_mmi")
    assert ModelReference("hdemucs_mmi").identity() != ModelReference("htdemucs").identity()


def test_a_pickle_runs_no_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    torch.save({"klass": Touch()}, tmp_path / "abc.th")
    with pytest.raises(DataError, match="without running code"):
        opened(str(tmp_path))
    assert not (tmp_path / "touched").exists()


def test_a_class_named_in_the_package_s_format_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    metadata = {"klass": "stranger.Model", "args": "[]", "kwargs": "{}"}
    safetensors.torch.save_file({}, tmp_path / "abc.safetensors", metadata)
    with pytest.raises(DataError, match="only Demucs, HDemucs and HTDemucs"):
        opened(str(tmp_path))
    assert "stranger" not in sys.modules


@pytest.mark.parametrize(
    "name", ["model.safetensors", "abc.safetensors", "abc.th", "abc-0123abcd.th"]
)
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"cut short")
    with pytest.raises(TacetError, match=name):
        opened(str(tmp_path))


@pytest.mark.parametrize("has_omegaconf", [True, False])
def test_the_checkpoint_of_demucs_s_trainer_is_named(tmp_path, monkeypatch, has_omegaconf):
    module = types.ModuleType("omegaconf")
    module.DictConfig = type("DictConfig", (), {"__module__": "omegaconf"})
    monkeypatch.setitem(sys.modules, "omegaconf", module)
    state, options = {"weight": torch.ones(1)}, module.DictConfig() if has_omegaconf else {}
    package = {"state": state, "optimizer": {}, "history": [], "best_state": state, "args": options}
    torch.save(package, tmp_path / "checkpoint.th")
    with pytest.raises(DataError, match=r"training checkpoint of Demucs.*best\.th.*tools\.export"):
        opened(str(tmp_path / "checkpoint.th"))


@pytest.mark.slow
def test_audio_longer_than_a_chunk_separates_as_in_the_package(tmp_path):
    from demucs.apply import apply_model
    from demucs.hdemucs import HDemucs
    from demucs.pretrained import get_model

    torch.manual_seed(0)
    save(HDemucs(SOURCES, channels=4, nfft=256, depth=3, dconv_mode=0), tmp_path / "hybrid.th")
    (tmp_path / "long.yaml").write_text("models: [hybrid]\nsegment: 12")
    mixture = torch.randn(2, 19 * 44_100)
    separator = Separator(tmp_path / "long.yaml", device="cpu")
    ours = np.stack([*separator.separate(mixture, 44_100).values()])
    scale = mixture.mean(0).std()
    model, plain = get_model("long", tmp_path), mixture[None] / scale
    theirs = scale * apply_model(model, plain, shifts=0)[0]
    random.seed(0)
    shifted = scale * apply_model(model, plain, shifts=1)[0]
    errors = np.square(ours - theirs.numpy())
    assert errors[..., : 9 * 44_100].sum() < 1e-6 * np.square(ours).sum()
    # Beyond the first chunk the cuts differ, by less than the package's own default shift moves it.
    assert errors.sum() < (shifted - theirs).square().sum() / 2


def test_a_published_name_says_what_it_has_heard():
    assert "test songs of MUSDB18" in ModelReference("mdx_extra").test_songs_warning()
    assert not ModelReference("htdemucs").test_songs_warning()
    assert "800" in ModelReference("htdemucs").trained_on()
