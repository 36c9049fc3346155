"""Upgrade a workspace of an earlier release: in memory for readers, and once on disk for writers.

Up to format 3, `tacet.toml` held every value. Format 4 held the user's choices beside a revision
of the preset. `tacet.toml` is written last, and every step before that can be repeated, so a
migration that is killed is simply done again.
"""

import logging
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from datasets_catalog.base.errors import FormatError, UsageError
from datasets_catalog.base.files import digest, write_text
from datasets_catalog.base.settings_group import (
    KeyPath,
    Tree,
    flattened,
    merged,
    tree_of,
    value_at,
    without,
)
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from datasets_catalog.catalog.jobs import read_jobs
from datasets_catalog.catalog.stores import MeasureStore, Store
from datasets_catalog.migrations import lost_values, separator_settings, workspace_settings
from tacet_training.model_files import read_description

log = logging.getLogger(__name__)

RUN_TABLES = ("separator", "with_teacher", "named")
"""The tables of `tacet.toml` that hold settings of separator runs."""
_EARLY_COMMITS = ("+1f2c502", "+b499b04", "+23082c3")


def released_settings(
    stored: Tree, version: int, architecture_of: Callable[[Tree], str]
) -> tuple[Tree, dict[KeyPath, Tree]]:
    """Translate an old `tacet.toml` into today's keys.

    Returns:
        What the user is known to have chosen, and for each table of a run's settings the values
        that were in force, which may leave defaults out.
    """
    own = {name: group for name, group in stored.items() if not name.startswith("preset")}
    user = own if version == 4 else {"with_teacher": own.get("with_teacher", {})}
    chosen = workspace_settings({name: user[name] for name in user if name not in RUN_TABLES})
    values = {}
    for table, old in _values_in_force(stored, version, architecture_of).items():
        values[table] = workspace_settings(old) | {
            "separator": separator_settings(old["separator"])
        }
        if (typed := separator_settings(value_at(user, table) or {})) or table[0] == "named":
            chosen = merged(chosen, tree_of(table, typed))
    return chosen, values


def preset_values(stored: Tree, version: int) -> Tree:
    """Return the values that the preset of an old `tacet.toml` gave by itself, in today's keys."""
    bare = {"preset": stored["preset"], "preset_revision": stored.get("preset_revision", version)}
    return released_settings(bare, 4, lambda run: run.get("model", "demucs"))[1][("separator",)]


def _values_in_force(
    stored: Tree, version: int, architecture_of: Callable[[Tree], str]
) -> dict[KeyPath, Tree]:
    """Lay an old `tacet.toml` over its preset, in the old keys, for each table of a run."""
    own, preset = {name: group for name, group in stored.items() if "preset" not in name}, {}
    if version == 4:
        preset = _released_preset(stored["preset"], stored.get("preset_revision"))
        preset = merged({"calibration": {"count": "windows"}}, preset)  # its default
    else:  # these two were defaults, which said nothing of what the user wanted
        for path, value in (("compute", "devices"), 1), (("separator", "micro_batch_size"), 16):
            own = without(own, path) if value_at(own, path) == value else own
    recipes, base = preset.pop("by_model", {}), preset.pop("separator", {})
    shared = merged(preset, {name: group for name, group in own.items() if name not in RUN_TABLES})
    runs: dict[KeyPath, Tree] = {
        ("separator",): own.get("separator", {}),
        ("with_teacher",): merged(own.get("separator", {}), own.get("with_teacher", {})),
        **{("named", name): run for name, run in own.get("named", {}).items()},
    }
    values = {}
    for table, run in runs.items():
        recipe = recipes.get(architecture_of(merged(base, run)), {})
        values[table] = shared | {"separator": reduce(merged, (base, recipe, run))}
    return values


def _released_preset(name: str, revision: Any) -> Tree:
    """Return the values and the recipes that one revision of a preset gave."""
    if revision not in range(1, 5):
        raise UsageError("The line `preset_revision = ...` is missing or wrong: put it back.")
    revisions = tomllib.loads(Path(__file__).with_name("released-presets.toml").read_text("utf-8"))
    return reduce(merged, (revisions[str(n + 1)].get(name, {}) for n in range(revision)), {})


