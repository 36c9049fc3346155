"""Copy training runs to MLflow: their settings, curves, test scores and models.

The tags of each MLflow run say what it has been sent, so any later command can make up for a gap.
"""

import json
import logging
import math
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import copy_context
from typing import Any

from datasets_catalog.base.files import digest, digest_file
from datasets_catalog.base.settings_group import flattened
from datasets_catalog.base.workspace import MODEL_FILE
from separator.metrics.summary import summarize, track_medians
from tacet_training.curves import CURVES_FILE, read_curves
from tacet_training.model_files import code_version, read_description

from .config.project import Project
from .experiments.comparison import MODEL

log = logging.getLogger(__name__)

_SEND_EVERY_S = 20
_CLIENT_DEFAULTS = {
    # MLflow's own would spend minutes on a tracker that is down. The next send is the retry.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}


@contextmanager
def tracking(project: Project, stages: Sequence[str], is_training: bool = True) -> Iterator[None]:
    """Send these training stages to MLflow at the end, if MLFLOW_TRACKING_URI is set.

    While they are trained, a thread also sends their curves. A failure costs only a warning.
    """
    if not os.getenv("MLFLOW_TRACKING_URI"):
        yield
        return
    os.environ.update(_CLIENT_DEFAULTS | dict(os.environ))
    ended, has_warned = threading.Event(), threading.Event()

    def send(unfinished: str | None) -> None:
        """Send every stage to MLflow, and warn only of the first failure."""
        try:
            for stage in stages:
                send_run(project, stage, unfinished)
        except Exception as error:  # each of MLflow's stores has errors of its own
            # Its messages repeat the address, which may hold a password.
            cause = re.sub(r"://\S*@", "://", str(error).partition("\n")[0])[:200]
            if isinstance(error, ImportError):
                cause = "it needs `pip install mlflow-skinny`"
            if not has_warned.is_set():
                log.warning("Cannot send to MLflow (%s). No work is lost.", cause)
            has_warned.set()

    def follow() -> None:
        """Send the curves at intervals, until the block ends."""
        while not ended.wait(_SEND_EVERY_S) and is_training:
            send("RUNNING")

    thread = threading.Thread(target=copy_context().run, args=(follow,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        with redirect_stdout(sys.stderr):  # MLflow prints links
            send("KILLED" if is_training else None)


def send_run(project: Project, stage: str, unfinished: str | None) -> None:
    """Send what MLflow lacks of a training stage. If it is not over, its status is `unfinished`.

    A resumed stage continues its MLflow run, and one with other settings or data starts another.
    """
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    workspace, is_detector = project.workspace, stage == "train-detector"
    record = workspace.record(stage) or {}
    if not (record and (status := "FINISHED" if "result" in record else unfinished)):
        return
    name = "detector" if is_detector else stage.removeprefix("train/")
    folder = workspace.detector if is_detector else workspace.separators / name
    client = MlflowClient()
    run = _find_run(client, project, name, digest([str(workspace.root), stage, record["inputs"]]))
    run_id, tags, settings, scores = run.info.run_id, run.data.tags, {}, {}
    if status == "FINISHED":
        kind = "detector" if is_detector else "separator"
        model_id = digest_file(folder / MODEL_FILE)
        settings = flattened({kind: read_description(folder, kind)["provenance"]["settings"]})
        scores = _test_scores(project, name, model_id)
        if tags.get("tacet.model_id") != model_id:
            client.log_artifact(run_id, str(folder / MODEL_FILE))
            client.set_tag(run_id, "tacet.model_id", model_id, synchronous=True)
    # Until an unfinished run has written its curves, the file is that of the run before.
    began, file = workspace.record_path(stage).stat().st_mtime_ns, folder / CURVES_FILE
    is_own = status == "FINISHED" or (file.exists() and file.stat().st_mtime_ns > began)
    sent_step, curves = int(tags.get("tacet.step", 0)), read_curves(folder) if is_own else {}
    points = [(key, *p) for key, curve in curves.items() for p in curve if p[0] > sent_step]
    last_step = max((step for _, step, _ in points), default=sent_step)
    points += [
        (key, last_step, db) for key, db in scores.items() if run.data.metrics.get(key) != db
    ]
    now_ms = round(1000 * time.time())
    metrics = [Metric(_valid_key(key), value, now_ms, step) for key, step, value in points]
    params = [
        Param(_valid_key(key), value if isinstance(value, str) else json.dumps(value))
        for key, value in settings.items()
        if _valid_key(key) not in run.data.params  # MLflow refuses a second value
    ]
    client.log_batch(run_id, metrics, params, synchronous=True)
    client.set_tag(run_id, "tacet.step", last_step, synchronous=True)
    if run.info.status != status:
        (client.update_run if status == "RUNNING" else client.set_terminated)(run_id, status)


def _find_run(client: Any, project: Project, name: str, key: str) -> Any:
    """Find the MLflow run that is tagged with `key`, or create it and its experiment."""
    root = project.workspace.root
    if not (experiment := os.getenv("MLFLOW_EXPERIMENT_ID")):
        title = os.getenv("MLFLOW_EXPERIMENT_NAME") or f"tacet/{root.name}"
        known = client.get_experiment_by_name(title)
        experiment = known.experiment_id if known else client.create_experiment(title)
    if found := client.search_runs([experiment], f"tags.`tacet.key` = '{key}'"):
        return found[0]
    tags = {"tacet.key": key, "tacet.workspace": str(root), "tacet.version": code_version()}
    return client.create_run(experiment, tags=tags, run_name=name)


def _test_scores(project: Project, name: str, model_id: str) -> dict[str, float]:
    """Give a run's SDR on the test songs by metric name, if it is this model that was scored."""
    scoring, folder = project.workspace.record(f"evaluate/{name}") or {}, project.workspace.scores
    is_scored = "result" in scoring and scoring["inputs"].get(MODEL) == model_id
    figures = summarize(track_medians(folder / name)) if is_scored else {}
    return {f"test/sdr/{source}": db for source, db in figures.items() if math.isfinite(db)}


def _valid_key(name: str) -> str:
    """Replace the characters that MLflow refuses in the name of a metric or a parameter."""
    return re.sub(r"[^\w./ -]", "_", name)
