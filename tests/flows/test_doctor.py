import json
import shutil
from types import SimpleNamespace

import pytest
import torch
from tacet_demucs.flows.cli import app
from tacet_demucs.flows.doctor import checkup, speed

from separator.models.band_masker.network import MaskNetwork
from separator.train.objectives.separation import SeparatorObjective
from tacet_demucs import configure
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


def test_it_tries_the_run_s_own_micro_batch_and_finds_a_disk_that_is_too_small(doctor, monkeypatch):
    def loss_on_a_small_card(self, model, update):
        sizes.add(len(update))
        if len(update) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return loss(self, model, update)

    loss, sizes = SeparatorObjective.loss, set()
    monkeypatch.setattr(SeparatorObjective, "loss", loss_on_a_small_card)
    assert not doctor({"separator.batch_size": 8, "separator.micro_batch_size": 3})[1]
    assert sizes == {3, 2}
    monkeypatch.setattr(checkup, "free_bytes", lambda path: 0)
    _, failures = doctor({"separator.micro_batch_size": 4})
    assert "micro_batch_size at 0 or lower it" in failures[0] and "0.0 MB free" in failures[-1]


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


def test_a_card_that_is_not_there_fails_it(doctor, monkeypatch):
    """The workspace was configured on a machine that had it."""
    monkeypatch.setattr("tacet_training.devices.choose_device", lambda name: None)
    assert "There is no cuda:63" in doctor({"compute.device": "cuda:63"})[1][0]


def test_a_slow_first_call_does_not_count_in_a_model_s_speed(monkeypatch):
    def analyse_as_a_gpu(track):
        times_s.append(len(track.stereo) / 44_100 / 500 + 5 * (not times_s))

    times_s = []
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: sum(times_s)))
    assert speed._seconds(analyse_as_a_gpu) == pytest.approx(1 / 500)


def test_it_counts_every_file_when_the_miner_will_be_trained_again(doctor):
    assert doctor({})[0]["seconds"]["extract"] == 0
    assert doctor({"detector.seed": 9})[0]["seconds"]["extract"] > 0


def test_an_encoder_that_cannot_be_loaded_fails_it(doctor, tmp_path):
    (tmp_path / "encoder").mkdir()
    (tmp_path / "encoder/model.safetensors").write_text("An error page.")
    [failure] = doctor({"detector.encoder": str(tmp_path / "encoder")})[1]
    assert "no Whisper model" in failure


def test_it_needs_no_workspace(tacet):
    assert tacet("doctor", "--preset=demo").endswith("the run should work.\n")
