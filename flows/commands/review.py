"""The command `tacet review`."""

import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from datasets_catalog.base.errors import UsageError

from .options import WorkspaceArgument

log = logging.getLogger(__name__)


def review(
    workspace: WorkspaceArgument,
    source: Annotated[
        str | None, typer.Option(metavar="S", help="Only the excerpts without this source.")
    ] = None,
    sample: Annotated[
        int, typer.Option(metavar="N", min=1, help="How many excerpts of each source to draw.")
    ] = 60,
    sheet: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write the sample and its audio, with no browser."),
    ] = None,
    answers: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Read a sheet that is filled in.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the purity so far as JSON, and open no page.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Another seed draws another sample.")] = 0,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The page's port; 0 takes a free one.")
    ] = 0,
) -> None:
    """Listen to a sample of the excerpts, to measure and raise their purity."""
    from datasets_catalog.calibration.review_sheet import import_answers, write_sheet

    from ..config.project import Project
    from ..report.purity import open_review, review_table
    from ..report.stage import refresh_report

    if sheet and answers:
        raise UsageError("Give --sheet to write the sample, or --answers to read it back.")
    project = Project.open(workspace)
    opened = open_review(project, source, seed)
    if answers:
        import_answers(opened, answers.expanduser(), sample)
    elif sheet:
        project.check_output(sheet.expanduser())
        write_sheet(opened, sheet.expanduser(), sample)
    elif not as_json:
        from ..review.page import Page
        from ..review.server import serve

        opened.draw(sample)
        serve(Page(project, opened), port)
    found = opened.findings()
    if as_json:
        for sentences in review_table(found).notes:
            log.warning("%s", sentences)
        print(json.dumps({name: each.to_json() for name, each in found.items()}, indent=2))
    elif not sheet:
        print(review_table(found))
    if answers or not (sheet or as_json):
        refresh_report(project)
