"""The commands `tacet compare` and `tacet history`."""

import json
import logging
import os
from typing import Annotated

import typer

from .options import AsJson, TestSongs, WorkspaceArgument, on_first_rank
from .stages import on_server

log = logging.getLogger(__name__)


def compare(
    workspace: WorkspaceArgument,
    runs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[A B]",
            help="Two runs or models, such as rounds/1/remix. Without them, compare each run with "
            "its control.",
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=100,
            help="First train N seeds of each run, where they are missing or stale. "
            "Without it, nothing is trained.",
        ),
    ] = None,
    test_songs: TestSongs = None,
    as_json: AsJson = False,
) -> None:
    """Say whether a run or a model is better than another, and in which settings they differ."""
    from ..config.project import Project
    from ..config.request import Request
    from ..experiments.comparison import check_pair
    from ..pipeline import compare_flow
    from ..report.results import comparisons_text
    from ..steps import started

    def lead() -> None:
        """Check the pair, train and score what is missing, and print the comparison."""
        before = Project.open(workspace)
        if runs:
            check_pair(before, runs, seeds or 0)  # so that a refused pair stores no option
        overrides = {"data.test_songs": test_songs} if test_songs else {}
        with on_server(), started(Request(before.workspace, overrides=overrides)) as project:
            found = compare_flow(project.workspace.root, seeds or 0, runs)
        print(json.dumps(found, indent=2) if as_json else comparisons_text(project, runs or ()))

    on_first_rank(lead)


def history(
    workspace: WorkspaceArgument,
    prune: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Delete the models of all but the last N rounds. Scores stay."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List every trained model by round, with its data, its scores and its settings."""
    from ..config.project import Project
    from ..experiments.rounds import history as rounds_of
    from ..experiments.rounds import keep_rounds, prune_rounds
    from ..report.results import history_table

    project = Project.open(workspace)
    if os.access(project.workspace.root, os.W_OK):
        keep_rounds(project)
    if prune:
        log.info("Deleted %d model(s).", prune_rounds(project.workspace, prune))
    rounds = rounds_of(project.workspace)
    if as_json:
        print(json.dumps(rounds, indent=2))
    else:
        print(history_table(rounds) if rounds else "No separator has been trained yet.")
