"""The command `tacet doctor`."""

import json
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from datasets_catalog.base.errors import UsageError

from .options import AsJson


def doctor(
    workspace: Annotated[
        Path | None,
        typer.Argument(metavar="[WORKSPACE]", help="Without one, synthetic music is used."),
    ] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="With no workspace: the preset to check.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check in a few minutes that `run` would work on this machine, and say how long it takes."""
    from ..config.project import Project, configure
    from ..doctor.checkup import Checkup
    from ..doctor.samples import write_music

    if workspace and preset:
        raise UsageError("A workspace has its own preset: change it with `tacet settings`.")
    with tempfile.TemporaryDirectory() as scratch:
        if not workspace:
            workspace, music = Path(scratch, "ws"), write_music(Path(scratch, "music"))
            configure(
                workspace, preset=preset, musdb=music / "musdb", unlabeled=[music / "unlabeled"]
            )
        project = Project.open(workspace)
        checkup, checks = Checkup(project, Path(scratch)), []
        for check in checkup.checks():
            checks.append(check._asdict())
            if not as_json:
                print(f"{check.state:<8} {check.subject}: {check.text}", flush=True)
    is_ok, seconds = all(check["state"] != "failed" for check in checks), checkup.stage_s
    if as_json:
        print(json.dumps({"ok": is_ok, "checks": checks, "seconds": seconds}, indent=2))
    else:
        if seconds:
            print("\nEach stage would take about this long, less validation and scoring:")
            for stage, time_s in (seconds | {"together": sum(seconds.values())}).items():
                print(f"{stage:<24} {timedelta(seconds=round(time_s))!s:>18}")
        verdict = "should work" if is_ok else "would fail"
        print(f"With the preset {project.settings.preset}, the run {verdict}.")
    if not is_ok:
        raise typer.Exit(1)
