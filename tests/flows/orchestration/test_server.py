"""Against one real Prefect server."""

import json
import shutil
import subprocess
from contextlib import ExitStack

import httpx
import pandas as pd
import psutil
import pytest
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.scheduling import hours_mined_since_training

from datasets_catalog.base.workspace import Workspace
from tacet_demucs import configure
from tests.extraction.support import (
    ROOT,
    assert_one_sentence,
    dead_port,
    python,
    started,
    tacet,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.services]

LOOPBACK = ("--host", "127.0.0.1")
NEVER = ("--cron", "0 2 1 1 *")


def free_port():
    with dead_port() as port:
        return port


class Server(ExitStack):
    """`close` kills it."""

    def __init__(self, port, home):
        super().__init__()
        self.port, self.url = port, f"http://127.0.0.1:{port}/api"
        self.env = {"PREFECT_API_URL": self.url, "PREFECT_HOME": str(home)}

    def start(self):
        command = ("-m", "prefect", "server", "start", *LOOPBACK, "--port", self.port, "--no-ui")
        process = self.enter_context(started(*command, env=self.env, output=subprocess.DEVNULL))
        wait_for(lambda: self.is_up() or process.poll() is not None)
        assert self.is_up()

    def is_up(self):
        try:
            return httpx.get(f"{self.url}/health").is_success
        except httpx.TransportError:
            return False

    def post(self, route, **body):
        """Ask again after a 503, as Prefect's own client does: the database was busy."""

        def answer():
            response = httpx.post(f"{self.url}/{route}", json=body, timeout=60)
            return response.status_code != httpx.codes.SERVICE_UNAVAILABLE and response

        return wait_for(answer).raise_for_status().json()

    def start_run(self, deployment, **parameters):
        route = f"deployments/{deployment['id']}/create_flow_run"
        return self.post(route, parameters=parameters)["id"]

    def ending(self, run_id):
        def final_state():
            (run,) = self.post("flow_runs/filter", flow_runs={"id": {"any_": [run_id]}})
            return run["end_time"] and run["state_type"]

        return wait_for(final_state)

    def tasks(self, run_id):
        found = self.post("task_runs/filter", flow_runs={"id": {"any_": [run_id]}})
        return {task["name"]: task for task in found}

    def last_run(self, workspace):
        named = {"name": {"like_": f"{workspace.name}: "}}
        return self.post("flow_runs/filter", flow_runs=named, sort="START_TIME_DESC")[0]

    def graph(self, run_id, last):
        """The tasks that each task waited for, once the task `last` has ended."""
        wait_for(lambda: self.tasks(run_id).get(last, {}).get("end_time"))
        tasks = self.tasks(run_id)
        names = {task["id"]: name for name, task in tasks.items()}
        return {
            name: {names[edge["id"]] for edges in task["task_inputs"].values() for edge in edges}
            for name, task in tasks.items()
        }

    def artifacts(self, run_id):
        found = self.post("artifacts/filter", artifacts={"flow_run_id": {"any_": [run_id]}})
        return {artifact["key"]: artifact["data"] for artifact in found}

    def assets(self, workspace):
        event = {"name": ["prefect.asset.materialization.succeeded"]}
        found = self.post("events/filter", filter={"event": event})["events"]
        keys = {each["resource"]["prefect.resource.id"] for each in found}
        return {key.removeprefix(f"file://{workspace}/") for key in keys if str(workspace) in key}

    def deployments(self, name):
        found = self.post("deployments/filter", deployments={"name": {"any_": [name]}})
        return {each["entrypoint"].rpartition(".")[2]: each for each in found}

    def log(self, run_id):
        found = self.post("logs/filter", logs={"flow_run_id": {"any_": [run_id]}})
        return [line["message"] for line in found]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(free_port(), tmp_path_factory.mktemp("prefect")) as server:
        server.start()
        yield server


@pytest.fixture
def workspace(finished, tmp_path):
    """A finished workspace, under a name that no other test's runs have."""
    return shutil.copytree(finished, tmp_path / f"ws-{tmp_path.name[5:].replace('_', '-')}")


@pytest.fixture
def delivery(music, tmp_path):
    """A folder with one song that the workspace does not know."""
    import soundfile

    audio, rate = soundfile.read(sorted((music / "unlabeled").rglob("*.flac"))[0])
    (tmp_path / "delivery").mkdir()
    soundfile.write(tmp_path / "delivery" / "new.flac", audio[::-1], rate)
    return tmp_path / "delivery"


def jobs(workspace):
    return pd.read_parquet(workspace / "catalog" / "jobs")