class ReleasedWorkspace(Workspace):
    """A workspace that may not have been migrated, whose records are upgraded as they are read."""

    def record(self, stage: str) -> dict[str, Any] | None:
        """Return the stage's record as today's code would have written it."""
        if (record := super().record(stage)) is None:
            return None
        inputs, result = record["inputs"], record.get("result")
        settings = {key: value for key, value in inputs.items() if re.match(r"\w+\.", key)}
        tree = reduce(merged, (tree_of(k.split(".", 3), v) for k, v in settings.items()), Tree())
        tree["separator"] = separator_settings(
            tree.get("separator", {}), self._tunes_masker(stage, inputs)
        )
        if "the pseudo-stems" not in inputs:
            tree = without(tree, ("separator", "augment", "pseudo_pitch_semitones"))
        model = self.separators / stage.removeprefix("train/") / MODEL_FILE
        if result and "the excerpts" in inputs and "made_of" not in result and model.exists():
            rows = read_description(model, "separator")["provenance"]["snapshot"]
            miner = f"detector {rows['detectors'][0]}"  # nothing else could mine in those releases
            result["made_of"] = {"collections": rows["collections"], "miner": miner}
        data = {key: value for key, value in inputs.items() if key not in settings}
        return record | {"inputs": flattened(workspace_settings(tree)) | data}

    def _tunes_masker(self, stage: str, inputs: Tree) -> bool:
        """Tell whether a run that fine-tunes a model could take the band masker's data path."""
        if "the initial model" not in inputs:
            return False
        if stage.partition("@")[0] not in ("train/student", "train/control"):
            return True
        return "separator.augment.coherent" in (self.record("train/baseline") or {}).get(
            "inputs", {}
        )


def migrate(root: Path, architecture_of: Callable[[Tree], str]) -> None:
    """Upgrade everything in a workspace but `tacet.toml`, which the caller then writes."""
    workspace = Workspace(root)
    stored = tomllib.loads(text := workspace.settings_path.read_text("utf-8-sig"))
    _upgrade_records(workspace)
    _retire_old_curves(workspace, stored.get("preset_revision", 1) < 4 or _has_old_model(workspace))
    write_text(root / "tacet.old.toml", text)
    log.info("Upgrading %s to this release. Its old settings are kept in tacet.old.toml.", root)
    in_force = _values_in_force(stored, stored.pop("format_version"), architecture_of).values()
    if lost := sorted({each for values in in_force for each in lost_values(values)}):
        log.warning(
            "This release cannot act on %s: CHANGELOG.md says what it does instead. Stored models "
            "are kept as they are, but whatever is calibrated, mined or trained from now on does "
            "without, and so does a resumed run or a further seed.",
            ", ".join(lost),
        )


def _upgrade_records(workspace: Workspace) -> None:
    """Rewrite the stage records, and rename the checkpoints, which bear their inputs' digest."""
    folder, released = workspace.root / "stages", ReleasedWorkspace(workspace.root)
    for path in sorted(folder.rglob("*.json")):
        stage = path.relative_to(folder).with_suffix("").as_posix()
        old, new = workspace.record(stage), released.record(stage)
        if old and new and old != new:
            before, after = digest(old["inputs"]), digest(new["inputs"])
            run = workspace.separators / stage.removeprefix("train/")
            model = workspace.detector if stage == "train-detector" else run
            for file in list(model.glob(f"checkpoints/{before}-*.pt")):
                file.rename(file.with_name(file.name.replace(before, after)))
            workspace.save_record(stage, new)


def _has_old_model(workspace: Workspace) -> bool:
    """Say whether one of the first three releases trained any of the workspace's models."""
    models = dict.fromkeys(workspace.separators.glob(f"*/{MODEL_FILE}"), "separator")
    models |= dict.fromkeys(workspace.detector.glob(MODEL_FILE), "detector")
    for path, kind in models.items():
        with suppress(FormatError):  # whatever uses a damaged model will say so
            if read_description(path, kind)["code_version"].endswith(_EARLY_COMMITS):
                return True
    return False


def _retire_old_curves(workspace: Workspace, is_older: bool) -> None:
    """Make `extract` compute again the curves of formats 1 to 3, which counted a DC offset.

    The fourth release copied those into its stores, unmarked. In a workspace that `is_older` than
    that release they may be any. Otherwise they are known by measures that have no fingerprint, or
    that a job wrote after them when it decoded the track again.
    """
    curves, measures = workspace.analysis / "curves", MeasureStore.of(workspace)
    for folder in list(curves.glob("*/")) if is_older else ():
        if not folder.name.endswith("-stale"):
            folder.rename(f"{folder}-stale")  # which `prune` frees
    # Later times are those of a copy of the workspace, and say nothing of the order.
    ends = (job["started"].timestamp() + (job["seconds"] or 0) + 1 for job in read_jobs(workspace))
    last_job_end, folders = max(ends, default=0), list(curves.glob("*/"))
    for track_id, path in list(measures.entries()):
        is_copied, measured = measures.fingerprint(track_id) is None, path.stat().st_mtime
        for file in (Store(folder).path(track_id) for folder in folders):
            if file.exists() and (is_copied or file.stat().st_mtime < measured < last_job_end):
                file.unlink()
        if is_copied:
            path.unlink()
