"""`tacet.toml`, and the three layers that decide a value: the preset, its recipe, and the user."""

import tomllib
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial, reduce
from pathlib import Path
from typing import Literal, Self

import tomli_w

from datasets_catalog.base.errors import MissingStageError, UsageError, did_you_mean
from datasets_catalog.base.files import check_format, write_text
from datasets_catalog.base.settings_group import (
    KeyPath,
    Tree,
    differences,
    merged,
    tree_of,
    value_at,
    without,
)
from datasets_catalog.base.workspace import Workspace
from separator.settings import SeparatorSettings

from ..migrations import RUN_TABLES, preset_values, released_settings
from .keys import EARLIER_PRESET, read_toml, settings_in, validated
from .miners import architecture_of
from .settings import PRESETS, Settings

FORMAT_VERSION = 5
SEPARATOR, STUDENT_TABLE = ("separator",), ("with_teacher",)
DROPPED = ""
"""As the value of an entry in a table, this takes out the entry of the layers below."""
Layer = Literal["preset", "recipe", "user"]

_HEADING = """\
# What you have set. All other values come from the preset and from its recipe for the model.
# Edit this file, or use --set KEY=VALUE and --unset KEY. `tacet settings` shows every value.
"""


@dataclass(frozen=True)
class Choices:
    """What a workspace stores of its settings: the name of its preset, and the user's values."""

    preset: str
    user: Tree = field(default_factory=dict)
    root: Path = field(default=Path(), compare=False)
    """The workspace, to which the path of a model to fine-tune may be relative."""
    earlier_preset: Tree = field(default_factory=dict)
    """By a preset's name, how it differed in the release that made the workspace.

    These values are not the user's choices, so they do not carry over to another preset.
    """
    is_outdated: bool = False
    """Whether they were read from an earlier release's file, so the workspace is not migrated."""

    @classmethod
    def read(cls, workspace: Workspace) -> Self:
        """Read and check a workspace's `tacet.toml`, of any release. Nothing is written."""
        path, root = workspace.settings_path, workspace.root
        if not path.exists():
            raise MissingStageError(
                f"{root} is not a workspace: check the path, or start one with "
                "`tacet extract WORKSPACE --musdb DIR --unlabeled DIR`, or with `tacet run`."
            )
        tree = read_toml(path)
        check_format(path, version := tree.pop("format_version", None), FORMAT_VERSION)
        try:
            if "preset" not in tree:
                raise UsageError("The line `preset = ...` is missing: put it back.")
            if version < FORMAT_VERSION:
                choices = cls._released(tree, version, root)
            else:
                preset, earlier = tree.pop("preset"), tree.pop(EARLIER_PRESET, {})
                choices = cls(preset, tree, root, earlier)
            _ = choices.settings
        except UsageError as error:
            raise UsageError(f"In {path}: {error}") from None
        return choices

    @classmethod
    def _released(cls, stored: Tree, version: int, root: Path) -> Self:
        """Translate an earlier release's `tacet.toml` into choices that give the same values."""
        preset, architecture = stored["preset"], partial(architecture_of, root)
        user, values = released_settings(stored, version, architecture)
        old_preset = preset_values(stored, version)
        earlier = cls(preset)._keeping_values(SEPARATOR, old_preset).user
        if run := earlier.pop("separator", None):
            model = old_preset["separator"].get("model", "demucs")
            earlier |= {"separator": {"model": model}, "recipes": {model: run}}
        choices = cls(preset, user, root, {preset: earlier} if earlier else {}, is_outdated=True)
        for table, old in values.items():
            choices = choices._keeping_values(table, old)
        return choices

    def write(self, workspace: Workspace) -> None:
        """Replace the workspace's `tacet.toml`. The caller holds the lock on the settings."""
        tree = {"format_version": FORMAT_VERSION, "preset": self.preset, **self.user}
        if self.earlier_preset:
            tree[EARLIER_PRESET] = self.earlier_preset
        write_text(workspace.settings_path, _HEADING + tomli_w.dumps(tree))

    def layers(self, table: KeyPath = SEPARATOR) -> dict[Layer, Tree]:
        """Return the preset's, the recipe's and the user's settings for the runs of `table`."""
        preset = _preset(str(self.preset))
        preset = merged(preset, value_at(self.earlier_preset, [self.preset]) or {})
        own = value_at(self.user, table) or {}
        if table == STUDENT_TABLE:
            own = merged(self.user.get("separator", {}), own)
        model = architecture_of(self.root, merged(preset["separator"], own))
        recipe = value_at(preset, ("recipes", model))
        shared = {name: group for name, group in self.user.items() if name not in RUN_TABLES}
        return {
            "preset": without(preset, ["recipes"]) | {"preset": self.preset},
            "recipe": {"separator": recipe} if recipe else {},
            "user": shared | ({"separator": own} if own else {}),
        }

    def values(self, table: KeyPath = SEPARATOR) -> Tree:
        """Return every setting's checked value as JSON, with the `separator` of `table`'s runs."""
        tree = reduce(merged, self.layers(table).values())
        for path in settings_in(tree):
            if isinstance(entries := value_at(tree, path), dict):
                kept = {name: value for name, value in entries.items() if value != DROPPED}
                tree = merged(merged(tree, tree_of(path, {})), tree_of(path, kept))
        typed_as = STUDENT_TABLE if table == STUDENT_TABLE else SEPARATOR
        separator = validated(SeparatorSettings, tree["separator"], typed_as)
        return tree | {"separator": separator.model_dump(mode="json")}

    @cached_property
    def settings(self) -> Settings:
        """The settings that these choices give. Reading it refuses a wrong one."""
        named = self.user.get("named", {})
        names = list(named) if isinstance(named, dict) else []
        for path in (*((name,) for name in RUN_TABLES), *(("named", name) for name in names)):
            if not isinstance(value := value_at(self.user, path), dict | None):
                validated(Settings, tree_of(path, value))  # raises, and says what it should be
        tree = self.values()
        tree["named"] = {name: self.values(("named", name))["separator"] for name in names}
        if own := self.user.get("with_teacher"):
            student = self.values(STUDENT_TABLE)["separator"]
            tree["with_teacher"] = merged(differences(student, tree["separator"]), own)
        return validated(Settings, tree)

    def _keeping_values(self, table: KeyPath, values: Tree) -> Self:
        """Add the fewest choices with which one table of runs keeps its released values."""
        choices = self
        values = validated(Settings, values).model_dump(mode="json", exclude={"preset"})
        model = {key: values["separator"][key] for key in ("model", "init", "init_config")}
        for part in ({"separator": model}, values):  # the model first, as it decides the recipe
            now = merged(Settings().model_dump(mode="json"), choices.values(table))
            changes = differences(part, now)
            for path in settings_in(part):
                if isinstance(entries := value_at(part, path), dict) and entries:
                    extra = value_at(now, path).keys() - entries.keys()
                    changes = reduce(merged, (tree_of((*path, n), DROPPED) for n in extra), changes)
            if own := changes.pop("separator", None):
                changes = merged(changes, tree_of(table, own))
            choices = replace(choices, user=merged(choices.user, changes))
        return choices


@cache
def _preset(name: str) -> Tree:
    """Read a preset's file: its changes to the defaults, and its recipes by architecture."""
    if name not in PRESETS:
        raise UsageError(
            f"There is no preset {name!r}: use {', '.join(PRESETS)}.{did_you_mean(name, PRESETS)}"
        )
    return tomllib.loads((Path(__file__).parent / "presets" / f"{name}.toml").read_text("utf-8"))


def preset_settings(preset: str, model: str | None = None) -> Settings:
    """Return a preset's settings as they are, or with another architecture and its recipe."""
    return Choices(preset, {"separator": {"model": model}} if model else {}).settings
