"""`tacet schedule`."""

from typing import Annotated

from typer import Option

from datasets_catalog.base.errors import UsageError

from .options import WorkspaceArgument
from .stages import MaxFailed


def schedule(
    workspace: WorkspaceArgument,
    cron: Annotated[str, Option(help='When to run, such as "0 2 * * *" for 02:00 daily.')],
    timezone: Annotated[str, Option(help="Of --cron, such as Europe/Paris.")] = "UTC",
    name: Annotated[
        str | None, Option(help="Name the deployment. Another name adds another schedule.")
    ] = None,
    tag: Annotated[list[str] | None, Option(help="Tag the runs. Repeatable.")] = None,
    work_pool: Annotated[
        str | None,
        Option(metavar="POOL", help="Leave the runs to this pool's Prefect workers, and exit."),
    ] = None,
    max_failed: MaxFailed = None,
    retrain: Annotated[
        bool, Option("--retrain", help="Also train, evaluate and report, as `run` does.")
    ] = False,
    retrain_after: Annotated[
        float | None,
        Option(metavar="HOURS", min=0, help="Start a training run once this much more is mined."),
    ] = None,
    retrain_pool: Annotated[
        str | None, Option(metavar="POOL", help="Send the runs of --retrain-after to this pool.")
    ] = None,
) -> None:
    """Mine new files on a schedule, through a Prefect server."""
    from ..config.project import Project
    from ..scheduling import deploy, make_deployments

    if retrain and retrain_after is not None:
        raise UsageError("Give --retrain to train in every run, or --retrain-after, but not both.")
    if retrain_pool and retrain_after is None:
        raise UsageError("--retrain-pool goes with --retrain-after HOURS.")
    where = (name, tag or (), work_pool, retrain_pool)
    parameters = {"retrain": retrain, "max_failed": max_failed, "retrain_after": retrain_after}
    deploy(make_deployments(Project.open(workspace), parameters, cron, timezone, *where))
