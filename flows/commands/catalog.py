"""The commands that look after a catalog: `tacet reject`, `verify` and `prune`."""

import json
from contextlib import suppress
from dataclasses import asdict
from enum import StrEnum
from typing import Annotated

import typer

from datasets_catalog.base.errors import MissingStageError, UsageError

from .options import AsJson, WorkspaceArgument

_ITEMS_SHOWN = 10


class _Scope(StrEnum):
    """How much a rejection takes along with its excerpt."""

    excerpt = "excerpt"
    run = "run"
    track = "track"


def reject(
    workspace: WorkspaceArgument,
    excerpt_ids: Annotated[
        list[str], typer.Argument(metavar="EXCERPT_ID...", help="As the report shows them.")
    ],
    scope: Annotated[
        _Scope, typer.Option(case_sensitive=False, help="The excerpt, its run or its whole track.")
    ] = _Scope.excerpt,
    note: Annotated[str, typer.Option(help="What you heard.")] = "",
    undo: Annotated[
        bool, typer.Option("--undo", help="Withdraw each verdict that covers these excerpts.")
    ] = False,
) -> None:
    """Keep excerpts out of training, because their source is heard after all."""
    from datasets_catalog.catalog.reader import Catalog

    catalog, ids = Catalog(workspace), [each.strip() for each in excerpt_ids]
    rows = catalog.excerpts(rejected=True, excerpt_id=ids)
    if unknown := sorted(set(ids) - set(rows["excerpt_id"])):
        raise UsageError(
            f"The catalog has no excerpt {unknown[0]!r}, so nothing was changed: copy the whole "
            "id from a report that is up to date (`tacet report`)."
        )
    before = len(catalog.excerpts(track_id=rows["track_id"]))
    with catalog.judging():
        for _, row in rows.iterrows():
            if undo:
                catalog.restore(row)
            else:
                catalog.reject(row, scope.value, note)
    n_changed = abs(before - len(catalog.excerpts(track_id=rows["track_id"])))
    if not n_changed:
        print("No excerpt has changed: " + ("none was rejected." if undo else "all were rejected."))
    else:
        done = "Restored" if undo else "Rejected"
        print(f"{done} {n_changed} excerpt(s), counting those that overlap. `tacet run` retrains.")


def verify(
    workspace: WorkspaceArgument,
    quick: Annotated[
        bool, typer.Option("--quick", help="Read the audio files' headers without decoding them.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a list of objects, with every item.")
    ] = False,
) -> None:
    """Check the tables and the audio of a workspace or a snapshot, and say how to mend them."""
    from datasets_catalog.catalog.verification import verify_catalog

    findings = verify_catalog(workspace, decode=not quick)
    if as_json:
        print(json.dumps([asdict(finding) for finding in findings], indent=2))
    elif not findings:
        print("The tables agree with each other and with the audio" + "'s headers" * quick + ".")
    else:
        for finding in findings:
            print(f"{finding.problem}:", *finding.items[:_ITEMS_SHOWN], sep="\n  ")
            if (more := len(finding.items) - _ITEMS_SHOWN) > 0:
                print(f"  and {more} more, which --json lists")
            print(finding.remedy, end="\n\n")
    if findings:
        raise typer.Exit(1)


def prune(
    workspace: WorkspaceArgument,
    missing: Annotated[
        bool, typer.Option("--missing", help="Also delete what belongs to missing tracks.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say how much would be freed, and delete nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Delete the stems, audio and curves that newer files, models or settings have superseded."""
    from datasets_catalog.ingest import pruning

    from ..config.project import Project
    from ..models.miners import chosen_miners
    from ..report.jobs import pruning_text
    from ..stages.job import labelling_of

    project, miner_ids, labelling = Project.open(workspace), None, None
    with suppress(MissingStageError):
        labelling = labelling_of(project)
    with suppress(MissingStageError):
        miner_ids = {miner.identity for miner in chosen_miners(project)}
        miner_ids |= {labelling.teacher_id} if labelling else set()
    sizes = pruning.prune(project.workspace, miner_ids, labelling, missing=missing, dry_run=dry_run)
    print(json.dumps(sizes, indent=2) if as_json else pruning_text(sizes, dry_run))
