"""Against a real Prefect server and a real Dask cluster. `-m "not services"` leaves them out."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import httpx
import psutil
import pytest
from prefect.flows import load_flow_from_entrypoint
from tacet_demucs.flows.config.configuration import configure
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.orchestration import runners
from tacet_demucs.flows.scheduling import make_deployments, scheduled_flow

from datasets_catalog.base.errors import TacetError, UsageError
from tacet_training.settings import ComputeSettings
from tests.extraction.support import (
    ROOT,
    assert_one_sentence,
    assert_same_catalog,
    by_name,
    dead_port,
    extract_arguments,
    mine,
    python,
    started,
    tacet,
    wait_for,
    write_song,
)

LOOPBACK = ("--host", "127.0.0.1")
RUNNING = {"state": {"type": {"any_": ["RUNNING"]}}}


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

    def start_run(self, deployment):
        return self.post(f"deployments/{deployment['id']}/create_flow_run")["id"]

    def ending(self, run_id):
        def final_state():
            (run,) = self.post("flow_runs/filter", flow_runs={"id": {"any_": [run_id]}})
            return run["end_time"] and run["state_type"]

        return wait_for(final_state)

    def tasks(self, run_id):
        found = self.post("task_runs/filter", flow_runs={"id": {"any_": [run_id]}})
        return {task["name"]: task for task in found}

    def log(self, run_id):
        found = self.post("logs/filter", logs={"flow_run_id": {"any_": [run_id]}})
        return [line["message"] for line in found]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(free_port(), tmp_path_factory.mktemp("prefect")) as server:
        server.start()
        yield server


@contextmanager
def dask_cluster(n_workers):
    """Without nannies, so that a killed worker stays dead."""
    pytest.importorskip("prefect_dask")
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    quiet = (*LOOPBACK, "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = ("worker", address, "--nthreads", 1, "--no-nanny")
    with ExitStack() as stack:
        _, *workers = (
            stack.enter_context(started("-m", "dask", *role, *quiet, output=subprocess.DEVNULL))
            for role in [("scheduler", "--port", port), *[worker] * n_workers]
        )
        import distributed

        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(n_workers, 120)
        yield address, workers


@pytest.mark.services
@pytest.mark.parametrize("with_server", [False, True])
def test_a_cluster_that_loses_a_worker_gives_the_local_catalog(
    workspace, music, detector, tmp_path, with_server, request
):
    env = request.getfixturevalue("server").env if with_server else {}
    write_song(music / "kills its host.flac", 9)
    with dask_cluster(2) as (address, workers):
        result = tacet(*extract_arguments(workspace, music, detector), "--cluster", address, **env)
        assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr
        assert {worker.poll() for worker in workers} == {None, -9}
    (local := tmp_path / "local").mkdir()
    mine(local, music, detector)
    assert_same_catalog(workspace, local)


@pytest.mark.services
def test_a_schedule_mines_and_shows_its_work(server, workspace, music, detector):
    write_song(music / "fails its batch once.flac", 9)
    settings = {"data.detector": detector, "compute.workers": 1}
    configure(workspace, preset="cpu", unlabeled=music, overrides=settings)
    command = ("-m", "tacet_demucs", "schedule", workspace, "--cron", "0 2 1 1 *")
    env = server.env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with started(*command, "--timezone", "Asia/Tokyo", env=env) as serving:
        (deployment,) = wait_for(lambda: server.post("deployments/filter"))
        schedule = deployment["schedules"][0]["schedule"]
        assert (schedule["cron"], schedule["timezone"]) == ("0 2 1 1 *", "Asia/Tokyo")
        run = server.start_run(deployment)
        assert server.ending(run) == "COMPLETED"
        serving.terminate()
        assert "Traceback" not in serving.communicate(timeout=60)[1]
    assert list(by_name(workspace).values()) == ["ok"] * 4
    artifacts = {a["key"]: a["data"] for a in server.post("artifacts/latest/filter")}
    assert artifacts["tacet-analyse-tracks"] == 100 and "4 added" in artifacts["tacet-extraction"]
    lines = server.log(run)
    assert "Detecting silence: 4 file(s)." in lines
    assert any("hiccuped" in line and "Retry 1/2" in line for line in lines)
    wait_for(lambda: any(task["run_count"] == 2 for task in server.post("task_runs/filter")))
    wait_for(lambda: server.tasks(run)["ws: extract"]["end_time"])
    assert server.tasks(run)["ws: extract"]["state_name"] == "Completed"

    released = {"concurrency_limit": 1, "concurrency_options": {"collision_strategy": "CANCEL_NEW"}}
    httpx.patch(f"{server.url}/deployments/{deployment['id']}", json=released).raise_for_status()
    assert tacet(*command[2:], "--work-pool", "night", **server.env).returncode == 0
    (replaced,) = server.post("deployments/filter")
    assert (replaced["id"], replaced["work_pool_name"]) == (deployment["id"], "night")
    assert not replaced["paused"] and replaced["schedules"][0]["active"]
    assert replaced["global_concurrency_limit"] is None


def test_the_entrypoint_of_released_deployments_leads_to_the_flow():
    assert load_flow_from_entrypoint("flows.scheduling.scheduled_flow") is scheduled_flow


@pytest.mark.services
def test_the_example_deploys_and_a_worker_recovers_from_a_kill(
    server, workspace, music, detector, tmp_path, monkeypatch
):
    write_song(music / "hangs once analysed.flac", 9)
    settings = {"data.detector": detector, "compute.workers": 1}
    configure(workspace, preset="cpu", unlabeled=music, overrides=settings)
    example = (ROOT / "examples" / "prefect.yaml").read_text()
    (tmp_path / "prefect.yaml").write_text(example.replace("/srv/tacet/ws", str(workspace)))
    monkeypatch.chdir(tmp_path)
    env = server.env | {"PREFECT_WORKER_QUERY_SECONDS": "1"}
    worker = ("-m", "prefect", "worker", "start", "--pool", "tacet", "--type", "process")
    with started(*worker, env=env, output=subprocess.DEVNULL) as first_worker:
        wait_for(lambda: "tacet" in [pool["name"] for pool in server.post("work_pools/filter")])
        result = python("-m", "prefect", "--no-prompt", "deploy", "--all", **server.env)
        assert result.returncode == 0, result.stdout + result.stderr
        name = {"name": {"any_": ["nightly-extraction"]}}
        (deployment,) = server.post("deployments/filter", deployments=name)
        killed = server.start_run(deployment)
        wait_for(lambda: any(music.glob("*.seen")))
        assert server.ending(server.start_run(deployment)) == "CANCELLED"
        wait_for(lambda: "ws: extract" in server.tasks(killed))
        parent = psutil.Process(first_worker.pid)
        for process in (parent, *parent.children(recursive=True)):
            process.kill()
    with started(*worker, env=env, output=subprocess.DEVNULL):
        run = server.start_run(deployment)
        assert server.ending(run) == "COMPLETED"
        wait_for(lambda: any(line.startswith("extract: done") for line in server.log(run)))
        wait_for(lambda: server.tasks(run).get("ws: extract", {}).get("end_time"))
    assert list(by_name(workspace).values()) == ["ok"] * 4
    assert server.ending(killed) == "CRASHED"
    assert "RUNNING" not in {task["state_type"] for task in server.tasks(killed).values()}
    tasks = server.tasks(run)
    edges = [edge["id"] for edge in tasks["ws: extract"]["task_inputs"]["wait_for"]]
    assert edges == [tasks["ws: index-held-out-songs"]["id"]]
    assert "ws: extract, analyse-tracks" in tasks


@pytest.mark.services
def test_a_server_that_restarts_costs_no_work(server, workspace, album, detector, unbroken):
    command = ("-m", "tacet_demucs", *extract_arguments(workspace, album, detector))
    with started(*command, env=server.env) as process:
        log = []

        def read_until(words):
            while not (log and words in log[-1]):
                log.append(process.stderr.readline())
                assert log[-1], "".join(log)

        read_until("Detecting silence")
        (run,) = server.post("flow_runs/filter", sort="START_TIME_DESC", limit=1, flow_runs=RUNNING)
        server.close()
        try:
            read_until("server does not answer")
            assert_same_catalog(workspace, unbroken)
        finally:
            server.start()
        log.append(process.communicate(timeout=300)[1])
    assert process.returncode == 0 and "Traceback" not in "".join(log), "".join(log)
    assert (run["name"], server.ending(run["id"])) == ("ws: extract", "COMPLETED")
    artifacts = server.post("artifacts/filter", artifacts={"flow_run_id": {"any_": [run["id"]]}})
    assert "tacet-extraction" in {artifact["key"] for artifact in artifacts}


@pytest.mark.parametrize(
    ("file", "text", "expected"),
    [
        ("pyproject.toml", "[project]", "False False"),
        ("pyproject.toml", '[tool.prefect]\napi.url = "{url}"', "True True"),
        ("prefect.toml", 'api.url = "{url}"', "True True"),
        (".env", "PREFECT_API_URL={url}", "True True"),
        (
            ".prefect/profiles.toml",
            'active = "a"\n[profiles.a]\nPREFECT_API_URL = "{url}"',
            "True True",
        ),
    ],
)
def test_prefect_is_imported_only_where_it_may_have_a_server(
    tmp_path, monkeypatch, file, text, expected
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".prefect").mkdir()
    program = (
        "import os, sys; del os.environ['PREFECT_PROFILES_PATH']\n"
        "import tacet_demucs.flows.orchestration.runners\n"
        "from tacet_demucs.flows.orchestration import has_server\n"
        "print(has_server(), 'prefect' in sys.modules)"
    )
    with dead_port() as port:
        (tmp_path / file).write_text(text.format(url=f"http://127.0.0.1:{port}/api"))
        assert python("-c", program, HOME=str(tmp_path)).stdout.strip() == expected


@pytest.mark.services
def test_a_mistake_is_one_sentence_with_a_server_too(server, workspace):
    configure(workspace, preset="cpu")
    assert_one_sentence(tacet("extract", workspace, **server.env), "add --musdb")
    failed = server.post("flow_runs/filter", flow_runs={"state": {"type": {"any_": ["FAILED"]}}})
    assert any("add --musdb" in run["state"]["message"] for run in failed)


def test_an_unreachable_server_is_one_sentence(workspace, album, detector, tmp_path):
    with dead_port() as port:
        result = tacet(*extract_arguments(workspace, album, detector), **Server(port, tmp_path).env)
    assert_one_sentence(result, "Cannot use the Prefect server")


def test_an_unreachable_scheduler_and_a_missing_extra(monkeypatch):
    pytest.importorskip("prefect_dask")
    monkeypatch.setattr(dask_runner, "_CONNECT_S", 0.5)
    with dead_port() as port:
        compute = ComputeSettings(cluster=f"tcp://127.0.0.1:{port}")
        with pytest.raises(TacetError, match="Cannot reach"), runners.open_runner(compute):
            pass
        monkeypatch.setitem(sys.modules, "prefect_dask", None)
        with pytest.raises(UsageError, match="prefect-dask"), runners.open_runner(compute):
            pass


@pytest.mark.parametrize(
    ("settings", "cards", "workers"),
    [
        ({}, 0, 16),
        ({}, 1, 4),
        ({}, 3, 12),
        ({"devices": "0,2"}, 3, 8),
        ({"device": "cpu"}, 1, 16),
        ({"workers": 9}, 1, 9),
    ],
)
def test_local_workers(monkeypatch, tmp_path, settings, cards, workers):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(runners, "available_cores", lambda: 16)
    monkeypatch.setattr(runners, "_DEVICES", tmp_path)
    for name in ("nvidiactl", *(f"nvidia{card}" for card in range(cards))):
        (tmp_path / name).touch()
    with runners.open_runner(ComputeSettings(**settings)) as runner:
        assert runner.workers == workers


@pytest.mark.parametrize(
    ("cron", "timezone", "words"),
    [("nightly", "UTC", "not a cron schedule"), ("0 2 * * *", "Mars/Olympus", "not a time zone")],
)
def test_a_wrong_schedule_is_refused(workspace, cron, timezone, words):
    configure(workspace, preset="cpu")
    with pytest.raises(UsageError, match=words):
        make_deployment(Project.open(workspace), cron, timezone)
