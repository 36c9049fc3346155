"""Against a real MLflow server."""

import importlib.util
import logging
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from tacet_demucs.flows.config.project import Project, configure
from tacet_demucs.flows.report.results import Scores
from tacet_demucs.flows.tracking import send_run, tracking

from datasets_catalog.base.files import write_record
from datasets_catalog.base.workspace import Workspace
from tacet_demucs import evaluate_flow, train_flow
from tacet_training.curves import read_curves
from tests.extraction.support import dead_port, started, wait_for

QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
needs_mlflow = pytest.mark.skipif(not importlib.util.find_spec("mlflow"), reason="no mlflow")


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlflow")
    with dead_port() as port:
        uri = f"http://127.0.0.1:{port}"

    def is_up():
        try:
            return httpx.get(f"{uri}/health").is_success
        except httpx.TransportError:
            return False

    command = ["-m", "mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1]
    command += [f"--backend-store-uri=sqlite:///{folder}/db", f"--artifacts-destination={folder}"]
    env = QUIET | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with started(*command, env=env, output=subprocess.DEVNULL) as process:
        wait_for(lambda: is_up() or process.poll() is not None, 400)
        yield uri


@pytest.fixture
def client(uri, monkeypatch):
    for name, value in (QUIET | {"MLFLOW_TRACKING_URI": uri}).items():
        monkeypatch.setenv(name, value)
    from mlflow import MlflowClient

    return MlflowClient(uri)


def runs_of(client, root):
    experiment = client.get_experiment_by_name(f"tacet/{root.name}")
    return client.search_runs([experiment.experiment_id])


def curves_of(client, run, names):
    histories = {name: client.get_metric_history(run.info.run_id, name) for name in names}
    return {name: sorted([m.step, m.value] for m in found) for name, found in histories.items()}


@needs_mlflow
@pytest.mark.services
@pytest.mark.slow
def test_a_tracker_that_hangs_stops_nothing_and_gets_it_all_later(
    client, finished, tmp_path, monkeypatch, caplog
):
    root = shutil.copytree(finished, tmp_path / "late")
    configure(root, overrides={"separator.steps": 3})
    with socket.create_server(("127.0.0.1", 0)) as mute, monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{mute.getsockname()[1]}")
        patch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
        assert train_flow(root, "baseline")["baseline"]["step"] == 3
    assert caplog.text.count("Cannot send to MLflow") == 1 and "secret" not in caplog.text

    caplog.clear()
    evaluate_flow(root)
    assert "MLflow" not in caplog.text
    runs = {run.info.run_name: run for run in runs_of(client, root)}
    steps = {name: run.data.params["separator.steps"] for name, run in runs.items()}
    assert steps == {"baseline": "3", "remix": "12"}
    for name, run in runs.items():
        folder = root / "separators" / name
        curves, scores = read_curves(folder), Scores.of(Workspace(root)).rows[name]
        assert run.info.status == "FINISHED"
        assert "valid/score" in curves and curves_of(client, run, curves) == curves
        assert {key: run.data.metrics[f"test/sdr/{key}"] for key in scores} == scores
        model = client.download_artifacts(run.info.run_id, "model.safetensors", tmp_path)
        assert Path(model).read_bytes() == (folder / "model.safetensors").read_bytes()


@needs_mlflow
@pytest.mark.services
@pytest.mark.slow
def test_a_run_that_stops_and_resumes_is_one_run_with_each_point_once(client, finished, tmp_path):
    root = shutil.copytree(finished, tmp_path / "resumed")
    workspace, stage = Workspace(root), "train-detector"
    record, file = workspace.record(stage), workspace.detector / "curves.json"
    whole, curves = file.read_text(), read_curves(workspace.detector)

    def sent(unfinished):
        send_run(Project.open(root), stage, unfinished)
        (run,) = runs_of(client, root)
        files = [each.path for each in client.list_artifacts(run.info.run_id)]
        return run.info.status, curves_of(client, run, curves), files

    workspace.save_record(stage, {"inputs": record["inputs"]})
    assert sent("RUNNING") == ("RUNNING", {name: [] for name in curves}, [])
    half = {name: [p for p in points if p[0] <= 50] for name, points in curves.items()}
    write_record(file, {"curves": half}, 1)
    assert sent("KILLED") == ("KILLED", half, [])
    workspace.save_record(stage, {"inputs": record["inputs"]})
    assert sent("RUNNING") == ("RUNNING", half, [])
    file.write_text(whole)
    workspace.save_record(stage, record)
    assert sent("KILLED") == ("FINISHED", curves, ["model.safetensors"])


def test_without_the_extra_there_is_one_warning(finished, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/db")
    with caplog.at_level(logging.WARNING), tracking(Project.open(finished), ["train/baseline"]):
        pass
    assert caplog.text.count("pip install mlflow-skinny") == 1
