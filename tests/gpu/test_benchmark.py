import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from benchmarks.gpu import meter
from benchmarks.gpu.__main__ import main
from benchmarks.gpu.running import run_cases
from separator.models.settings import ARCHITECTURES
from tests.gpu import cases

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_tiny_run_does_every_job_with_every_model_and_needs_no_prefect(tmp_path):
    for absent in ("prefect", "pebble", "librosa", "stempeg"):
        (tmp_path / f"{absent}.py").write_text(f"raise ModuleNotFoundError('{absent}')")
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}"}
    command = [sys.executable, "-m", "benchmarks.gpu", "--tiny", "--out", tmp_path / "out"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = json.loads((tmp_path / "out/results.json").read_text())["rows"]
    done = {(row["case"], row["job"]) for row in rows if row["speed"] > 0}
    jobs = ("training", "mining", "labelling")
    assert done >= {(name, job) for name in ARCHITECTURES for job in jobs}
    assert done >= {("detector", "mining"), ("label", "whole command"), ("peers", "apply_model")}
    assert ("compact-detector", "mining") in done
    assert (tmp_path / "out/results.md").read_text() == result.stdout


@pytest.mark.slow
def test_an_error_or_a_crash_costs_only_its_own_case():
    rows = list(run_cases({"a": cases.fails, "b": cases.crashes, "c": cases.works}, 600))
    assert [(row["case"], row.get("speed")) for row in rows] == [
        *(("a", 1), ("a", None), ("b", None), ("c", 2))
    ]
    assert "CUDA error" in rows[1]["error"] and "died" in rows[2]["error"]


@pytest.mark.slow
def test_a_case_that_hangs_is_ended(monkeypatch):
    monkeypatch.setattr("benchmarks.gpu.running._CASE_SHARE", 1 / 600)
    [row] = run_cases({"a": cases.hangs}, 600)
    assert "had not ended" in row["error"]


def test_cases_for_which_no_time_is_left_are_failures():
    [row] = run_cases({"a": cases.works}, 0)
    assert "--minutes" in row["error"]


def test_without_a_card_the_full_run_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--out", str(tmp_path), "--device", "cuda:63"])
    assert "--tiny runs on the CPU" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("answer", "expected"),
    [("40, 1000", {"busy": 0.4, "card_gb": 1.048576}), ("[N/A], 1000", {})],
)
def test_the_load_is_read_from_the_driver(tmp_path, monkeypatch, answer, expected):
    asked = tmp_path / "asked"
    (tmp_path / "nvidia-smi").write_text(f'#!/bin/sh\necho "$1" >> {asked}\necho "{answer}"\n')
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(meter, "_SAMPLE_S", 0.001)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(uuid="ab"))
    for name in ("synchronize", "reset_peak_memory_stats", "max_memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 2e9)
    with meter.metered(torch.device("cuda")) as figures:
        while not (asked.exists() and asked.read_text().count("--id=GPU-ab") > 1):
            time.sleep(0.01)
    assert figures.pop("seconds") > 0 and figures == pytest.approx({"peak_gb": 2} | expected)
