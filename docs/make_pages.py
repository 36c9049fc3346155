"""Write the parts of the manual that come from the code: `python -m docs.make_pages`."""

import inspect
import json
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum, EnumType
from functools import reduce
from operator import attrgetter, getitem
from pathlib import Path
from typing import Any, get_args

from tacet_demucs.flows.cli import app
from tacet_demucs.flows.commands.options import STAGE_PARAMETERS
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.config.keys import fields
from tacet_demucs.flows.config.settings import PRESETS
from tacet_demucs.flows.experiments.rounds import SCORES
from typer.main import get_command

import tacet_demucs
from datasets_catalog.catalog import activity, jobs, pseudo_stems, tables, verdicts

DOCS = Path(__file__).parent
SETTINGS = """\
# Settings

[Three layers](../training.md#know-what-will-be-trained) decide each value: the preset, the recipe
of the chosen model, and what you set. The file `tacet.toml` in a workspace holds only the last. You
can edit it, or give `--set KEY=VALUE`, `--unset KEY` or `--config FILE.toml` to a command:

```toml
[separator]
steps = 20000

[separator.remix]
collections = { rock = 2, jazz = 1 }
```

An unknown key or a bad value is refused before any work. `--set 'KEY={}'` empties a table. A path
on the command line is read from the current folder, and a path in a file from that file's folder.

| Preset | Use it for |
|---|---|
| `paper` | The 2019 paper, exactly. |
| `paper-small` | The paper's pipeline on two CPU cores. |
| `gpu` | The best that tacet can do on a 16 GB card. This is the default if torch sees a GPU. |
| `cpu` | The best that it can do on two cores, with half an hour of labelled music. |
| `demo` | The synthetic music of `tacet demo`. |

The tables show each preset with its default model. An empty cell has the value of `paper`.
"""
COMMANDS = """\
# Commands

`tacet COMMAND --help` prints the same. `--verbose`, anywhere, shows tracebacks.
"""
TABLES = """\
# Tables

The catalog is Parquet. `pandas.read_parquet("ws/catalog/NAME")` reads each table, and
[`Catalog`](python.md#catalog) adds filters and audio.
"""
PYTHON = """\
# Python

`import tacet_demucs` gives the whole public interface. Every path may be a `str` or a `Path`, and a
mistake of the caller's raises `TacetError`.

A `flows` or a `training` of your own works beside it. A module of yours named `datasets_catalog`,
`separator`, `silence_detector` or `tacet_training` gets a clear error.
"""


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def settings_page() -> str:
    trees = [preset_settings(preset).model_dump(mode="json") for preset in PRESETS]
    rows = defaultdict(list)
    for key, field in fields().items():
        section, _, name = key.rpartition(".")
        paper, *others = (f"`{json.dumps(reduce(getitem, key.split('.'), t))}`" for t in trees)
        cells = [paper, *("" if value == paper else value for value in others)]
        rows[section].append([f"`{name}`", field.description or "", *cells])
    header = ["Key", "Meaning", *PRESETS]
    return SETTINGS + "".join(f"\n## `{s}`\n\n{table(header, rows[s])}" for s in rows if s)


def _enums(parameter: Any) -> list[type[Enum]]:
    annotation = parameter.type_descriptor.annotation
    return [kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, EnumType)]


def _options(parameters: Iterable[Any]) -> str:
    def row(parameter: Any) -> list[str]:
        choices = "|".join(each.value for kind in _enums(parameter) for each in kind)
        if parameter.param_type_name == "argument":
            name = parameter.metavar or parameter.name.upper()
        else:
            value = "" if parameter.is_flag else parameter.metavar or choices or "VALUE"
            name = f"{', '.join(parameter.opts)} {value}".strip()
        default = getattr(parameter.default, "value", parameter.default)
        return [f"`{name}`", f"`{default}`" if default else "", parameter.help or ""]

    return table(["Argument", "Default", "Meaning"], map(row, parameters))


