import prefect
import pytest
from prefect.flows import load_flow_from_entrypoint
from tacet_demucs.flows.cli import app

import tacet_demucs
from datasets_catalog.base.errors import UsageError
from tacet_demucs.tasks import extract
from tests.extraction.support import dead_port, python


def test_the_tasks_and_flows_are_prefects_and_take_the_workspace_first():
    tasks = [getattr(tacet_demucs.tasks, name) for name in tacet_demucs.tasks.__all__]
    flows = [getattr(tacet_demucs, name) for name in tacet_demucs.__all__ if name.endswith("_flow")]
    assert len(tasks) == 7 and extract in tasks and len(flows) == 10
    assert all(isinstance(each, prefect.Task) for each in tasks)
    assert all(isinstance(each, prefect.Flow) for each in flows)
    assert {each.fn.__code__.co_varnames[0] for each in tasks + flows} == {"workspace"}


def test_the_entrypoint_of_stored_deployments_leads_to_the_flow():
    entrypoint = "tacet_demucs.flows.scheduling.scheduled_flow"
    assert load_flow_from_entrypoint(entrypoint) is tacet_demucs.scheduled_flow


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--cron", "nightly"], "not a cron schedule"),
        (["--timezone", "Mars/Olympus"], "not a time zone"),
        (["--retrain-pool", "gpus"], "goes with --retrain-after"),
        (["--retrain", "--retrain-after", "1"], "not both"),
        (["--name", "a/b"], "does not allow the name"),
        ([], "needs a Prefect server"),
    ],
)
def test_a_wrong_schedule_is_refused(finished, options, words):
    with pytest.raises(UsageError, match=words):
        app(["schedule", str(finished), "--cron", "0 2 * * *", *options], standalone_mode=False)


@pytest.mark.slow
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
        "import tacet_demucs.flows.steps, tacet_demucs.flows.orchestration.runners\n"
        "from tacet_demucs.flows.orchestration import has_server\n"
        "print(has_server(), 'prefect' in sys.modules)"
    )
    with dead_port() as port:
        (tmp_path / file).write_text(text.format(url=f"http://127.0.0.1:{port}/api"))
        assert python("-c", program, HOME=str(tmp_path)).stdout.strip() == expected
