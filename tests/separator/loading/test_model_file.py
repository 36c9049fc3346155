import sys

import pytest
import torch

from datasets_catalog.base.errors import FormatError, UsageError
from separator.loading.model_file import save_separator
from separator.loading.reference import ModelReference, load_separator, open_model
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from tacet_training.model_files import read_description, save_weights

SOURCES = ["vocals", "accompaniment"]


def described(folder, settings, sources=SOURCES, **more):
    description = {"settings": settings, "sources": sources, **more}
    save_weights(folder / "model.safetensors", "separator", {}, description)
    return folder


def test_provenance_is_kept_and_init_takes_a_tacet_model(tmp_path):
    model = build_model(ModelSettings(demucs={"channels": 2, "depth": 1}), SOURCES)
    save_separator(tmp_path / "model.safetensors", model, {"steps": 3})
    assert read_description(tmp_path, "separator")["provenance"] == {"steps": 3}
    torch.testing.assert_close(
        open_model(ModelReference(str(tmp_path))).state_dict(), model.state_dict()
    )


@pytest.mark.parametrize("trusted", [None, "stranger:Other"])
def test_a_class_is_not_imported_unless_the_user_names_it(tmp_path, monkeypatch, trusted):
    (tmp_path / "stranger.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(UsageError, match="--trust-class stranger:Model"):
        open_model(
            ModelReference(str(described(tmp_path, {"model": "stranger:Model"})), "", trusted)
        )
    assert "stranger" not in sys.modules


@pytest.mark.parametrize(
    ("settings", "sources", "message"),
    [
        ({"model": "from_the_future"}, SOURCES, "upgrade tacet"),
        ({"demucs": {"channels": 100_000}}, SOURCES, "do not fit"),
        ({}, ["../vocals"], "sources"),
        ({}, None, "sources"),
    ],
)
def test_a_wrong_description_is_refused(tmp_path, settings, sources, message):
    with pytest.raises(FormatError, match=message):
        load_separator(described(tmp_path, settings, sources))


def test_options_that_make_the_package_import_are_refused(tmp_path):
    pytest.importorskip("demucs")
    settings = {"model": "htdemucs", "htdemucs": {"options": {"t_sparse_self_attn": True}}}
    with pytest.raises(UsageError, match="sparse"):
        load_separator(described(tmp_path, settings))


def test_a_class_among_the_members_is_not_imported_either(tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    member = {"settings": {"model": "stranger:Model"}, "sources": SOURCES}
    with pytest.raises(UsageError, match="--trust-class stranger:Model"):
        load_separator(described(tmp_path, {}, members=[member], shares=[[1, 0, 0], [0, 1, 0]]))
    assert "stranger" not in sys.modules
