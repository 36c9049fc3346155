import pytest
import torch

from datasets_catalog.base.errors import UsageError
from tacet_training.devices import choose_device, training_device
from tacet_training.ranks import process_group
from tacet_training.settings import ComputeSettings


@pytest.mark.parametrize(
    ("name", "first"), [("auto", 0), ("cuda", 0), ("cuda:0", 0), ("cuda:2", 2)]
)
def test_each_rank_takes_its_own_gpu(monkeypatch, name, first):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert choose_device(name).index == first
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert choose_device(name).index == first + 1
    monkeypatch.setenv("LOCAL_RANK", "4")
    with pytest.raises(UsageError, match="fewer ranks"):
        choose_device(name)


def test_a_card_older_than_torchs_kernels_is_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_100", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", [(7, 0), (7, 5), (12, 1)].__getitem__)
    with pytest.raises(UsageError, match=r"capability 7\.0.*CUDA 13\.0, needs 7\.5"):
        choose_device("cuda:0")
    assert [choose_device(f"cuda:{n}").index for n in (1, 2)] == [1, 2]


def test_mps_is_taken_only_where_it_is_there_and_by_one_rank(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(UsageError, match="not available"):
        choose_device("mps")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device("mps").type == "mps"
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(UsageError, match="cannot share"):
        choose_device("mps")


def test_a_list_of_cards_gives_each_rank_its_own(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "1")
    compute = ComputeSettings(device="cuda", devices="0, 3")
    assert (compute.n_ranks, training_device(compute).index) == (2, 3)
    assert ComputeSettings(devices="1,").cards == (1,)
    assert ComputeSettings(devices="2").cards == (0, 1)
    with pytest.raises(ValueError, match="twice"):
        ComputeSettings(devices=[1, 1])


def test_a_rank_that_fails_does_not_wait_for_the_others_in_the_teardown(monkeypatch):
    teardowns = []
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda *arguments: None)
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: teardowns.append(1))
    with pytest.raises(ZeroDivisionError), process_group():
        raise ZeroDivisionError
    assert not teardowns
    with process_group():
        pass
    assert teardowns
