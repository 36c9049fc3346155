"""The base class of every group of settings, and functions on settings as nested tables."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Probability = Annotated[float, Field(ge=0, le=1)]
Tree = dict[str, Any]
"""Settings as nested tables, as in a TOML file."""
KeyPath = tuple[str, ...]
"""A dotted key, divided into the names of its tables and its own."""


class SettingsGroup(BaseModel):
    """A frozen group of settings, checked when made. The string under a field documents it."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False
    )


def merged(base: Tree, changes: Tree) -> Tree:
    """Return `base` with `changes` laid over it. An empty table empties the one below it."""
    result = dict(base)
    for key, value in changes.items():
        is_deep = value and isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if is_deep else value
    return result


def differences(tree: Tree, base: Tree) -> Tree:
    """Return the part of `tree` whose values `base` does not have."""
    result = {}
    for key, value in tree.items():
        if value and isinstance(value, dict) and isinstance(base.get(key), dict):
            if below := differences(value, base[key]):
                result[key] = below
        elif value != base.get(key):
            result[key] = value
    return result


def flattened(tree: Tree, prefix: str = "") -> dict[str, Any]:
    """Return the values of `tree` by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        is_table = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def tree_of(path: Sequence[str], value: Any) -> Tree:
    """Return the tree that holds only `value`, at `path`."""
    return {path[0]: tree_of(path[1:], value) if path[1:] else value}


def value_at(tree: Any, path: Sequence[str]) -> Any:
    """Return what `tree` holds at `path`, or None, which no TOML value can be."""
    for name in path:
        tree = tree.get(name) if isinstance(tree, dict) else None
    return tree


def without(tree: Tree, path: Sequence[str]) -> Tree:
    """Return `tree` less what is at `path`, and less the tables that held nothing else."""
    result, (name, *rest) = dict(tree), path
    if value_at(tree, path) is not None:
        if rest and (below := without(tree[name], rest)):
            result[name] = below
        else:
            del result[name]
    return result
