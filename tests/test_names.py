"""tacet beside a project that has its own `flows` and `training`."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tacet_demucs

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys
{first}
import flows.cli, flows.etl, training.loop, tacet_demucs
from tacet_demucs import configure, report_flow, scheduled_flow
assert flows.cli.NAME == flows.etl.NAME == training.loop.NAME == "theirs"
assert configure("ws", preset="demo").preset == "demo"
assert scheduled_flow.fn.__module__ == "tacet_demucs.flows.scheduling"
print(report_flow("ws").name)
"""


def python(folder, *arguments):
    """With the user's folder first on the path, and tacet's after it, as if installed."""
    own = {key: value for key, value in os.environ.items() if key != "PREFECT_API_URL"}
    environment = own | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT), own["PYTHONPATH"]])}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize(("is_package", "first"), [(True, "import tacet_demucs"), (False, "")])
def test_their_imports_and_ours_both_work(tmp_path, is_package, first):
    for folder in ("flows", "training"):
        (tmp_path / folder).mkdir()
    for name in ("flows/etl", "flows/cli", "training/loop", *["flows/__init__"] * is_package):
        (tmp_path / f"{name}.py").write_text("NAME = 'theirs'\n")
    result = python(tmp_path, "-c", PROGRAM.format(first=first))
    assert (result.returncode, result.stdout) == (0, "index.html\n"), result.stderr
    result = python(tmp_path, "-m", "tacet_demucs", "--help")
    assert result.returncode == 0 and "extract" in result.stdout, result.stderr


def test_a_module_that_hides_another_of_our_packages_is_named(tmp_path):
    (tmp_path / "separator.py").touch()
    assert "separator.py hides tacet's package" in python(tmp_path, "-m", "tacet_demucs").stderr


@pytest.mark.parametrize(
    "name",
    ["datasets_catalog", "separator", "silence_detector", "tacet_training", "tacet_demucs.flows"],
)
def test_each_packages_public_names_are_in_tacet_demucs(name):
    package = importlib.import_module(name)
    assert package.__all__
    for public in package.__all__:
        assert getattr(package, public) is getattr(tacet_demucs, public)