def commands_page() -> str:
    commands: dict[str, Any] = get_command(app).commands  # type: ignore[attr-defined]
    shared, parts = {parameter.name for parameter in STAGE_PARAMETERS}, [COMMANDS]
    for name, command in commands.items():
        example = command.epilog.removeprefix("Example: ")
        parts.append(f"## `{name}`\n\n{command.help}\n\n```bash\n{example}\n```\n")
        own = command.params
        if shared <= {parameter.name for parameter in own}:
            own = [parameter for parameter in own if parameter.name not in shared]
            parts.append("It takes the [options of every stage](#options-of-every-stage).\n")
        parts += [_options(own)] * bool(own)
    title = "## Options of every stage\n\nThe workspace remembers all but the last three.\n"
    return "\n".join([*parts, title, _options(commands["run"].params)])


def tables_page() -> str:
    meanings = tomllib.loads((DOCS / "columns.toml").read_text("utf-8"))
    schemas = {
        "tracks": tables.TRACKS,
        "activity": activity.activity_schema(["SOURCE"]),
        "runs": tables.RUNS.append(verdicts.REJECTED),
        "excerpts": tables.EXCERPTS.append(verdicts.REJECTED),
        "segments": pseudo_stems.segments_schema(["SOURCE"]),
        "verdicts": tables.VERDICTS,
        "jobs": jobs.JOBS,
        "scores": SCORES,
    }
    parts = [TABLES]
    for name, schema in schemas.items():
        own = meanings["shared"] | meanings[name]
        rows = ([f"`{c.name}`", f"`{c.type}`", own[c.name]] for c in schema)
        parts += [f"## `{name}`\n\n{own['about']}\n", table(["Column", "Type", "Meaning"], rows)]
    return "\n".join(parts)


def _call(name: str, function: Callable[..., object]) -> str:
    signature, empty = inspect.signature(function), inspect.Parameter.empty
    own = [p.replace(annotation=empty) for p in signature.parameters.values() if p.name != "self"]
    text = str(signature.replace(parameters=own, return_annotation=empty))
    return name + re.sub(r"<function (?:\w+\.)*(\S+) at \w+>", r"\1", text)


def _docstring(thing: object) -> str:
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"(?m)(^(>>>|\.\.\.) .*\n?)+", lambda m: f"```pycon\n{m[0].strip()}\n```\n", text)
    head, _, arguments = text.partition("Args:\n")
    return (head + re.sub(r"(?m)^    (\w+):", r"- `\1`:", arguments).replace(8 * " ", "  ")).strip()


def _methods(kind: type) -> Iterator[list[str]]:
    for name, member in vars(kind).items():
        text = inspect.isfunction(member) and not name.startswith("_") and member.__doc__
        if text and ":meta private:" not in text:
            yield [f"`{_call(name, member)}`", inspect.cleandoc(text)]


def python_page() -> str:
    parts = [PYTHON]
    for name in [*tacet_demucs.__all__, *(f"tasks.{task}" for task in tacet_demucs.tasks.__all__)]:
        thing = attrgetter(name)(tacet_demucs)
        thing = inspect.unwrap(getattr(thing, "fn", thing))
        parts.append(f"## `{name}`\n")
        made_by = vars(thing).get("__init__") if inspect.isclass(thing) else thing
        if inspect.isfunction(made_by) and not getattr(thing, "_is_protocol", False):
            parts.append(f"`{_call(name, made_by)}`\n")
        parts += [f"{text}\n" for text in [_docstring(thing)] if text]
        if inspect.isclass(thing) and (methods := list(_methods(thing))):
            parts.append(table(["Method", "What it does"], methods))
    return "\n".join(parts)


PAGES = {
    DOCS / "reference" / "settings.md": settings_page,
    DOCS / "reference" / "commands.md": commands_page,
    DOCS / "reference" / "tables.md": tables_page,
    DOCS / "reference" / "python.md": python_page,
}

if __name__ == "__main__":
    for path, make in PAGES.items():
        path.write_text(make(), encoding="utf-8")
