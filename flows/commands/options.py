"""The options that every stage's command takes."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from datasets_catalog.base.errors import UsageError

if TYPE_CHECKING:
    from ..config.request import Request


def _data(name: str, metavar: str, help: str) -> Any:
    """Declare an option that names an input."""
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel="Data (remembered)")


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
TestSongs = Annotated[
    Path | None,
    _data("--test-songs", "DIR", "More songs to score on. They may have fewer sources."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


@dataclass
class StageOptions:
    """The options that the commands of all stages share."""

    workspace: WorkspaceArgument
    musdb: Annotated[
        Path | None, _data("--musdb", "DIR", "Labelled songs: MUSDB18 or MUSDB18-HQ.")
    ] = None
    test_songs: TestSongs = None
    stems: Annotated[
        Path | None, _data("--stems", "DIR", "Songs as raw instrument files, to calibrate on.")
    ] = None
    weak_labels: Annotated[
        Path | None, _data("--weak-labels", "PATH", "A CSV or Audacity labels, to calibrate on.")
    ] = None
    unlabeled: Annotated[
        list[str] | None,
        _data("--unlabeled", "COLLECTION", "Add a collection to mine. Repeatable."),
    ] = None
    exclude: Annotated[
        list[str] | None, _data("--exclude", "GLOB", "Leave matching files out. Repeatable.")
    ] = None
    detector: Annotated[
        Path | None, _data("--detector", "DIR", "Extract with another workspace's detector.")
    ] = None
    miner: Annotated[
        list[str] | None,
        _data("--miner", "MODEL", "A separator, or `detector`. If repeated, all must agree."),
    ] = None
    teacher: Annotated[
        str | None, _data("--teacher", "MODEL", "Label with this separator, or with `self`.")
    ] = None
    model_config: Annotated[
        Path | None,
        _data("--model-config", "FILE.yaml", "The YAML of a MODEL that is a checkpoint."),
    ] = None
    trust_class: Annotated[
        str | None,
        _data("--trust-class", "MODULE:CLASS", "Allow tacet to import this class to open a MODEL."),
    ] = None
    init: Annotated[str | None, _data("--init", "MODEL", "Fine-tune this separator.")] = None
    excerpts: Annotated[
        Path | None, _data("--excerpts", "FILE", "Remix only the rows of this Parquet file.")
    ] = None
    segments: Annotated[
        Path | None,
        _data("--segments", "FILE", "Train the student on the rows of this Parquet file."),
    ] = None
    data: Annotated[
        Path | None, _data("--data", "SNAPSHOT", "Train on this snapshot instead of the catalog.")
    ] = None
    preset: PresetName = None
    config: ConfigFile = None
    assignments: Assignments = None
    unset: Unset = None
    devices: Annotated[
        str | None, _setting("--devices", "N|0,2", "How many GPUs to use, or which ones.")
    ] = None
    cluster: Annotated[
        str | None,
        _setting(
            "--cluster", "tcp://HOST:PORT", "Mine and label on this Dask cluster; '' is none."
        ),
    ] = None
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="With train: train only this run."),
    ] = None
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try the files that failed again.")
    ] = False
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would run and why, and do nothing.")
    ] = False

    def _models(self) -> dict[str, Any]:
        """Return the settings that --miner, --teacher and --init give, with YAML and class."""
        keys = {
            ("miner.model", "miner.config", "miner.trust_class"): self.miner or None,
            ("teacher.model", "teacher.config", "teacher.trust_class"): self.teacher,
            ("separator.init", "separator.init_config", "separator.trust_class"): self.init,
        }
        given = {k: [v] if isinstance(v, str) else v for k, v in keys.items() if v is not None}
        files = {m for models in given.values() for m in models if Path(m).expanduser().is_file()}
        if self.trust_class and not given:
            raise UsageError("--trust-class goes with --miner, --teacher or --init.")
        if self.model_config and len(files) != 1:
            raise UsageError(
                "--model-config goes with one checkpoint file in --miner, --teacher or --init. "
                "For two, set miner.config and teacher.config."
            )
        overrides: dict[str, Any] = {"miner.model": "", "miner.also": []} if self.detector else {}
        if self.miner:
            overrides["miner.also"] = list(filter(None, self.miner[1:]))
        for (name, config, trust), models in given.items():
            is_file = not files.isdisjoint(models)
            overrides |= {name: models[0], config: (is_file and self.model_config) or ""}
            if self.trust_class:
                overrides[trust] = self.trust_class
        return overrides

    def request(self) -> "Request":
        """Return what these options change of the settings."""
        from ..config.keys import parse_assignment
        from ..config.request import Request, open_workspace

        given = {
            "data.musdb": self.musdb,
            "data.test_songs": self.test_songs,
            "data.stems": self.stems,
            "data.weak_labels": self.weak_labels,
            "data.exclude": list(filter(None, self.exclude)) if self.exclude else None,
            "data.detector": self.detector,
            "separator.remix.excerpts": self.excerpts,
            "separator.student.segments": self.segments,
            "data.snapshot": self.data,
            "compute.devices": self.devices,
            "compute.cluster": self.cluster,
        }
        overrides = {key: value for key, value in given.items() if value is not None}
        overrides |= self._models()
        overrides |= dict(map(parse_assignment, self.assignments or []))
        workspace = open_workspace(self.workspace)
        unlabeled, unset = self.unlabeled or [], self.unset or []
        return Request(workspace, self.preset, self.config, overrides, unlabeled, unset, self.name)


def on_first_rank(lead: Callable[[], None]) -> None:
    """Call `lead`. Under `torchrun` the first rank does, and hands its training to the rest."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        return lead()
    from tacet_training.launch import lead_or_follow

    lead_or_follow(lead)
