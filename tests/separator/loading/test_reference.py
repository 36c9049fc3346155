"""Naming a model, a class as a model, and sources matched by name."""

import pickle
import shutil
import subprocess
import sys

import pytest
import torch

from datasets_catalog.base.errors import TacetError, UsageError
from separator.loading.model_file import save_separator
from separator.loading.opening import with_sources
from separator.loading.reference import ModelReference, load_separator, open_model
from separator.models.registry import build_model
from separator.models.settings import ModelSettings

FOUR = ("drums", "bass", "other", "vocals")
CLASSES = """
import torch

class Shares(torch.nn.Module):
    sources = ("Vocals", "drums", "bass", "other")
    def __init__(self):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.tensor([0.1, 0.2, 0.3, 0.4]))
    def forward(self, x):
        return x[:, None] * self.gains[: len(self.sources), None, None]

class Solo(Shares):
    def __init__(self, sources=("vocals",)):
        super().__init__()
        self.sources = sources

class Told(Shares):
    sources = None
    def __init__(self, sources):
        super().__init__()
        self.sources = sources

class Needy(Shares):
    def __init__(self, width): ...
"""


@pytest.fixture
def own_class(tmp_path, monkeypatch):
    (tmp_path / "gains.py").write_text(CLASSES)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda name: ModelReference(f"gains:{name}", trust_class=f"gains:{name}")
    sys.modules.pop("gains", None)


def gains(model):
    return model(torch.ones(1, 2, 1))[0, :, 0, 0].tolist()


def saved(folder):
    model = build_model(ModelSettings(demucs={"channels": 2, "depth": 1}), FOUR)
    save_separator(folder / "model.safetensors", model, {})
    return ModelReference(str(folder))


def test_the_identity_follows_the_content_and_not_the_place(tmp_path):
    first, second = saved(tmp_path / "a"), saved(tmp_path / "b")
    shutil.copy(tmp_path / "a" / "model.safetensors", tmp_path / "copy.safetensors")
    copy = pickle.loads(pickle.dumps(ModelReference(str(tmp_path / "copy.safetensors"))))
    assert first.identity() == copy.identity() != second.identity()
    assert len(first.identity()) == 16
    assert (first.title, copy.title) == ("a", "copy")
    assert ModelReference(f"{first.name}/model.safetensors").title == "a"


def test_naming_a_model_needs_no_torch(tmp_path):
    program = (
        "import sys; from separator.loading.reference import ModelReference as M; "
        "m = M(sys.argv[1]); m.identity(); print(*m.sources(), 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", program, saved(tmp_path).name]
    assert subprocess.check_output(command, text=True).split() == [*FOUR, "False"]


def test_what_is_on_disk_wins_over_a_published_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reference = ModelReference("htdemucs")
    assert not reference.is_path and reference.absolute() == reference
    on_disk = saved(tmp_path / "htdemucs")
    assert reference.is_path and reference.absolute() == on_disk


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (ModelReference(""), "empty"),
        (ModelReference("no/such/model"), "no separator at"),
        (ModelReference("absent.ckpt", "absent.yaml"), "no separator at"),
        (ModelReference("x" * 5000 + ".th"), "too long"),
        (ModelReference("absent:Model", trust_class="absent:Model"), "PYTHONPATH"),
        (ModelReference("a:Model", "a.yaml", "a:Model"), "leave out a.yaml"),
    ],
)
def test_a_model_that_cannot_exist_has_no_identity(reference, message):
    with pytest.raises(TacetError, match=message):
        reference.identity()


@pytest.mark.parametrize("trusted", [None, "gains:Solo"])
@pytest.mark.parametrize("use", [open_model, ModelReference.identity, ModelReference.sources])
def test_a_class_is_not_imported_unless_it_is_trusted(own_class, use, trusted):
    with pytest.raises(UsageError, match="--trust-class gains:Shares"):
        use(ModelReference("gains:Shares", trust_class=trusted))
    assert "gains" not in sys.modules


def test_a_class_brings_its_weights_and_sources(own_class):
    model = open_model(own_class("Shares"))
    assert (model.sources[0], own_class("Shares").title) == ("Vocals", "Shares")
    assert gains(with_sources(model, FOUR)) == pytest.approx([0.2, 0.3, 0.4, 0.1])
    assert gains(with_sources(model, ["accompaniment", "vocals"])) == pytest.approx([0.9, 0.1])
    assert with_sources(model, model.sources) is model
    assert open_model(own_class("Told"), ("a", "b")).sources == ("a", "b")
    with pytest.raises(UsageError, match="width"):
        open_model(own_class("Needy"))


def test_a_class_with_one_source_gives_the_rest_and_is_saved_whole(own_class, tmp_path):
    model = open_model(own_class("Solo"))
    assert model.sources == ("vocals", "no_vocals")
    with pytest.raises(UsageError, match="cannot give drums, bass, other"):
        with_sources(model, FOUR)
    save_separator(tmp_path / "model.safetensors", with_sources(model, ["other", "vocals"]), {})
    assert gains(load_separator(tmp_path, "gains:Solo")) == pytest.approx([0.9, 0.1])


def test_a_class_s_identity_follows_its_source_file(own_class, tmp_path):
    before = own_class("Shares").identity()
    assert before != own_class("Solo").identity()
    (tmp_path / "gains.py").write_text(CLASSES.replace("0.4", "0.5"))
    assert own_class("Shares").identity() != before
