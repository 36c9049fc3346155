import shlex
import shutil
import subprocess
import sys
from importlib.metadata import version

import pytest
from tacet_demucs.flows.cli import app
from typer.main import get_command
from typer.testing import CliRunner

COMMANDS = get_command(app).commands


def test_the_version():
    result = CliRunner().invoke(app, ["--version"])
    assert (result.exit_code, result.stdout) == (0, f"tacet {version('tacet-demucs')}\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_shows_an_example_that_parses(name):
    label, program, command, *arguments = shlex.split(COMMANDS[name].epilog)
    assert (label, program, command) == ("Example:", "tacet", name)
    assert COMMANDS[name].make_context(name, arguments).params
    assert f"Example: tacet {name}" in CliRunner().invoke(app, [name, "--help"]).stdout


def test_the_commands_that_only_report_import_no_slow_library(finished, tmp_path):
    code = f"""
import sys
from tacet_demucs.flows.cli import app
for command in ("status", "history", "settings"):
    app([command, {str(shutil.copytree(finished, tmp_path / "ws"))!r}], standalone_mode=False)
print({{"torch", "prefect", "matplotlib", "scipy.signal", "scipy.stats"}} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("\nset()\n")


def test_the_command_line_imports_nothing_heavy():
    heavy = ("numpy", "torch", "pandas", "av", "prefect", "pydantic")
    loaded = f"[name for name in {heavy} if name in sys.modules]"
    code = f"import sys, tacet_demucs.flows.cli; print({loaded})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