def file_statuses(workspace):
    tracks = pd.read_parquet(workspace / "catalog" / "tracks")
    return {row.path.rpartition("/")[2]: row.status for row in tracks.itertuples()}


def test_the_page_shows_the_papers_pipeline(server, workspace):
    configure(workspace, overrides={"miner.kind": "detector"})
    result = tacet("run", workspace, **server.env)
    assert result.returncode == 0 and "Finished in state" not in result.stderr, result.stderr
    run = server.last_run(workspace)["id"]
    assert server.graph(run, "report") == {
        "train-detector": set(),
        "calibrate": {"train-detector"},
        "extract": {"calibrate"},
        "train baseline": set(),
        "train remix": {"extract"},
        "evaluate": {"train baseline", "train remix"},
        "report": {"evaluate"},
    }
    assert server.artifacts(run).keys() == {"tacet-thresholds", "tacet-extraction", "tacet-scores"}
    assert "train/baseline: up to date." in server.log(run)


ORDINARY_FLOW = """
import sys
import prefect
from tacet_demucs import extract_flow

workspace, delivery = sys.argv[1:]
with prefect.tags("gpu"):
    state = extract_flow(workspace, unlabeled=[delivery], max_failed=0.1, return_state=True)
print(state.type.value)
hooks = [lambda flow, run, state: print("hook")]
print(extract_flow.with_options(name="mine", on_completion=hooks)(workspace)["ran"])
"""


def test_a_flow_under_a_tag_limit_gives_its_state_and_lists_the_failed_files(
    server, workspace, delivery
):
    server.post("concurrency_limits/", tag="gpu", concurrency_limit=1)
    (delivery / "broken.mp3").write_text("no audio")
    result = python("-c", ORDINARY_FLOW, workspace, delivery, **server.env)
    assert result.stdout.split() == ["FAILED", "hook", "False"], result.stderr
    assert file_statuses(workspace).items() >= {("new.flac", "ok"), ("broken.mp3", "failed")}
    (run,) = server.post("flow_runs/filter", flow_runs={"tags": {"all_": ["gpu"]}})
    (row,) = json.loads(server.artifacts(run["id"])["tacet-extraction-failed-files"])
    assert row["path"].endswith("broken.mp3") and row["error"]
    assert server.tasks(run["id"])["extract"]["run_count"] == 1
    assert "--max-failed" in jobs(workspace)["error"].iloc[-2]


def test_the_example_flow_fetches_music_and_calls_our_tasks(server, workspace, delivery, tmp_path):
    (collection := tmp_path / "fetched").mkdir()
    shutil.copy(delivery / "new.flac", collection / "old.flac")
    configure(workspace, unlabeled=[collection])
    (collection / "old.flac").unlink()
    (delivery / "new.flac").rename(delivery / "fails its batch once.flac")  # as a disk may
    result = python(ROOT / "examples/own_flow.py", workspace, delivery, collection, **server.env)
    assert result.stdout == f"{workspace}/report/index.html\n", result.stderr
    assert file_statuses(workspace)["fails its batch once.flac"] == "ok"
    (run,) = server.post("flow_runs/filter", flows={"name": {"any_": ["learn-from-deliveries"]}})
    graph = server.graph(run["id"], "report")
    assert [name[:15] for name in graph["extract"]] == ["fetch_new_music"]
    assert server.tasks(run["id"])["extract"]["run_count"] == 2
    assert [graph[name] for name in ("train", "evaluate")] == [{"extract"}, {"train"}]
    assert wait_for(lambda: server.assets(workspace) == {"catalog", "separators/remix"}, 30)


def test_a_schedule_outlives_the_one_it_replaces_and_sends_training_to_a_pool(
    server, workspace, delivery
):
    command = ("-m", "tacet_demucs", "schedule", workspace, *NEVER, "--name", "night")
    options = ("--timezone", "Asia/Tokyo", "--tag", "music", "--max-failed", 0.5)
    training = ("--retrain-after", 1e-4, "--retrain-pool", "gpus")
    env = server.env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}

    def stored():
        return server.deployments("night").get("scheduled_flow", {})

    with started(*command, env=env) as first:
        wait_for(lambda: stored().get("status") == "READY")
        with started(*command, *options, *training, env=env) as second:
            wait_for(lambda: stored()["tags"] == ["music"])
            first.terminate()
            assert "Traceback" not in first.communicate(timeout=60)[1]
            schedule = stored()["schedules"][0]
            assert not stored()["paused"] and schedule["active"]
            assert schedule["schedule"]["timezone"] == "Asia/Tokyo"

            assert hours_mined_since_training(Project.open(workspace)) == 0
            run = server.start_run(stored(), unlabeled=[str(delivery)])
            assert server.ending(run) == "COMPLETED"
            second.terminate()
    assert file_statuses(workspace)["new.flac"] == "ok"
    (retraining,) = server.post("flow_runs/filter", work_pools={"name": {"any_": ["gpus"]}})
    assert (retraining["state_type"], retraining["tags"]) == ("SCHEDULED", ["music"])
    result = python("-m", "prefect", "flow-run", "execute", retraining["id"], **server.env)
    assert server.ending(retraining["id"]) == "COMPLETED", result.stderr
    assert "extract" not in server.graph(retraining["id"], "report")
    assert hours_mined_since_training(Project.open(workspace)) == 0


