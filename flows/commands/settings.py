"""`tacet settings`, which shows and changes a workspace's settings."""

import json
from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from datasets_catalog.base.errors import UsageError

from .options import AsJson, Assignments, ConfigFile, PresetName, Unset, WorkspaceArgument

if TYPE_CHECKING:
    from ..config.choices import Choices


def settings(
    workspace: WorkspaceArgument,
    keys: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY ...]", help="Settings or groups of them; all by default."),
    ] = None,
    run: Annotated[
        str | None, typer.Option(metavar="NAME", help="Show or change the settings of this run.")
    ] = None,
    preset: PresetName = None,
    config: ConfigFile = None,
    assignments: Assignments = None,
    unset: Unset = None,
    as_json: AsJson = False,
) -> None:
    """Show each setting's value, and whether the preset, the model's recipe or you decided it."""
    from ..config.choices import Choices
    from ..config.keys import parse_assignment
    from ..config.project import checked, store
    from ..config.request import Request, open_workspace

    overrides = dict(map(parse_assignment, assignments or []))
    request = Request(open_workspace(workspace), preset, config, overrides, (), unset or [], run)
    if not (preset or config or overrides):  # so that a mistyped workspace or run is not created
        rows = _rows(Choices.read(request.workspace), keys or [], run)
    if preset or config or overrides or unset:
        rows = _rows(choices := checked(request), keys or [*overrides, *request.unset], run)
        store(request, choices)
    if as_json:
        shown = {key: {"value": v, "from": by.partition(":")[0]} for key, (v, by) in rows.items()}
        return print(json.dumps(shown, indent=2))
    as_toml = partial(json.dumps, ensure_ascii=False, separators=(", ", " = "))
    lines = {f"{key} = {as_toml(value)}": layer for key, (value, layer) in rows.items()}
    width = max((len(line) for line in lines if len(line) <= 64), default=0)
    for line, layer in lines.items():
        print(f"{line:<{width}}  # {layer}")


def _rows(choices: "Choices", keys: Sequence[str], name: str | None) -> dict[str, tuple[Any, str]]:
    """Give each setting under `keys` with its value and deciding layer, for the run `name`."""
    from datasets_catalog.base.settings_group import value_at
    from datasets_catalog.base.workspace import Workspace

    from ..config.choices import SEPARATOR, STUDENT_TABLE
    from ..config.keys import fields, known_path, path_of, settings_in, split_owner
    from ..config.project import Project
    from ..config.settings import CONTROL, STUDENT
    from ..experiments.runs import planned_run

    settings, of_run, rows = choices.settings, {}, {}
    table: tuple[str, ...] = SEPARATOR
    if name:  # a further seed and a control have the choices of the run that they serve
        run = planned_run(Project(Workspace(choices.root), settings), name)
        of_run = {"separator": run.settings.model_dump(mode="json")}
        if (served := name.partition("@")[0].rpartition("~")[2]) in settings.named:
            table = ("named", served)
        elif served in (STUDENT, CONTROL):
            table = STUDENT_TABLE
    every = [path_of(key) for key in fields() if key not in ("named", "with_teacher")]
    if keys or not name:
        every += [path for path in settings_in(choices.user) if split_owner(path)[0]]
    values, layers = settings.as_tree(), cache(choices.layers)
    for asked in map(known_path, keys) if keys else [()]:
        paths = [path for path in every if path[: len(asked)] == asked[: len(path)]]
        for path in paths or [asked] * (split_owner(asked)[1] != SEPARATOR):
            stored = (*table, *path[1:]) if path[:1] == SEPARATOR else path
            if (value := value_at(values, stored)) is None:
                raise UsageError(f"{'.'.join(path)} has no value in this workspace.")
            owner, key = split_owner(stored)
            trees = reversed(layers(owner or SEPARATOR).items())
            layer = next((by for by, tree in trees if value_at(tree, key) is not None), "preset")
            if (own := value_at(of_run, path)) not in (None, value):
                value, layer = own, f"recipe: fixed for {name}, which learns from {run.data}"
            rows[".".join(path)] = value, layer
    return rows
