"""A GPU that torch cannot use is never passed over in silence."""

import pytest
import torch

from datasets_catalog.base.errors import UsageError
from tacet_demucs import configure
from tacet_demucs.flows import steps

TOO_OLD = "The NVIDIA driver on your system is too old (found version 11040). Please update it."
SHORT = {"steps": 1, "batch_size": 1, "extract_s": 0.5}


@pytest.fixture(autouse=True)
def _old_driver(monkeypatch):
    def init():
        raise RuntimeError(TOO_OLD)

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "init", init)


@pytest.mark.parametrize("preset", ["gpu", "paper"])
def test_a_preset_for_a_gpu_names_an_old_driver_unless_the_cpu_is_chosen(preset, music, tmp_path):
    changes = {f"{key}.{name}": x for key in ("detector", "separator") for name, x in SHORT.items()}
    changes |= {"separator.model": "demucs", "separator.demucs.depth": 1, "detector.width": 2}
    configure(tmp_path, preset=preset, musdb=music / "musdb", overrides=changes)
    with steps.started(tmp_path) as project:
        with pytest.raises(UsageError, match=r"driver on your system is too old.*device=cpu"):
            steps.train_detector(project)
        with pytest.raises(UsageError, match="too old"):
            steps.train(project, "baseline")
    with steps.started(tmp_path, overrides={"compute.device": "cpu"}) as project:
        assert steps.train(project, "baseline")["step"] == 1
