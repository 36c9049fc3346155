"""What one command, flow or call of `configure` asks to change of a workspace's settings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from datasets_catalog.base.errors import UsageError
from datasets_catalog.base.files import check_format, printable
from datasets_catalog.base.settings_group import KeyPath, Tree, merged, tree_of, value_at, without
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.unlabeled.scan import scheme_of
from separator.loading.reference import ModelReference
from tacet_training.cards import count_cards

from .choices import DROPPED, FORMAT_VERSION, SEPARATOR, Choices
from .keys import EARLIER_PRESET, known_path, nested, read_toml, settings_in, shared_key
from .miners import OWN_MODELS
from .settings import BASELINE, CEILING, CONTROL, FLOOR, REMIX, STUDENT

_COLLECTIONS = ("data", "unlabeled")
_MODEL_KEYS = ("miner.model", "miner.also", "teacher.model", "separator.init", "detector.encoder")
DATA_PATH_KEYS = (
    *("data.musdb", "data.stems", "data.stem_overrides", "data.weak_labels"),
    *("data.detector", "data.snapshot", "data.test_songs"),
)
_PATH_KEYS = (
    *(*DATA_PATH_KEYS, "data.unlabeled", "miner.config", "teacher.config"),
    *("separator.init_config", "separator.remix.excerpts", "separator.student.segments"),
)


def open_workspace(path: str | Path) -> Workspace:
    """Return the workspace at a typed path, which need not exist yet."""
    workspace = Workspace(Path(path).expanduser().resolve())
    if workspace.root.exists() and not workspace.root.is_dir():
        raise UsageError(f"The workspace {path} is a file: name a folder, new or tacet's.")
    return workspace


@dataclass(frozen=True)
class Request:
    """Changes to a workspace's settings, as the user gave them."""

    workspace: Workspace
    preset: str | None = None
    config: str | Path | None = None
    """A TOML file of settings."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """Values by dotted key, which win over those in `config`."""
    unlabeled: Sequence[str | Path] = ()
    """Collections to add."""
    unset: Sequence[str] = ()
    """Keys whose stored choices are taken back."""
    run: str | None = None
    """The run to which the changes of `separator` belong, if it is one of the user's own."""

    def applied_to(self, stored: Choices | None) -> Choices:
        """Return what the workspace is to store, given what it stores if it exists."""
        changes = self._changes()
        in_file = changes.pop("preset", None)
        earlier = changes.pop(EARLIER_PRESET, stored.earlier_preset if stored else {})
        preset = self.preset or in_file or (stored and stored.preset)
        preset = str(preset or ("gpu" if count_cards() else "cpu")).lower()
        folders = [self._stored_path(folder, Path.cwd()) for folder in _listed(self.unlabeled)]
        if isinstance(listed := value_at(changes, _COLLECTIONS), list):
            folders, changes = listed + folders, without(changes, _COLLECTIONS)
        user = self._changed(stored.user if stored else {}, changes)
        return _as_stored(Choices(preset, user, self.workspace.root, earlier), folders)

    def _changes(self) -> Tree:
        """Return the values of `config` and `overrides` as one tree."""
        changes: Tree = {}
        if self.config:
            changes = read_toml(path := Path(self.config))
            check_format(path, changes.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
            changes = self._anchored(changes, path.parent)
        for key, value in self.overrides.items():
            changes = merged(changes, self._anchored(nested(key, value), Path.cwd()))
        return changes

    def _changed(self, user: Tree, changes: Tree) -> Tree:
        """Return the stored choices `user` less `unset`, with `changes` laid over them.

        A new run of the user's own begins with a copy of the choices for `separator`.
        """
        for name in changes["named"] if isinstance(changes.get("named"), dict) else ():
            if value_at(user, ("named", name)) is None:
                _check_name(name, BASELINE)
        table: KeyPath = SEPARATOR
        if self.run and _is_users_own(self.run, merged(user, changes)):
            if value_at(user, table := ("named", self.run)) is None:
                user = merged(user, tree_of(table, user.get("separator", {})))
            if own := changes.pop("separator", None):
                changes = merged(changes, tree_of(table, own))
        for key in _listed(self.unset):
            if "=" in key:
                raise UsageError(f"--unset takes a key alone, such as {key.partition('=')[0]}.")
            if (path := known_path(key)) == ("preset",):
                raise UsageError("A workspace always has a preset: choose another with --preset.")
            runs: Tree = {
                name: {} for name in user.get("named", {}) if path != ("named", name)[: len(path)]
            }
            user = without(user, table + path[1:] if path[0] == "separator" else path)
            # A run stays, though no choice of it is left, unless `named.RUN` itself is taken back.
            user = merged({"named": runs}, user) if runs else user
        return merged(user, changes)

    def _anchored(self, tree: Tree, base: Path) -> Tree:
        """Make the paths in `tree`, which are relative to `base`, hold from any folder."""

        def anchor(value: Any, is_model: bool) -> Any:
            """Anchor each path in a value. A model's name may be no path, and then stays."""
            if isinstance(value, dict):
                return {name: anchor(each, is_model) for name, each in value.items()}
            if isinstance(value, list | tuple):
                return [anchor(each, is_model) for each in value]
            if not (value and isinstance(value, str | Path)) or (is_model and value in OWN_MODELS):
                return value
            is_path = not is_model or ModelReference(str(value)).is_path or (base / value).exists()
            return self._stored_path(value, base) if is_path else value

        for path in settings_in(tree):
            if (key := shared_key(path)) in (*_PATH_KEYS, *_MODEL_KEYS):
                value = anchor(value_at(tree, path), key in _MODEL_KEYS)
                if path == _COLLECTIONS and isinstance(value, str):
                    value = [value] if value else {}
                tree = merged(tree, tree_of(path, value))
        return tree

    def _stored_path(self, path: str | Path, base: Path) -> str:
        """Make a path absolute, or relative to the workspace if it is inside, to move with it."""
        if scheme_of(path):
            return str(path)
        whole, root = (base / Path(path).expanduser()).resolve(), self.workspace.root
        if printable(whole) != str(whole):
            raise UsageError(f"The path {printable(whole)} is not UTF-8: rename that folder.")
        return str(whole.relative_to(root) if whole.is_relative_to(root) else whole)


def _listed(given: Any) -> Sequence[Any]:
    """Return a sequence as it is, and a lone path or key as a list of one."""
    return [given] if isinstance(given, str | Path) else given


def _check_name(name: str, *taken: str) -> None:
    """Refuse a run's name that tacet uses itself, or that is no safe name for a folder."""
    if name in (FLOOR, CEILING, *taken):
        raise UsageError(f"A run cannot be called {name!r}, as tacet uses that name itself.")
    if not re.fullmatch(r"\w[\w.+-]{0,99}", name):
        hint = " Controls and further seeds are trained by `tacet compare --seeds N`."
        raise UsageError(
            f"A run cannot be called {name!r}: use letters, digits and _ . + - only."
            + (hint if {"@", "~"} & set(name) else "")
        )


def _is_users_own(name: str, user: Tree) -> bool:
    """Tell whether a run's name is the user's own, or a built-in one with its own settings."""
    _check_name(name)
    has_teacher = value_at(user, ("teacher", "model")) or value_at(user, ("data", "snapshot"))
    built_in = (BASELINE, REMIX, *((STUDENT, CONTROL) if has_teacher else ()))
    return name not in built_in or value_at(user, ("named", name)) is not None


def _as_stored(choices: Choices, folders: Sequence[str]) -> Choices:
    """Give each of the user's values the type of its setting, and add `folders` as collections.

    A collection is named after its folder, with a number if that name is taken.
    """
    settings, user = choices.settings, without(choices.user, _COLLECTIONS)
    values = settings.as_tree()
    for path in settings_in(user):
        given, value = value_at(user, path), value_at(values, path)
        value = {n: value.get(n, DROPPED) for n in given} if isinstance(given, dict) else value
        user = merged(user, tree_of(path, value))
    collections = dict(settings.data.unlabeled)
    for folder in folders:
        if folder not in collections.values():
            stem = Path(str(folder)).name or "music"
            names = (stem, *(f"{stem}-{number}" for number in range(2, len(collections) + 2)))
            collections[next(name for name in names if name not in collections)] = folder
    return replace(
        choices, user=merged(user, tree_of(_COLLECTIONS, collections)) if collections else user
    )