def test_a_run_that_is_cancelled_from_the_page_leaves_its_row_in_jobs(
    server, workspace, delivery, finished
):
    options = (*NEVER, "--name", "cancelled")
    (delivery / "new.flac").rename(delivery / "hangs.flac")
    env = server.env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with started("-m", "tacet_demucs", "schedule", workspace, *options, env=env):
        deployment = wait_for(lambda: server.deployments("cancelled").get("scheduled_flow"))
        run = server.start_run(deployment, unlabeled=[str(delivery)])
        wait_for(lambda: any("extract: running" in line for line in server.log(run)))
        server.post(f"flow_runs/{run}/set_state", state={"type": "CANCELLING"})
        assert server.ending(run) == "CANCELLED"
        wait_for(lambda: "It was cancelled." in list(jobs(workspace)["error"]), 30)
    assert_one_sentence(tacet("schedule", finished, *options, **server.env), "another --name", 2)


def test_the_example_deploys_and_a_worker_recovers_from_a_kill(
    server, workspace, tmp_path, monkeypatch
):
    example = (ROOT / "examples" / "prefect.yaml").read_text()
    (tmp_path / "prefect.yaml").write_text(example.replace("/srv/tacet/ws", str(workspace)))
    monkeypatch.chdir(tmp_path)
    env = server.env | {"PREFECT_WORKER_QUERY_SECONDS": "1"}
    worker = ("-m", "prefect", "worker", "start", "--pool", "tacet", "--type", "process")
    with started(*worker, env=env, output=subprocess.DEVNULL) as process:
        wait_for(lambda: "tacet" in [pool["name"] for pool in server.post("work_pools/filter")])
        result = python("-m", "prefect", "--no-prompt", "deploy", "--all", **server.env)
        assert result.returncode == 0, result.stdout + result.stderr
        deployment = server.deployments("nightly-extraction")["scheduled_flow"]
        with Workspace(workspace).publishing():  # the run waits here to add its row to `jobs`
            killed = server.start_run(deployment)
            wait_for(lambda: server.tasks(killed).get("extract", {}).get("start_time"))
            assert server.ending(server.start_run(deployment)) == "CANCELLED"
            parent = psutil.Process(process.pid)
            for each in (parent, *parent.children(recursive=True)):
                each.kill()
    run = server.start_run(deployment)
    python("-m", "prefect", "flow-run", "execute", run, **server.env)
    assert (server.ending(run), server.ending(killed)) == ("COMPLETED", "CRASHED")


def test_a_server_that_restarts_costs_no_work(server, workspace, delivery):
    command = ("-m", "tacet_demucs", "extract", workspace, "--unlabeled", delivery)
    with ExitStack() as stack:
        with Workspace(workspace).publishing():  # so that the job cannot end before the server
            process = stack.enter_context(started(*command, env=server.env))
            assert any("extract: running" in line for line in process.stderr)
            run = server.last_run(workspace)["id"]
            server.close()
        try:
            assert any("extract: done" in line for line in process.stderr)
            assert file_statuses(workspace)["new.flac"] == "ok"
        finally:
            server.start()
        log = process.communicate(timeout=300)[1]
    assert process.returncode == 0 and "Traceback" not in log, log
    assert server.ending(run) == "COMPLETED" and "tacet-extraction" in server.artifacts(run)


def test_a_mistake_is_one_sentence_with_a_server_too(server, workspace):
    assert_one_sentence(tacet("label", workspace, **server.env), "--teacher")
    state = server.last_run(workspace)["state"]
    assert state["type"] == "FAILED" and "--teacher" in state["message"]


def test_an_unreachable_server_is_one_sentence_and_changes_nothing(music, tmp_path):
    arguments = ("extract", tmp_path / "ws", "--unlabeled", music / "unlabeled")
    with dead_port() as port:
        result = tacet(*arguments, **Server(port, tmp_path).env)
    assert_one_sentence(result, "Cannot use the Prefect server")
    assert not (tmp_path / "ws").exists()
