"""Every released function of `tacet_demucs`, with its arguments, and every flag is still there."""

import inspect
import pkgutil
import re

import pytest
from tacet_demucs.flows.cli import app
from typer.main import get_command

import tacet_demucs
from tests.released.archives import VERSION_2, VERSION_3, VERSION_4

RELEASES = [VERSION_2.expected, VERSION_3.expected]
PUBLIC = {name: arguments for each in RELEASES for name, arguments in each["public"].items()}
PUBLIC = {name: arguments for name, arguments in PUBLIC.items() if name.startswith("tacet_demucs.")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_takes_the_arguments_that_it_took(name):
    found, released = pkgutil.resolve_name(name), PUBLIC[name]
    package, exported = name.split(".")[:2]
    assert exported in pkgutil.resolve_name(package).__all__
    if released:
        parameters = inspect.signature(getattr(found, "fn", found)).parameters.values()
        now = [str(parameter.replace(annotation=parameter.empty)) for parameter in parameters]
        now, released = ([re.sub("<function.*", "", p) for p in each] for each in (now, released))
        assert [parameter for parameter in now if parameter in released] == released


def test_every_command_has_the_flags_that_it_had():
    for name, flags in (
        item for each in (*RELEASES, VERSION_4.expected) for item in each["flags"].items()
    ):
        command = get_command(app).commands[name]
        assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}


@pytest.mark.parametrize("name", tacet_demucs.__all__)
def test_a_public_function_takes_a_str_where_it_takes_a_path(name):
    found = getattr(tacet_demucs, name)
    functions = [getattr(found, "fn", found)]
    if inspect.isclass(found):
        functions = [getattr(found, n) for n in vars(found) if n == "__init__" or n[0] != "_"]
    for function in filter(lambda f: inspect.isfunction(f) or inspect.ismethod(f), functions):
        for parameter in inspect.signature(function).parameters.values():
            words = re.findall(r"\w+", str(parameter.annotation))
            assert "str" in words or "Path" not in words, f"{function.__name__}({parameter})"
