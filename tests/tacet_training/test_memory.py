"""What keeps training, and the mining after it, within a GPU's memory and the host's."""

import pytest
import torch
from torch import nn

from tacet_training import cards, optimization, prefetching
from tacet_training.launch import on_all_devices
from tacet_training.objective import Objective, Update
from tacet_training.optimization import Learner
from tacet_training.prefetching import prefetched
from tacet_training.settings import ComputeSettings, LoopSettings

CPU = torch.device("cpu")


class Numbered(Objective):
    """Each example is its step and its number, in 8 bytes. Only `most` of them fit the device."""

    n_crops = 100

    def __init__(self, most=100):
        self.most, self.loaded = most, set()

    def updates(self, step, share):
        self.loaded.add(step)
        return [Update("numbers", {"x": torch.tensor([[step, n] for n in share]).float()})]

    def loss(self, model, update):
        loss = model(update.batch["x"]).square().mean()
        if len(update) > self.most:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return loss


def test_the_ranks_of_a_machine_share_its_cores_for_loading(monkeypatch):
    monkeypatch.setattr(prefetching, "available_cores", lambda: 12)
    assert [prefetching.loader_threads(torch.device(name)) for name in ("cpu", "cuda")] == [1, 8]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert prefetching.loader_threads(torch.device("cuda")) == 3


@pytest.mark.parametrize("threads", [1, 3, 8])
def test_threads_load_the_batches_that_one_would(monkeypatch, threads):
    monkeypatch.setattr(prefetching, "loader_threads", lambda device: threads)
    found = prefetched(Numbered(), range(2, 9), range(5, 10), CPU)
    for step, [update] in zip(range(2, 9), found, strict=True):
        assert update.batch["x"].tolist() == [[step, n] for n in range(5, 10)]


@pytest.mark.parametrize(("most_bytes", "n_ahead"), [(10, 1), (2 * 64, 2), (1e9, 3)])
def test_loading_runs_ahead_by_bytes_whatever_the_threads(monkeypatch, most_bytes, n_ahead):
    monkeypatch.setattr(prefetching, "_MOST_BYTES", most_bytes)
    monkeypatch.setattr(prefetching, "loader_threads", lambda device: 8)
    objective = Numbered()
    batches = prefetched(objective, range(100), range(8), CPU)
    next(batches), next(batches)
    batches.close()
    assert max(objective.loaded) == 1 + n_ahead


@pytest.mark.parametrize(("most", "expected"), [(12, 12), (5, 3), (0, 1)])
def test_the_micro_batch_is_halved_until_it_fits_and_the_model_stays_as_it_was(most, expected):
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
    before = {name: value.clone() for name, value in model.state_dict().items()}
    settings, compute = LoopSettings(batch_size=12), ComputeSettings(device="cpu")
    learner = Learner(model, Numbered(most), settings, compute)
    learner.fit_micro_batch_to_memory()
    assert learner.micro_batch_size == expected
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_the_search_for_a_micro_batch_leaves_the_card_free_for_nccl(monkeypatch):
    def release():
        released.append(model.weight.grad)

    model, objective, released = nn.Linear(2, 2), Numbered(), []
    monkeypatch.setattr(optimization, "release_card_memory", release)
    learner = Learner(model, objective, LoopSettings(batch_size=12), ComputeSettings(device="cpu"))
    learner.fit_micro_batch_to_memory()
    assert released == [None, None]  # before the one trial, and after it


@pytest.mark.parametrize(("given", "is_searched"), [(0, True), (8, False)])
def test_on_a_gpu_only_a_micro_batch_of_0_is_searched_for(monkeypatch, given, is_searched):
    searches = []
    monkeypatch.setattr(optimization, "training_device", lambda compute: torch.device("meta"))
    monkeypatch.setattr(Learner, "fit_micro_batch_to_memory", lambda self: searches.append(self))
    settings = LoopSettings(batch_size=12, micro_batch_size=given)
    learner = Learner(nn.Linear(2, 2), Numbered(), settings, ComputeSettings())
    assert (bool(searches), learner.micro_batch_size) == (is_searched, given or 12)


@pytest.fixture
def free_bytes(monkeypatch):
    """Two cards, on the first of which this process has cached 20 GB."""

    def empty_cache():
        free[0] = 23e9

    free = [3e9, 80e9]
    monkeypatch.setattr(cards, "count_cards", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "empty_cache", empty_cache)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda card: (free[card], 80e9))
    return free


def test_training_gives_its_cached_memory_back(free_bytes):
    assert on_all_devices(lambda: free_bytes[0], ComputeSettings()) == 3e9
    assert free_bytes[0] == 23e9


def test_workers_are_counted_by_the_free_memory_of_the_fullest_card(free_bytes):
    assert cards.workers_per_card(ComputeSettings()) == 3
    assert cards.workers_per_card(ComputeSettings(device="cuda:1")) == 8
    free_bytes[1] = 1e9
    assert cards.workers_per_card(ComputeSettings()) == 1
