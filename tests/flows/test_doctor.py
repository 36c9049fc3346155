import json
import shutil

import pytest
import torch
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.doctor import checkup

from separator.models.band_masker.network import MaskNetwork
from tacet_demucs import configure
from tacet_training.optimization import Learner
from tests import bands


@pytest.fixture
def doctor(finished, tmp_path, capsys):
    shutil.copytree(finished, tmp_path / "ws")

    def run(overrides):
        configure(tmp_path / "ws", overrides=overrides)
        status = app(["doctor", str(tmp_path / "ws"), "--json"], standalone_mode=False)
        found = json.loads(capsys.readouterr().out)
        assert (status or 0) == (not found["ok"])
        return found, [each["text"] for each in found["checks"] if each["state"] == "failed"]

    return run


def test_it_times_every_stage_that_is_costly(doctor):
    found, failures = doctor({"teacher.model": bands.TWO, "teacher.trust_class": bands.TWO})
    assert not failures
    runs = {f"train/{name}" for name in ("baseline", "remix", "student")}
    assert found["seconds"].keys() == {"train-detector", "extract", "label", *runs}
    assert all(found["seconds"][name] > 0 for name in runs)


@pytest.fixture
def card_for_three_examples(monkeypatch):
    def learn_on_a_small_card(self, update, step):
        if update.name != "detection" and len(update.batch["groups"]) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return learn(self, update, step)

    learn = Learner.learn
    monkeypatch.setattr(Learner, "learn", learn_on_a_small_card)


def test_it_finds_the_micro_batch_that_fits_and_a_disk_that_is_too_small(
    doctor, card_for_three_examples, monkeypatch
):
    monkeypatch.setattr(checkup, "free_bytes", lambda path: 0)
    _, failures = doctor({"separator.batch_size": 8})
    assert "--set separator.micro_batch_size=2" in failures[0] and "0.0 MB free" in failures[-1]


def test_a_micro_batch_that_fits_passes_though_halving_would_skip_it(
    doctor, card_for_three_examples
):
    assert not doctor({"separator.batch_size": 8, "separator.micro_batch_size": 3})[1]


def test_a_model_that_is_wrong_in_bfloat16_fails_it(doctor, monkeypatch):
    def forward_with_sources_swapped(self, features):
        is_fast = torch.is_autocast_enabled("cpu")
        with torch.autocast("cpu", enabled=False):
            masks = forward(self, features)
        return masks.flip(1) if is_fast else masks

    forward = MaskNetwork.forward
    monkeypatch.setattr(MaskNetwork, "forward", forward_with_sources_swapped)
    checks = doctor({"compute.precision": "bfloat16"})[0]["checks"]
    failed = {each["subject"]: each["text"] for each in checks if each["state"] == "failed"}
    assert "compute.precision=float32" in failed["train/baseline on cpu"]
    assert "train-detector on cpu" not in failed


def test_a_card_that_is_not_there_fails_it(doctor):
    assert "There is no cuda:63" in doctor({"compute.device": "cuda:63"})[1][0]


def test_it_needs_no_workspace(tacet):
    assert tacet("doctor", "--preset=demo").endswith("the run should work.\n")
