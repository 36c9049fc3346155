"""Dotted keys and values as users type them, and plain messages for those that are wrong."""

import difflib
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.settings_group import KeyPath, Tree, tree_of
from datasets_catalog.base.user_text import read_user_text

from .settings import Settings

EARLIER_PRESET = "earlier_preset"
"""The table of `tacet.toml` that the migration writes. It holds no setting that users type."""

_Group = TypeVar("_Group", bound=BaseModel)


@cache
def fields(group: type[BaseModel] = Settings, prefix: str = "") -> dict[str, FieldInfo]:
    """Return every setting by its key. A table that users fill, as `data.unlabeled`, is one."""
    found: dict[str, FieldInfo] = {}
    for name, field in group.model_fields.items():
        if isinstance(field.default, BaseModel):
            found |= fields(type(field.default), f"{prefix}{name}.")
        else:
            found[prefix + name] = field
    return found


def split_owner(path: KeyPath) -> tuple[KeyPath, KeyPath]:
    """Split off `with_teacher` or `named.RUN`, which hold the same keys as `separator`.

    `named.a.steps` gives `named.a` and `separator.steps`. Any other key has an empty owner.
    """
    size = {"with_teacher": 1, "named": 2}.get(_normal(path[0]), 0)
    return path[:size], ("separator", *path[size:]) if size else path


def shared_key(path: KeyPath) -> str:
    """Return the dotted key of `path`, with `separator` in place of a run's own table."""
    return ".".join(split_owner(path)[1])


def path_of(key: str) -> KeyPath:
    """Divide a typed key into names. Those that users chose stay as typed, and may hold dots."""
    owner, names = split_owner(tuple(key.strip().split(".")))
    path: KeyPath = ()
    while names and ".".join(path) not in fields():
        path, names = (*path, _normal(names[0])), names[1:]
    if names and path[-1] in ("unlabeled", "collections"):
        names = (".".join(names),)
    return (_normal(owner[0]), *owner[1:], *path[1:], *names) if owner else path + names


def known_path(key: str) -> KeyPath:
    """Return `path_of(key)`, but refuse what is no setting, group of them, or entry of a table."""
    path = path_of(key)
    asked = f"{shared_key(path)}."
    for known, field in fields().items():
        if f"{known}.".startswith(asked) or (
            asked.startswith(f"{known}.") and field.default_factory
        ):
            return path
    raise _no_such_key(key)


def settings_in(tree: Tree, above: KeyPath = ()) -> Iterator[KeyPath]:
    """Yield the path of each setting to which `tree` gives a value."""
    for name, value in tree.items():
        path = (*above, name)
        is_group = isinstance(value, dict) and shared_key(path) not in fields()
        yield from settings_in(value, path) if is_group else [path]


def parse_assignment(assignment: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as TOML, and as plain text if that fails or is wanted."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not key:
        raise UsageError(f"--set takes KEY=VALUE, such as separator.steps=500, not {assignment!r}.")
    known = fields().get(shared_key(path := path_of(key)))
    is_text = known.annotation is str if known else path[:2] == ("data", "unlabeled")
    if not is_text or text.startswith(('"', "'")):
        with suppress(tomllib.TOMLDecodeError):
            return key, tomllib.loads(f"value = {text}")["value"]
    return key, text


def nested(key: str, value: Any) -> Tree:
    """Return the tree that sets one typed key."""
    return _tidied(tree_of(path_of(key), value))


def read_toml(path: Path) -> Tree:
    """Read a file of settings that a user may have written."""
    try:
        return _tidied(tomllib.loads(read_user_text(path)))
    except DataError as error:
        raise UsageError(str(error)) from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f'{path} is not valid TOML: {error}. Write key = value, with text in "straight '
            "quotes\" ('single' ones for Windows paths) and a point in decimals."
        ) from error


def validated(group: type[_Group], tree: Any, above: KeyPath = ()) -> _Group:
    """Build a group of settings, or refuse its first mistake, whose key begins with `above`."""
    try:
        return group.model_validate(tree)
    except ValidationError as error:
        problem, *others = error.errors()
    place = (*above, *map(str, problem["loc"]))
    # A setting that is a number or a word has a mistake for each, under a name of pydantic's.
    words = [o["ctx"]["expected"] for o in others[:1] if str(o["loc"][-1]).startswith("literal[")]
    place = place[:-1] if words else place
    key, value, shared = ".".join(place), problem["input"], place and shared_key(place)
    if problem["type"] == "extra_forbidden":
        below = next(settings_in(value, place), place) if isinstance(value, dict) else place
        raise _no_such_key(".".join(below))
    reason = ", or ".join([problem["msg"].removeprefix("Value error, "), *words])
    if problem["type"] == "model_type":
        member = next(each for each in fields() if each.startswith(f"{shared}."))
        reason = f"it is a group of settings, such as {key}{member.removeprefix(str(shared))}"
    elif problem["type"] == "string_pattern_mismatch":
        reason = str(fields()[str(shared)].description)
    sentence = f"{key} cannot be {value!r}: {reason[0].lower()}{reason[1:]}" if key else reason
    raise UsageError(sentence if sentence.endswith((".", "?")) else f"{sentence}.")


def _normal(name: str) -> str:
    """Spell a typed name as the settings do: in lower case, and with underscores."""
    return name.strip().lower().replace("-", "_")


def _tidied(tree: Tree, above: KeyPath = ()) -> Tree:
    """Forgive letter case and hyphens in keys and choices, and commas in place of a list."""
    result: Tree = {}
    for typed, value in tree.items():
        key = typed if above == ("named",) else _normal(typed)
        if key in result:
            raise UsageError(f"The setting {key} is given twice, in different spellings.")
        field = fields().get(shared := shared_key((*above, key)))
        kind = field.annotation if field else None
        if isinstance(value, dict) and not field and key != EARLIER_PRESET:
            if not value and not (shared == "separator" != key):
                continue  # a heading with nothing under it, unless it declares a run
            value = _tidied(value, (*above, key))
        elif isinstance(value, str) and get_origin(kind) is tuple:
            value = [item.strip() for item in value.strip("[]").split(",") if item.strip()]
        elif isinstance(value, str):
            choices = [c for each in get_args(kind) for c in get_args(each) or [each]]
            value = next((c for c in choices if _normal(str(c)) == _normal(value)), value)
        result[key] = value
    return result


def _no_such_key(key: str) -> UsageError:
    """Return the error for an unknown key, which suggests the nearest one.

    The last name counts twice, so that a key in the wrong group is found too.
    """
    owner, path = split_owner(tuple(key.split(".")))

    def likeness(known: str) -> float:
        """Score how much a known key resembles the typed one."""
        pairs = (".".join(path), known), (path[-1], known.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    nearest = max(fields(), key=likeness)
    if owner and nearest.startswith("separator."):
        nearest = ".".join(owner) + nearest.removeprefix("separator")
    return UsageError(f"There is no setting {key}. Did you mean {nearest}?")
