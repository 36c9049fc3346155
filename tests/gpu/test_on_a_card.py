"""What only a real GPU can show. The tests that can run on a CPU do so too, which checks them."""

import shutil
import signal
from contextlib import nullcontext
from importlib.util import find_spec

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from benchmarks.gpu.cases import without_worker_processes
from benchmarks.sizes import SMALL
from datasets_catalog.base.errors import TacetError
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.inference.separator import Separator
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from separator.settings import SeparatorSettings
from separator.train.objectives.separation import SeparatorObjective
from separator.train.trainer import train_separator
from tacet_demucs import Catalog, configure
from tacet_demucs.flows import steps
from tacet_training.cards import release_card_memory
from tacet_training.loop import TrainingStoppedError, fit
from tacet_training.objective import Objective, Update, Validation
from tacet_training.settings import ComputeSettings, LoopSettings

on_both = pytest.mark.parametrize(
    "device",
    [pytest.param("cpu", marks=pytest.mark.slow), pytest.param("cuda", marks=pytest.mark.gpu)],
)


@on_both
def test_a_stopped_training_resumes_to_the_same_weights(device, music, tmp_path, monkeypatch):
    songs = SongCache(tmp_path / "songs").load(find_songs(music / "musdb/train", DEFAULT_SOURCES))
    loop = {"steps": 6, "batch_size": 2, "extract_s": 0.5, "average_decay": 0.5, "validations": 1}
    settings, loss, losses = SeparatorSettings(**SMALL, **loop), SeparatorObjective.loss, []
    compute = ComputeSettings(device=device, precision="float32")

    def train(name):
        train_separator(songs[1:], songs[:1], None, settings, compute, tmp_path / name, "key")
        return load_file(tmp_path / name / "model.safetensors")

    def loss_with_a_stop(*arguments):
        losses.append(value := loss(*arguments))
        if len(losses) == 4:  # on a GPU, the first is that of the search for a micro-batch
            signal.raise_signal(signal.SIGTERM)
        return value

    with torch.backends.cudnn.flags(enabled=True, deterministic=True):
        whole = train("whole")
        monkeypatch.setattr(SeparatorObjective, "loss", loss_with_a_stop)
        with pytest.raises(TrainingStoppedError):
            train("broken")
        resumed = train("broken")
    assert len(losses) == 6 + 2 * (device == "cuda")
    torch.testing.assert_close(resumed, whole, atol=1e-4, rtol=0)


@on_both
def test_mining_follows_training_in_one_process(device, music, tmp_path):
    one_track = tmp_path / "collection"
    one_track.mkdir()
    shutil.copy(min(path for path in music.glob("unlabeled/**/*") if path.is_file()), one_track)
    changes = {"compute.device": device, "miner.kind": "separator", "separator.steps": 2}
    changes["compute.workers"] = 0 if find_spec("pebble") else 1
    inputs = {"musdb": music / "musdb", "unlabeled": [one_track]}
    configure(tmp_path / "ws", preset="demo", overrides=changes, **inputs)
    with steps.started(tmp_path / "ws") as project:
        assert steps.train(project, "baseline")["step"] == 2
        if device == "cuda":  # the search for a micro-batch alone took a tenth of the card
            assert torch.cuda.memory_reserved() < torch.cuda.mem_get_info()[1] / 20
        with nullcontext() if find_spec("pebble") else without_worker_processes():
            steps.extract(project)
    assert list(Catalog(tmp_path / "ws").tracks()["status"]) == ["ok"]


@pytest.fixture
def limit_memory():
    """Gives a function that lets this process take only so many bytes of the card."""
    release_card_memory()
    total = torch.cuda.mem_get_info()[1]
    yield lambda n_bytes: torch.cuda.set_per_process_memory_fraction(n_bytes / total)
    torch.cuda.set_per_process_memory_fraction(1.0)
    release_card_memory()


class Hungry(Objective):
    """Each example takes a tenth of the card while its loss is computed."""

    n_crops, n_validation_songs = 16, 1

    def __init__(self):
        self.sizes = []

    def updates(self, step, share):
        return [Update("hungry", {"x": torch.ones(len(share), 1)})]

    def loss(self, model, update):
        n_bytes = len(update) * torch.cuda.mem_get_info()[1] // 10
        torch.empty(n_bytes, dtype=torch.uint8, device="cuda")
        self.sizes.append(len(update))
        return model(update.batch["x"]).square().mean()

    def validate(self, model, song):
        return Validation({"score": 0.0})


@pytest.mark.gpu
def test_training_finds_a_batch_that_fits_and_explains_one_that_does_not(limit_memory, tmp_path):
    def train(micro_batch_size):
        objective = Hungry()
        settings = LoopSettings(steps=2, batch_size=16, micro_batch_size=micro_batch_size)
        fit(nn.Linear(1, 1), objective, settings, ComputeSettings(), tmp_path, "key")
        return set(objective.sizes)

    limit_memory(0.4 * torch.cuda.mem_get_info()[1])  # of which training keeps 0.1 spare
    with pytest.raises(TacetError, match="ran out of memory"):
        train(8)
    assert train(0) == {2}


@pytest.mark.gpu
def test_separating_shortens_a_segment_that_does_not_fit(limit_memory, caplog):
    model = build_model(ModelSettings(model="demucs", **SMALL), DEFAULT_SOURCES)
    separator = Separator(model, device="cuda", segment_s=120)
    mixture = 0.1 * torch.randn(2, 120 * 44_100)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    separator.separate(mixture, 44_100)
    needed = torch.cuda.max_memory_allocated() - before
    release_card_memory()
    limit_memory(torch.cuda.memory_reserved() + needed / 4)
    stems = separator.separate(mixture, 44_100)
    assert "half as long" in caplog.text and stems["bass"].shape == mixture.shape
