"""The options that every stage's command takes."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from inspect import Parameter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from datasets_catalog.base.errors import UsageError

if TYPE_CHECKING:
    from ..config.request import Request

_DATA_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "musdb": (Path, "DIR", "Labelled songs: MUSDB18 or MUSDB18-HQ."),
    "test_songs": (Path, "DIR", "More songs to score on. They may have fewer sources."),
    "stems": (Path, "DIR", "Songs as raw instrument files, to calibrate on."),
    "weak_labels": (Path, "PATH", "A CSV or Audacity labels, to calibrate on."),
    "unlabeled": (list[str], "COLLECTION", "Add a collection to mine. Repeatable."),
    "exclude": (list[str], "GLOB", "Leave matching files out. Repeatable."),
    "detector": (Path, "DIR", "Extract with another workspace's detector."),
    "miner": (list[str], "MODEL", "A separator, or `detector`. If repeated, all must agree."),
    "teacher": (str, "MODEL", "Label with this separator, or with `self`."),
    "model_config": (Path, "FILE.yaml", "The YAML of a MODEL that is a checkpoint."),
    "trust_class": (str, "MODULE:CLASS", "Allow tacet to import this class to open a MODEL."),
    "init": (str, "MODEL", "Fine-tune this separator."),
    "excerpts": (Path, "FILE", "Remix only the rows of this Parquet file."),
    "segments": (Path, "FILE", "Train the student on the rows of this Parquet file."),
    "data": (Path, "SNAPSHOT", "Train on this snapshot instead of the catalog."),
}
"""The type, the placeholder and the help of each option that names an input."""
_KEYS = {
    **{name: f"data.{name}" for name in ("musdb", "test_songs", "stems", "weak_labels")},
    "detector": "data.detector",
    "data": "data.snapshot",
    "excerpts": "separator.remix.excerpts",
    "segments": "separator.student.segments",
    "devices": "compute.devices",
    "cluster": "compute.cluster",
}
"""The options that only set one setting, each with its key."""


def _data(name: str) -> Any:
    """Declare the option of this name in `_DATA_OPTIONS`."""
    flag, (_, metavar, help) = f"--{name.replace('_', '-')}", _DATA_OPTIONS[name]
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="Data (remembered)")


def _setting(name: str, metavar: str, help: str) -> Any:
    """Declare an option that changes settings."""
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel="Settings (remembered)")


WorkspaceArgument = Annotated[
    Path, typer.Argument(metavar="WORKSPACE", help="The folder for settings and all results.")
]
_PRESETS = "paper, paper-small, gpu, cpu or demo. The default is gpu with a GPU, and else cpu."
PresetName = Annotated[str | None, _setting("--preset", "NAME", _PRESETS)]
ConfigFile = Annotated[Path | None, _setting("--config", "FILE.toml", "A file of settings.")]
Assignments = Annotated[
    list[str] | None, _setting("--set", "KEY=VALUE", "Choose one setting. Repeatable.")
]
Unset = Annotated[
    list[str] | None, _setting("--unset", "KEY", "Take back your choice of a setting. Repeatable.")
]
TestSongs = Annotated[Path | None, _data("test_songs")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

_CLUSTER = "Mine and label on this Dask cluster; '' is none."
_OPTIONS: dict[str, Any] = {
    **{name: Annotated[kind | None, _data(name)] for name, (kind, _, _) in _DATA_OPTIONS.items()},
    "preset": PresetName,
    "config": ConfigFile,
    "assignments": Assignments,
    "unset": Unset,
    "devices": Annotated[
        str | None, _setting("--devices", "N|0,2", "How many GPUs to use, or which ones.")
    ],
    "cluster": Annotated[str | None, _setting("--cluster", "tcp://HOST:PORT", _CLUSTER)],
    "name": Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="With train: train only this run.")
    ],
}
_FLAGS = {
    "retry_failed": typer.Option("--retry-failed", help="Try the files that failed again."),
    "dry_run": typer.Option("--dry-run", help="Say what would run and why, and do nothing."),
}
_keyword = partial(Parameter, kind=Parameter.KEYWORD_ONLY)
STAGE_PARAMETERS = [
    _keyword("workspace", annotation=WorkspaceArgument),
    *(_keyword(name, default=None, annotation=kind) for name, kind in _OPTIONS.items()),
    *(_keyword(name, default=False, annotation=Annotated[bool, f]) for name, f in _FLAGS.items()),
]
"""The parameters that the commands of all stages share, as Typer reads them from a signature."""


def stage_request(given: Mapping[str, Any]) -> "Request":
    """Return what the values of `STAGE_PARAMETERS`, by name, change of the settings."""
    from ..config.keys import parse_assignment
    from ..config.request import Request, open_workspace

    overrides = {key: given[name] for name, key in _KEYS.items() if given[name] is not None}
    if given["exclude"]:
        overrides["data.exclude"] = list(filter(None, given["exclude"]))
    overrides |= _model_settings(given)
    overrides |= dict(map(parse_assignment, given["assignments"] or []))
    workspace, preset, config = open_workspace(given["workspace"]), given["preset"], given["config"]
    unlabeled, unset = given["unlabeled"] or [], given["unset"] or []
    return Request(workspace, preset, config, overrides, unlabeled, unset, given["name"])


def _model_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that --miner, --teacher and --init give, with their YAML and class."""
    miners, yaml, trusted = given["miner"], given["model_config"], given["trust_class"]
    keys = {
        ("miner.model", "miner.config", "miner.trust_class"): miners or None,
        ("teacher.model", "teacher.config", "teacher.trust_class"): given["teacher"],
        ("separator.init", "separator.init_config", "separator.trust_class"): given["init"],
    }
    named = {k: [v] if isinstance(v, str) else v for k, v in keys.items() if v is not None}
    files = {m for models in named.values() for m in models if Path(m).expanduser().is_file()}
    if trusted and not named:
        raise UsageError("--trust-class goes with --miner, --teacher or --init.")
    if yaml and len(files) != 1:
        raise UsageError(
            "--model-config goes with one checkpoint file in --miner, --teacher or --init. "
            "For two, set miner.config and teacher.config."
        )
    overrides: dict[str, Any] = {"miner.model": "", "miner.also": []} if given["detector"] else {}
    if miners:
        overrides["miner.also"] = list(filter(None, miners[1:]))
    for (name, config, trust), models in named.items():
        is_file = not files.isdisjoint(models)
        overrides |= {name: models[0], config: (is_file and yaml) or ""}
        if trusted:
            overrides[trust] = trusted
    return overrides


def on_first_rank(lead: Callable[[], None]) -> None:
    """Call `lead`. Under `torchrun` the first rank does, and hands its training to the rest."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        return lead()
    from tacet_training.launch import lead_or_follow

    lead_or_follow(lead)
