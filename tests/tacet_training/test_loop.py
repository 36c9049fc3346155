import logging
import math
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from datasets_catalog.base.errors import FormatError, TacetError, UsageError
from tacet_training.checkpoints import Checkpoints
from tacet_training.curves import read_curves
from tacet_training.devices import autocast, choose_device
from tacet_training.loop import TrainingStoppedError, fit
from tacet_training.model_files import load_weights, save_weights
from tacet_training.objective import MAIN, Objective, Update, Validation
from tacet_training.optimization import learning_rate
from tacet_training.settings import ComputeSettings, LoopSettings


class Line(Objective):
    """Fit y = 2x. The validation score peaks where the weight is `liked`."""

    n_crops, n_validation_songs, optimizers = 8, 1, (MAIN,)

    def __init__(self, breaks_at=None, liked=2.0):
        self.breaks_at, self.liked, self.steps_seen = breaks_at, liked, []

    def updates(self, step, share):
        self.steps_seen.append(step)
        x = torch.tensor([[1.0 + example + step % 3] for example in share])
        return [Update("line", {"x": x, "y": x * (math.nan if step == self.breaks_at else 2)})]

    def loss(self, model, update):
        return (model(update.batch["x"]) - update.batch["y"]).square().mean()

    def validate(self, model, song):
        clip = torch.zeros(2, 100).numpy()
        return Validation({"score": -abs(model.weight.item() - self.liked)}, {"clip": clip})


def fit_line(folder, objective, every_s=600, key="key", **settings):
    model = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)
    usual = {"steps": 10, "batch_size": 5, "learning_rate": 0.1, "extract_s": 1}
    loop = LoopSettings(**usual | settings)
    compute = ComputeSettings(device="cpu", checkpoint_every_s=every_s)
    outcome = fit(model, objective, loop, compute, folder, key)
    return model.weight.item(), outcome


def test_the_loop_is_plain_adam_however_the_batch_is_divided(tmp_path):
    weight = torch.zeros(1, requires_grad=True)
    adam = torch.optim.Adam([weight], 0.1)
    for step in range(10):
        x, y = Line().updates(step, range(5))[0].batch.values()
        adam.zero_grad()
        (weight * x - y).square().mean().backward()
        adam.step()
    for size in (0, 2):
        found, _ = fit_line(tmp_path / str(size), Line(), micro_batch_size=size)
        assert found == pytest.approx(weight.item(), abs=1e-5)


def test_the_papers_schedule_divides_by_five_every_160_epochs():
    settings = LoopSettings(epochs=400, batch_size=10, decay_every_epochs=160)
    rates = [learning_rate(settings, 100, step) for step in (0, 1599, 1600, 3200)]
    assert rates == pytest.approx([5e-4, 5e-4, 1e-4, 2e-5])


def test_the_best_model_is_kept_and_an_average_lags(tmp_path):
    best, outcome = fit_line(tmp_path / "a", Line(liked=0.3), keep="best", validations=10)
    assert outcome.kept_step == 3 and best == pytest.approx(0.3, abs=0.01)
    last, _ = fit_line(tmp_path / "b", Line())
    averaged, _ = fit_line(tmp_path / "c", Line(), average_decay=0.5)
    assert averaged == pytest.approx(last - 0.1, abs=0.02)  # one step of about the rate behind


def test_a_loss_that_is_not_finite_stops_and_a_damaged_checkpoint_falls_back(tmp_path, caplog):
    with pytest.raises(TacetError, match=r"step 7.*not finite.*step 6 is kept"):
        fit_line(tmp_path / "run", Line(breaks_at=6), every_s=0)
    older, newest = sorted((tmp_path / "run").glob("checkpoints/*.pt"))
    content = bytearray(newest.read_bytes())
    content[200] ^= 0xFF
    newest.write_bytes(content)
    objective = Line()
    with caplog.at_level(logging.WARNING):
        resumed, _ = fit_line(tmp_path / "run", objective)
    assert "damaged" in caplog.text and min(objective.steps_seen) == 5
    assert resumed == fit_line(tmp_path / "whole", Line())[0]
    assert not older.exists()


@pytest.mark.parametrize(("rate", "diverges"), [(0.1, False), (1e4, True)])
def test_a_loss_that_explodes_but_stays_finite_is_warned_of(tmp_path, caplog, rate, diverges):
    with caplog.at_level(logging.WARNING):
        fit_line(tmp_path, Line(), learning_rate=rate)
    assert ("has diverged" in caplog.text) == diverges


class Interrupted(Line):
    """Gets SIGTERM in the call with this number, counting losses and validation songs."""

    n_validation_songs = 3

    def __init__(self, at=None):
        super().__init__(liked=0.3)
        self.at, self.calls = at, 0

    def _count(self):
        self.calls += 1
        if self.calls == self.at:
            signal.raise_signal(signal.SIGTERM)

    def loss(self, *arguments):
        self._count()
        return super().loss(*arguments)

    def validate(self, *arguments):
        self._count()
        return super().validate(*arguments)


@pytest.mark.parametrize("at", range(1, 11))
def test_sigterm_waits_for_no_validation_and_the_resumed_run_makes_up_for_it(tmp_path, at):
    settings, objective = {"steps": 4, "validations": 2, "keep": "best"}, Interrupted(at)
    with pytest.raises(TrainingStoppedError):
        fit_line(tmp_path / "broken", objective, **settings)
    assert objective.calls == at
    (resumed, outcome), (whole, expected) = (
        fit_line(tmp_path / name, Interrupted(), **settings) for name in ("broken", "whole")
    )
    assert (resumed, outcome.validation) == (whole, expected.validation)
    assert read_curves(tmp_path / "broken") == read_curves(tmp_path / "whole")


def test_other_settings_do_not_resume_a_checkpoint(tmp_path):
    fit_line(tmp_path, Line())
    objective = Line()
    fit_line(tmp_path, objective, key="other")
    assert min(objective.steps_seen) == 0


def test_tensorboard_gets_curves_and_audio(tmp_path):
    fit_line(tmp_path, Line())
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()
    assert set(tags["scalars"]) == {"loss/line", "valid/score"} and tags["audio"] == ["clip"]


def test_newer_files_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tacet_training.checkpoints.FORMAT_VERSION", 99)
        patch.setattr("tacet_training.model_files.FORMAT_VERSION", 99)
        Checkpoints(tmp_path, "key").save(1, {})
        save_weights(tmp_path / "model.safetensors", "detector", {"w": torch.ones(1)}, {})
    with pytest.raises(FormatError, match="upgrade tacet"):
        Checkpoints(tmp_path, "key").load()
    with pytest.raises(FormatError, match="upgrade tacet"):
        load_weights(tmp_path, "detector")


def test_a_cpu_trains_in_float32_and_an_absent_gpu_is_named():
    with autocast(torch.device("cpu")):
        assert nn.Linear(1, 1)(torch.ones(1)).dtype == torch.float32
    with pytest.raises(UsageError, match="no cuda:99"):
        choose_device("cuda:99")
