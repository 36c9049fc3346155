"""Training and inference on meta tensors, which stand for a GPU, and on a real one."""

import traceback
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.doctor.samples import SongPool
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.memory import lstm_at_once
from benchmarks.sizes import SMALL
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.inference.batches import BatchedModel
from separator.inference.separator import Separator
from separator.models.settings import ARCHITECTURES
from separator.settings import SeparatorSettings
from separator.train.data.pseudo_stems import PseudoSong
from separator.train.data.sampler import Material
from separator.train.trainer import prepare
from silence_detector.detector import Detector
from silence_detector.settings import DetectorSettings
from silence_detector.trainer import DetectorObjective
from tacet_training import optimization
from tacet_training.prefetching import prefetched
from tacet_training.settings import ComputeSettings
from tests import bands

META, aten = torch.device("meta"), torch.ops.aten


class AsOnAGpu(TorchDispatchMode):
    """Fails where an operation mixes devices, or where tacet's own code waits for the device."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if any(t.is_meta for t in tensors):
            to_cpu = (kwargs or {}).get("device") == torch.device("cpu")
            if operation in (aten._local_scalar_dense.default, aten.equal.default) or to_cpu:
                if operation is aten.equal.default:  # `istft` checks its window
                    return False
                assert not self.is_ours(), f"{operation} waits for the device"
                return True  # the demucs package asserts on values
            is_mixed = any(t.ndim and not t.is_meta for t in tensors)
            is_allowed = operation is aten.copy_.default or (
                "index" in str(operation) and not self.is_ours()
            )
            assert is_allowed or not is_mixed, f"{operation} mixes devices"
        return operation(*args, **kwargs or {})

    @staticmethod
    def is_ours():
        callers = (frame.filename for frame in reversed(traceback.extract_stack()[:-2]))
        return "site-packages" not in next(name for name in callers if "/torch/" not in name)


@pytest.fixture
def on_meta(monkeypatch):
    monkeypatch.setattr(optimization, "training_device", lambda compute: META)
    monkeypatch.setattr(torch, "autocast", lambda *arguments, **options: nullcontext())
    monkeypatch.setattr(torch.nn.LSTM, "forward", lambda layer, x: lstm_at_once(layer, x))


@pytest.fixture(scope="module")
def material(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    bands.write_song(folder / "songs/a", 1, 6)
    cache = SongCache(folder / "cache")
    [song], [two] = (
        cache.load(find_songs(folder / "songs", sources))
        for sources in (DEFAULT_SOURCES, ("vocals", "accompaniment"))
    )
    return Material([song], [PseudoSong(two, np.ones(6))], {"bass": SongPool(song)})


def training_of(model, material, micro_batch_size=2):
    """A small one with its recipe for a GPU, as a student that takes the remix step too."""
    preset = "cpu" if model == "band_masker" else "gpu"
    own = preset_settings(preset, model=model).separator.model_dump()
    own["augment"]["equalizer_db"], own["remix"]["excerpt_s"] = 2, 0.3
    own["remix"]["probability"] = 1
    sizes = {"batch_size": 2, "micro_batch_size": micro_batch_size, "extract_s": 0.3}
    settings = SeparatorSettings(**own | SMALL | sizes)
    return *prepare(material, [], settings), settings


def test_the_stand_in_notices_both_mistakes():
    tensor = torch.ones(2, device=META)
    with AsOnAGpu(), pytest.raises(AssertionError, match="mixes devices"):
        torch.cat([tensor, torch.ones(2)])
    with AsOnAGpu(), pytest.raises(AssertionError, match="waits"):
        tensor.sum().item()


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_each_objective_and_inference_stay_on_the_device(name, material, on_meta):
    model, objective, settings = training_of(name, material)
    learner = optimization.Learner(objective.trained, objective, settings, ComputeSettings())
    updates = objective.updates(0, range(2))
    assert [update.name for update in updates] == ["supervised", "remix/bass"]
    with AsOnAGpu():
        for update in updates:
            assert learner.backward(update, 0).is_meta
            learner.end_step()
        estimates = BatchedModel(model, 9000).run_once(torch.zeros(2, 2, 9000, device=META))
    assert estimates.is_meta and estimates.shape == (2, 4, 2, 9000)


@pytest.mark.parametrize("network", ["paper", "compact"])
def test_the_detector_stays_on_the_device(network, material, on_meta):
    settings = DetectorSettings(network=network, width=2, batch_size=2, extract_s=1)
    objective = DetectorObjective(material.labelled, [], settings)
    model = Detector(settings, DEFAULT_SOURCES)
    learner = optimization.Learner(model, objective, settings.loop, ComputeSettings())
    [update] = objective.updates(0, range(2))
    with AsOnAGpu():
        assert learner.backward(update, 0).is_meta


@pytest.mark.gpu
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_a_real_card_trains_and_separates_as_the_cpu_does(name, material):
    model, objective, settings = training_of(name, material, micro_batch_size=0)
    mixture = material.labelled[0].mixture()[:, :44_100]
    on_cpu, on_gpu = (
        np.stack([*Separator(model, device=d, precision="auto").separate(mixture, 44_100).values()])
        for d in ("cpu", "cuda")
    )
    assert np.square(on_gpu - on_cpu).sum() < 1e-3 * np.square(on_cpu).sum()
    learner = optimization.Learner(objective.trained, objective, settings, ComputeSettings())
    for step, updates in enumerate(prefetched(objective, range(2), range(2), learner.device)):
        assert all(tensor.is_pinned() for tensor in updates[0].batch.values())
        assert np.isfinite([learner.learn(update, step) for update in updates]).all()
